//! How long a new cluster takes to be Ready.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};

use super::{Options, median, print_heading};
use crate::peers::Child;
use crate::{e2e, workspace};

const MANIFEST: &str = "deploy/examples/cluster.yaml";
const TIMEOUT: Duration = Duration::from_secs(60);
const PORTS: u16 = 40;
const BUS_PORT_OFFSET: u16 = 10_000;

pub fn report(options: &Options, binary: &Path) -> Result<()> {
    let rounds = (0..options.rounds).map(|_| local(binary).map(|time| time.as_secs_f64()));
    let seconds = median(rounds.collect::<Result<_>>()?);
    print_heading(&["time to Ready, 3 shards with a replica each", "seconds"]);
    println!("| `redoubt local` | {seconds:.1} |");
    if options.lab {
        println!(
            "| the Kubernetes lab, one round | {:.1} |",
            e2e::time_to_ready("release")?.as_secs_f64()
        );
    }
    Ok(())
}

fn local(binary: &Path) -> Result<Duration> {
    let dir = tempfile::tempdir()?;
    let mut command = Command::new(binary);
    command
        .args(["local", MANIFEST, "--port", &free_ports()?.to_string(), "--dir"])
        .arg(dir.path());
    command.current_dir(workspace::root()).stdin(Stdio::null()).stdout(Stdio::piped());
    let started = Instant::now();
    let mut child = Child(command.spawn().with_context(|| format!("cannot start {command:?}"))?);
    let printed = BufReader::new(child.0.stdout.take().context("no pipe from the child")?);
    let (sender, times) = mpsc::channel();
    thread::spawn(move || {
        let ready = printed.lines().map_while(Result::ok).filter(|line| line.contains("Ready"));
        ready.for_each(|_| _ = sender.send(started.elapsed()));
    });
    let time = times.recv_timeout(TIMEOUT);
    // Interrupted, it stops its servers too.
    kill_process(Pid::from_child(&child.0), Signal::INT)?;
    let interrupted = Instant::now();
    while child.0.try_wait()?.is_none() && interrupted.elapsed() < TIMEOUT {
        thread::sleep(Duration::from_millis(20));
    }
    time.with_context(|| format!("{command:?} did not become Ready"))
}

/// The first of a run of free ports whose cluster bus ports are free too.
fn free_ports() -> Result<u16> {
    let is_free = |port: u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
    (11_000..20_000)
        .step_by(PORTS.into())
        .find(|&first| (first..first + PORTS).all(|p| is_free(p) && is_free(p + BUS_PORT_OFFSET)))
        .context("no run of free ports")
}
