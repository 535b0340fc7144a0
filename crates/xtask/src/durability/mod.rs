//! `cargo xtask durability`: real servers under partitions, SIGKILL, SIGSTOP, forced hand-overs and damaged disks, and
//! clients whose history must be linearizable.

mod clients;
mod disks;
mod history;
mod losses;
mod mishaps;
mod site;

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, io, thread};

use anyhow::{Context, Result};
use clients::Target;
use rustix::process::Signal;
use site::Site;

use crate::peers::cluster::{ask, settle};
use crate::peers::{ISOLATION, Program, wait_until};
use crate::report::Report;
use crate::workspace;

#[derive(clap::Args)]
pub struct Options {
    /// How long the faults go on
    #[arg(long, default_value_t = 120)]
    seconds: u64,
    /// Chooses the faults
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Only count the writes lost in one cut, beside Redis and Valkey
    #[arg(long)]
    losses: bool,
    /// Test this binary instead of building one
    #[arg(long)]
    binary: Option<PathBuf>,
    /// Only be the clients of this cluster, until the input ends
    #[arg(long, hide = true)]
    watch: Option<String>,
    /// This process already has a network of its own
    #[arg(long, hide = true, requires = "binary")]
    isolated: bool,
}

pub fn run(options: &Options) -> Result<()> {
    if let Some(entry) = options.watch.clone() {
        let target = Target {
            entries: vec![entry],
            password: env::var("REDISCLI_AUTH").ok(),
            is_cluster: true,
        };
        let faults = || Ok(io::read_to_string(io::stdin()).map(drop)?);
        return clients::watch(&target, faults)?.map(|seen| println!("  {seen}"));
    }
    let binary = workspace::binary_to_test(options.binary.as_deref(), "release")?;
    if !options.isolated {
        if options.losses {
            // They may have to be downloaded.
            Program::redis().and(Program::valkey())?;
        }
        let mut again = Command::new("unshare");
        again.args(ISOLATION).args(["sh", "-c", r#"ip link set lo up && "$@""#, "sh"]);
        again.arg(env::current_exe()?).args(["durability", "--isolated", "--binary"]).arg(binary);
        again.args([format!("--seconds={}", options.seconds), format!("--seed={}", options.seed)]);
        return workspace::run(again.args(options.losses.then_some("--losses")));
    }
    let (program, mut report) = (Program::redoubt(&binary), Report::default());
    if options.losses {
        return losses::report(&program);
    }
    for (name, mishap) in mishaps::MISHAPS {
        report.add(name, mishaps::history(&program, mishap));
    }
    report.add(
        "replicated",
        history(&program, "replicated", options.seed, options.seconds).flatten(),
    );
    let found = history(&program, "async", options.seed, options.seconds.min(20))?.err();
    let found = found.map(|violation| violation.to_string());
    report.add("async, which must be caught", found.context("its history was linearizable"));
    report.finish()
}

/// The inner result is the verdict.
fn history(program: &Program, mode: &str, seed: u64, seconds: u64) -> Result<Result<String>> {
    let options = format!("--cluster-node-timeout 1000 --appendonly yes --durability {mode}");
    let mut site = Site::form(program, &options)?;
    let target = Target { entries: site.addresses(), password: None, is_cluster: true };
    let (mut rng, started, mut rounds) = (fastrand::Rng::with_seed(seed), Instant::now(), 0);
    let verdict = clients::watch(&target, || {
        while started.elapsed().as_secs() < seconds {
            disturb(&mut site, &mut rng, rounds)?;
            rounds += 1;
        }
        settle(&site.servers)
    })?;
    Ok(verdict.map(|seen| format!("through {rounds} rounds of faults, {seen}")))
}

/// One fault of each kind in turn on a primary, often with another beside it, and then their repair.
fn disturb(site: &mut Site, rng: &mut fastrand::Rng, round: usize) -> Result<()> {
    let count = site.servers.len();
    let mut primaries = Vec::new();
    wait_until("a server had started", || {
        primaries = site.primaries(rng.usize(..count)).unwrap_or_default();
        Ok(!primaries.is_empty())
    })?;
    let mut faults = vec![(round % 10, primaries[rng.usize(..primaries.len())])];
    let other = (faults[0].1 + rng.usize(1..count)) % count;
    faults.extend(rng.bool().then(|| (rng.usize(..7), other)));
    // The promise holds while a majority keeps its data, so one disk is damaged at a time.
    if faults[0].0 > 6 && !site.is_whole() {
        faults[0].0 = 2;
    }
    let (kind, index) = faults[0];
    let backup = matches!(kind, 7 | 8).then(|| disks::back_up(&site.servers[index])).transpose()?;
    thread::sleep(Duration::from_millis(if backup.is_some() { 500 } else { 0 }));
    for &(kind, index) in &faults {
        let others = (0..count).filter(|other| *other != index);
        match (kind, &backup) {
            (0 | 1, _) => site.isolate(index)?,
            (2, _) => site.servers[index].signal(Signal::KILL)?,
            (3, _) => site.servers[index].signal(Signal::STOP)?,
            (7, Some(backup)) => disks::roll_back(&mut site.servers[index], disks::AOF, backup)?,
            (8, Some(backup)) => disks::roll_back(&mut site.servers[index], disks::DISK, backup)?,
            (9, _) => disks::empty(&mut site.servers[index], disks::DISK)?,
            (4, _) => others.filter(|_| rng.bool()).try_for_each(|to| site.cut(index, to))?,
            // A primary refuses this, so it goes to the next server.
            _ => {
                let next = (index + 1..).map(|next| next % count).find(|next| {
                    !primaries.contains(next) && faults.iter().all(|(_, hit)| hit != next)
                });
                let command =
                    format!("CLUSTER FAILOVER {}", if kind == 5 { "TAKEOVER" } else { "FORCE" });
                _ = ask(&site.servers[next.context("no replica")?], &command);
            }
        }
    }
    thread::sleep(Duration::from_millis(rng.u64(500..4000)));
    for (kind, index) in faults {
        match kind {
            1 | 2 | 7.. => site.servers[index].restart()?,
            3 => site.servers[index].signal(Signal::CONT)?,
            _ => {}
        }
    }
    site.heal()?;
    thread::sleep(Duration::from_millis(rng.u64(200..2000)));
    Ok(())
}
