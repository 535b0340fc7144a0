//! A run of `redoubt local`, in a folder and on ports of its own.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use super::Child;

const PATIENCE: Duration = Duration::from_secs(180);
const PORTS: u16 = 20;
const BUS_PORT_OFFSET: u16 = 10_000;

/// Its servers end when it is dropped.
pub struct Local {
    _process: Child,
    lines: Receiver<String>,
    pub port: u16,
    _claim: TcpListener,
    dir: TempDir,
}

pub fn backup_document(name: &str) -> String {
    format!(
        "---\napiVersion: redoubt.dev/v1alpha1\nkind: RedisClusterBackup\nmetadata: {{name: {name}}}\nspec: {{cluster: demo}}\n"
    )
}

fn write(dir: &Path, spec: &str) -> Result<()> {
    let head = "apiVersion: redoubt.dev/v1alpha1\nkind: RedisCluster\nmetadata: {name: demo}";
    fs::write(dir.join("draft"), format!("{head}\nspec: {spec}\n"))?;
    Ok(fs::rename(dir.join("draft"), dir.join("demo.yaml"))?)
}

impl Local {
    /// `spec` may go on with other documents.
    pub fn start(binary: &Path, spec: &str) -> Result<Local> {
        let bind = |port: u16| TcpListener::bind(("127.0.0.1", port)).ok();
        let claim = |first: u16| {
            let is_free = (first..first + PORTS)
                .all(|port| bind(port).and(bind(port + BUS_PORT_OFFSET)).is_some());
            Some((first, bind(first + PORTS - 1).filter(|_| is_free)?))
        };
        let (port, _claim) = (11_000..20_000)
            .step_by(PORTS.into())
            .find_map(claim)
            .context("no run of free ports")?;
        let (dir, mut command) = (tempfile::tempdir()?, Command::new(binary));
        write(dir.path(), spec)?;
        command.current_dir(&dir).args(["local", "demo.yaml", "--port", &port.to_string()]);
        let mut process = Child(command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?);
        let printed = BufReader::new(process.0.stdout.take().context("no pipe from the child")?);
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            printed.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Ok(Local { _process: process, lines, port, _claim, dir })
    }

    /// Returns once the edit has been read.
    pub fn edit(&self, spec: &str) -> Result<()> {
        write(self.dir.path(), spec)?;
        self.await_line("demo.yaml changed").map(drop)
    }

    pub fn await_line(&self, needle: &str) -> Result<String> {
        let (mut passed, deadline) = (Vec::new(), Instant::now() + PATIENCE);
        while let Ok(line) =
            self.lines.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            if line.contains(needle) {
                return Ok(line);
            }
            passed.push(line);
        }
        bail!("no line has {needle:?}:\n{}", passed.join("\n"))
    }

    pub fn ready(self) -> Result<Local> {
        self.await_line("is Ready").map(|_| self)
    }
}
