//! Runs `redoubt local` in a folder of its own, on ports of its own.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_redoubt");
const PATIENCE: Duration = Duration::from_secs(180);
const PORTS: u16 = 16;

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        sleep(Duration::from_millis(20));
    }
}

pub fn signal(pid: u32, signal: libc::c_int) {
    // SAFETY: `kill` takes no pointers.
    assert_eq!(unsafe { libc::kill(pid as libc::pid_t, signal) }, 0);
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end().to_owned()
}

/// A folder and a run of ports. The ports and their bus ports are below those that the kernel hands out.
pub struct Site {
    pub folder: TempDir,
    pub port: u16,
    /// The run's last port is held, which keeps other tests and other processes' tests off the rest.
    _claim: TcpListener,
}

impl Site {
    pub fn new(spec: &str) -> Self {
        let bind = |port: u16| TcpListener::bind(("127.0.0.1", port));
        let claim = |first: u16| {
            let claim = bind(first + PORTS - 1).ok()?;
            (first..first + PORTS - 1)
                .all(|port| bind(port).is_ok() && bind(port + 10_000).is_ok())
                .then_some((first, claim))
        };
        let (port, _claim) =
            (20_000..22_000).step_by(PORTS.into()).find_map(claim).expect("a run of free ports");
        let site = Self { folder: tempfile::tempdir().unwrap(), port, _claim };
        site.write(spec);
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, spec: &str) {
        let manifest = format!(
            "apiVersion: redoubt.dev/v1alpha1\nkind: RedisCluster\nmetadata: {{name: demo}}\nspec: {spec}\n"
        );
        fs::write(self.path("draft"), manifest).unwrap();
        fs::rename(self.path("draft"), self.path("demo.yaml")).unwrap();
    }

    fn command(&self) -> Command {
        let mut command = Command::new(PROGRAM);
        command.current_dir(self.folder.path()).args([
            "local",
            "demo.yaml",
            "--port",
            &self.port.to_string(),
        ]);
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(File::create(self.path("stderr")).unwrap());
        command
    }

    pub fn start(&self) -> Local<'_> {
        let mut local = self.spawn();
        local.wait_ready();
        local
    }

    pub fn spawn(&self) -> Local<'_> {
        let mut child = self.command().spawn().unwrap();
        let (printed, (sender, lines)) = (BufReader::new(child.stdout.take().unwrap()), channel());
        spawn(move || printed.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Local {
            site: self,
            child,
            lines,
            members: Vec::new(),
            sentinels: Vec::new(),
            proxy_port: 0,
        }
    }

    /// Runs it, expects it to fail by itself, and returns what it said.
    pub fn refusal(&self) -> String {
        assert_eq!(self.spawn().wait_exit(), Some(1));
        fs::read_to_string(self.path("stderr")).unwrap()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub name: String,
    pub primary: bool,
    pub port: u16,
    pub pid: u32,
}

pub struct Local<'a> {
    pub site: &'a Site,
    child: Child,
    lines: Receiver<String>,
    /// The table that was printed last.
    pub members: Vec<Member>,
    pub sentinels: Vec<Member>,
    pub proxy_port: u16,
}

impl Local<'_> {
    /// Returns the lines up to the first that contains `needle`.
    pub fn wait_line(&mut self, needle: &str) -> Vec<String> {
        let (mut lines, deadline) = (Vec::new(), Instant::now() + PATIENCE);
        while let Ok(line) =
            self.lines.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            println!("{line}");
            lines.push(line);
            if lines[lines.len() - 1].contains(needle) {
                return lines;
            }
        }
        for member in fs::read_dir(self.site.path(".redoubt/demo")).into_iter().flatten().flatten()
        {
            println!(
                "{:?}\n{}",
                member.file_name(),
                fs::read_to_string(member.path().join("server.log")).unwrap_or_default()
            );
        }
        panic!(
            "no line with {needle:?}: {}",
            fs::read_to_string(self.site.path("stderr")).unwrap()
        );
    }

    pub fn wait_ready(&mut self) -> Vec<String> {
        let lines = self.wait_line("Ready");
        let member = |line: &String| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [name, role @ ("primary" | "replica" | "sentinel"), address, pid, ..] => Some(Member {
                name: name.into(),
                primary: role == "primary",
                port: address.split_once(':')?.1.parse().ok()?,
                pid: pid.parse().ok()?,
            }),
            _ => None,
        };
        let proxy = lines.iter().find(|line| line.trim_start().starts_with("demo-proxy "));
        let port = proxy.and_then(|line| line.split_once(':')?.1.split(' ').next()?.parse().ok());
        self.proxy_port = port.unwrap_or(0);
        (self.sentinels, self.members) =
            lines.iter().filter_map(member).partition(|member| member.name.contains("sentinel"));
        lines
    }

    /// Edits the manifest, and returns what was printed until the cluster matched it.
    pub fn change(&mut self, spec: &str) -> Vec<String> {
        self.site.write(spec);
        self.wait_line("demo.yaml changed");
        self.wait_ready()
    }

    pub fn primaries(&self) -> Vec<Member> {
        self.members.iter().filter(|member| member.primary).cloned().collect()
    }

    pub fn pids(&self) -> Vec<u32> {
        let mut pids: Vec<_> = self.members.iter().map(|member| member.pid).collect();
        pids.sort();
        pids
    }

    pub fn cli_at(&self, port: u16, args: &[&str]) -> Output {
        let mut cli = Command::new(PROGRAM);
        cli.env_remove("REDISCLI_AUTH")
            .args(["cli", "-p", &port.to_string()])
            .args(args)
            .output()
            .unwrap()
    }

    pub fn ask(&self, args: &[&str]) -> String {
        let output = self.cli_at(self.site.port, args);
        text(&[output.stdout, output.stderr].concat())
    }

    /// Writes a key, and waits until every member of a one-shard cluster has it.
    pub fn store(&self, key: &str, value: &str) {
        assert_eq!(self.ask(&["SET", key, value]), "OK");
        let has_it =
            |member: &Member| text(&self.cli_at(member.port, &["KEYS", key]).stdout) == key;
        wait_until("the replicas have the key", || self.members.iter().all(has_it));
    }

    pub fn end(mut self, with: libc::c_int) -> Option<i32> {
        signal(self.child.id(), with);
        let code = self.wait_exit();
        let gone = |member: &Member| TcpListener::bind(("127.0.0.1", member.port)).is_ok();
        wait_until("the servers have ended", || {
            self.members.iter().chain(&self.sentinels).all(gone)
        });
        code
    }

    fn wait_exit(&mut self) -> Option<i32> {
        wait_until("it has ended", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }
}

impl Drop for Local<'_> {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            signal(self.child.id(), libc::SIGINT);
            self.wait_exit();
        }
    }
}
