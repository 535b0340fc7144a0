//! One shard with roles set by hand, and mishaps that are too particular for random faults to reach.
//!
//! Each leaves only one whole copy of the latest writes within reach, or none, and then makes a lesser member primary.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use rustix::process::Signal;

use super::clients::{self, Target};
use super::disks::{self, AOF, DISK};
use super::site::{Site, host};
use crate::peers::cluster::{ask, await_link};
use crate::peers::{Program, wait_until};

type Mishap = fn(&mut Site) -> Result<()>;

/// Server 0 is the primary, 1 and 2 are its replicas, and 3 is spare.
pub const MISHAPS: [(&str, Mishap); 7] = [
    ("a forced hand-over to a stale replica", force_hand_over),
    ("a shortened AOF", |site| lose_writes(site, false)),
    ("an AOF that is rolled back", |site| lose_writes(site, true)),
    ("a disk that is rolled back", roll_disk_back),
    ("an emptied primary and a new replica", empty_primary),
    ("a full sync past maxmemory that fails", |site| fail_tight_sync(site, 2)),
    ("the same, and that replica is promoted", |site| fail_tight_sync(site, 1)),
];

const MEMBERS: usize = 3;
const BALLAST_KEYS: usize = 100;

pub fn history(program: &Program, mishap: Mishap) -> Result<String> {
    let options =
        "--appendonly yes --durability replicated --rdbcompression no --repl-timeout 6000";
    let mut site = Site::start(program, MEMBERS + 1, || Ok(options.into()))?;
    gather(&site, 0)?;
    let target =
        Target { entries: site.addresses()[..MEMBERS].into(), password: None, is_cluster: false };
    clients::watch(&target, || {
        let_clients_run(1);
        mishap(&mut site).and(site.heal())?;
        let_clients_run(1);
        Ok(())
    })?
}

fn let_clients_run(seconds: u64) {
    thread::sleep(Duration::from_secs(seconds));
}

fn follow(site: &Site, replica: usize, primary: usize) -> Result<()> {
    let command = format!("REPLICAOF {} {}", host(primary), site.servers[primary].port);
    set_role(site, replica, &command)
}

fn promote(site: &Site, index: usize) -> Result<()> {
    set_role(site, index, "REPLICAOF NO ONE")
}

/// A server refuses while it loads.
fn set_role(site: &Site, index: usize, command: &str) -> Result<()> {
    wait_until(&format!("server {index} took {command}"), || {
        Ok(ask(&site.servers[index], command).is_ok())
    })
}

fn await_serving(site: &Site, primary: usize) -> Result<()> {
    wait_until("the primary served", || {
        Ok(site.servers[primary].info("durability_state")? == "serving")
    })
}

/// Has the other members follow `primary`, and waits until the shard is whole.
fn gather(site: &Site, primary: usize) -> Result<()> {
    let mut others = (0..MEMBERS).filter(|index| *index != primary);
    others.clone().try_for_each(|index| follow(site, index, primary))?;
    others.try_for_each(|index| {
        await_link(&site.servers[index])?;
        wait_until("the replica was a member", || {
            Ok(site.servers[index].info("durability_state")? == "member")
        })
    })?;
    await_serving(site, primary)
}

/// Writes 10 MB that many times over, to the first primary.
fn write_ballast(site: &Site, times: usize) -> Result<()> {
    let value = "x".repeat(100_000);
    (0..times * BALLAST_KEYS).try_for_each(|number| {
        let key = format!("ballast:{}", number % BALLAST_KEYS);
        wait_until("the ballast was written", || {
            Ok(site.servers[0].connect()?.expect(&["SET", &key, &value]).is_ok())
        })
    })
}

fn force_hand_over(site: &mut Site) -> Result<()> {
    let [primary, stale, current, ..] = &site.servers[..] else { unreachable!("it has four") };
    stale.signal(Signal::STOP)?;
    write_ballast(site, 3)?;
    current.signal(Signal::STOP)?;
    ask(primary, &format!("FAILOVER TO {} {} FORCE TIMEOUT 50", host(1), stale.port))?;
    wait_until("the hand-over had begun", || Ok(primary.info("role")? == "slave"))?;
    // The new primary must fetch from the old one, and not by luck from the other replica.
    stale.signal(Signal::CONT)?;
    wait_until("the hand-over had ended", || {
        Ok(primary.info("master_failover_state")? == "no-failover")
    })?;
    let served = await_serving(site, 1);
    current.signal(Signal::CONT)?;
    served.and(gather(site, 1))
}

/// Lets 1 and 2 try to go on by themselves, and then brings back 0, which has every write.
fn meet_without_primary(site: &mut Site, candidate: usize) -> Result<()> {
    site.servers[1].restart()?;
    promote(site, candidate)?;
    follow(site, MEMBERS - candidate, candidate)?;
    site.heal()?;
    let_clients_run(5);
    site.servers[0].restart()?;
    gather(site, candidate)
}

fn lose_writes(site: &mut Site, is_rolled_back: bool) -> Result<()> {
    site.servers[2].kill()?;
    let backup = disks::back_up(&site.servers[1])?;
    let_clients_run(2);
    site.servers[0].kill()?;
    match is_rolled_back {
        true => disks::roll_back(&mut site.servers[1], AOF, &backup)?,
        false => disks::shorten(&mut site.servers[1])?,
    }
    site.servers[2].restart()?;
    meet_without_primary(site, 1)
}

/// Only server 2 can know, by having seen server 1 hold more than the backup does.
fn roll_disk_back(site: &mut Site) -> Result<()> {
    let backup = disks::back_up(&site.servers[1])?;
    let_clients_run(2);
    site.isolate(2)?;
    let_clients_run(2);
    site.servers[0].kill()?;
    disks::roll_back(&mut site.servers[1], DISK, &backup)?;
    // Or the kernel would yet deliver what the dead primary had sent it.
    ask(&site.servers[2], "CLIENT KILL TYPE master")?;
    meet_without_primary(site, 2)
}

fn empty_primary(site: &mut Site) -> Result<()> {
    disks::empty(&mut site.servers[0], DISK)?;
    follow(site, MEMBERS, 0)?;
    site.servers[0].restart()?;
    let_clients_run(6);
    site.servers[MEMBERS].kill()?;
    promote(site, 1)?;
    follow(site, 0, 1)?;
    // It is bound only if it has founded a group, which the clients will have noticed.
    ask(&site.servers[0], "DURABILITY LEAVE")?;
    gather(site, 1)
}

/// Server 1 drops its data for a full sync from a primary that then dies. The two that are left must go on.
fn fail_tight_sync(site: &mut Site, candidate: usize) -> Result<()> {
    ask(&site.servers[0], "CONFIG SET repl-backlog-size 16kb")?;
    write_ballast(site, 1)?;
    let tight = &site.servers[1];
    wait_until("the replica had the ballast", || Ok(ask(tight, "EXISTS ballast:99")? == "1"))?;
    follow(site, 1, MEMBERS)?;
    write_ballast(site, 1)?;
    let used: usize = tight.info("used_memory")?.parse()?;
    ask(tight, &format!("CONFIG SET maxmemory {}", used + 2_000_000))?;
    ask(&site.servers[0], "CONFIG SET rdb-key-save-delay 100000")?;
    follow(site, 1, 0)?;
    wait_until("the old data was dropped", || Ok(tight.log().contains("Dropping the old data")))?;
    site.servers[0].kill()?;
    promote(site, candidate)?;
    follow(site, MEMBERS - candidate, candidate)?;
    await_serving(site, candidate)?;
    // A primary at its limit would refuse the clients' writes.
    ask(&site.servers[1], "CONFIG SET maxmemory 0")?;
    site.servers[0].restart()?;
    gather(site, candidate)
}
