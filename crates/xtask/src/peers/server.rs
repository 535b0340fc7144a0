//! A server process on a free loopback port, with no persistence.

use std::fs::{self, File};
use std::net::TcpListener;
use std::process::{self, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use super::{Client, Program};

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// A process that is killed when this is dropped.
pub struct Child(pub process::Child);

impl Drop for Child {
    fn drop(&mut self) {
        // Either fails only if the process is already gone.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Server {
    pub name: &'static str,
    pub port: u16,
    child: Child,
    dir: TempDir,
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

impl Server {
    pub fn start(program: &Program) -> Result<Self> {
        let (dir, port) = (tempfile::tempdir()?, free_port()?);
        let log = File::create(dir.path().join("log"))?;
        let mut command = Command::new(&program.path);
        command.args(program.leading_args).args(["--port", &port.to_string()]);
        command.args(["--bind", "127.0.0.1", "--save", "", "--appendonly", "no"]);
        command.envs(program.preload.iter().map(|library| ("LD_PRELOAD", library)));
        command.current_dir(&dir).stdout(log.try_clone()?).stderr(log);
        let child = Child(command.spawn().with_context(|| format!("cannot start {command:?}"))?);
        let mut server = Server { name: program.name, port, child, dir };
        let started = Instant::now();
        while server.connect().and_then(|mut client| client.expect(&["PING"])).is_err() {
            if server.child.0.try_wait()?.is_some() || started.elapsed() > START_TIMEOUT {
                bail!("{} did not start:\n{}", server.name, server.log());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        if program.preload.is_some() {
            let has_jemalloc = fs::read_to_string(server.proc("maps"))?.contains("libjemalloc");
            ensure!(has_jemalloc, "{} did not load jemalloc:\n{}", server.name, server.log());
        }
        Ok(server)
    }

    pub fn connect(&self) -> Result<Client> {
        Client::connect(self.port)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap_or_default()
    }

    /// The path of one of the process's files under `/proc`.
    pub fn proc(&self, file: &str) -> String {
        format!("/proc/{}/{file}", self.child.0.id())
    }
}
