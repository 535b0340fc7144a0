//! One core for the servers and another for the load.

use std::{fmt, fs};

use anyhow::{Result, bail};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use tempfile::TempDir;

use crate::peers::{Program, Server};

pub struct Cores {
    all: CpuSet,
    server: usize,
    load: usize,
}

fn pin(core: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(core);
    Ok(sched_setaffinity(None, &set)?)
}

impl Cores {
    /// Pins this thread to the load's core.
    pub fn claim() -> Result<Self> {
        let all = sched_getaffinity(None)?;
        let allowed: Vec<usize> = (0..CpuSet::MAX_CPU).filter(|&core| all.is_set(core)).collect();
        let [load, server, ..] = allowed[..] else { bail!("the benchmark needs two cores") };
        pin(load)?;
        Ok(Cores { all, server, load })
    }

    /// Starts a server with all of its threads on the servers' core, which a child inherits.
    pub fn start(&self, program: &Program) -> Result<Server> {
        self.start_with(tempfile::tempdir()?, program, &[])
    }

    pub fn start_with(&self, dir: TempDir, program: &Program, options: &[&str]) -> Result<Server> {
        self.on_server_core(|| Server::start_in(dir, program, options))
    }

    pub fn on_server_core(&self, start: impl FnOnce() -> Result<Server>) -> Result<Server> {
        pin(self.server)?;
        let server = start();
        pin(self.load)?;
        server
    }

    pub fn release(self) -> Result<()> {
        Ok(sched_setaffinity(None, &self.all)?)
    }
}

impl fmt::Display for Cores {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        write!(
            f,
            "{} cores of {}",
            self.all.count(),
            model.map_or("an unnamed CPU", |(_, name)| name)
        )
    }
}
