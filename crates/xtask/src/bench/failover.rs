//! A cluster's outage when a primary is killed, hangs, or is lost with its machine.
//!
//! They differ in what the other nodes hear. A killed process's kernel resets its connections. A hung one's kernel
//! takes packets and new connections, and nothing answers them. From a lost machine nothing comes at all.

use std::path::Path;
use std::process::{self, Command};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;

use super::cluster::interleave;
use super::{Options, print_heading};
use crate::peers::cluster::{self, ask};
use crate::peers::{Client, ISOLATION, Program, Reply, Server};
use crate::workspace;

pub struct Fault {
    pub row: &'static str,
    title: &'static str,
    signal: Signal,
    drops_packets: bool,
}

pub const FAULTS: [Fault; 3] = [
    Fault { row: "crash", title: "process killed", signal: Signal::KILL, drops_packets: false },
    Fault { row: "hang", title: "process hung", signal: Signal::STOP, drops_packets: false },
    Fault { row: "lost", title: "node lost", signal: Signal::STOP, drops_packets: true },
];

/// A hash tag of the first shard.
const TAG: &str = "{bar}";
/// The primary dials from here, so that its own connections can be told from the others'.
const PRIMARY_SOURCE: &str = "127.0.1.1";
const DEADLINE: Duration = Duration::from_secs(60);

fn wanted(options: &Options) -> Vec<&'static Fault> {
    FAULTS.iter().filter(|fault| options.wants("failover", fault.row)).collect()
}

/// Runs `measure` in a network of its own, where it may drop packets.
pub fn report(options: &Options, binary: &Path) -> Result<()> {
    let rows = Vec::from_iter(wanted(options).iter().map(|fault| fault.row)).join(",");
    if rows.is_empty() {
        return Ok(());
    }
    let mut again = Command::new("unshare");
    again.args(ISOLATION).args(["sh", "-c", r#"ip link set lo up && exec "$@""#, "sh"]);
    again.arg(env::current_exe()?).args(["bench", "--isolated", "--rows", &rows]);
    workspace::run(again.arg(format!("--rounds={}", options.rounds)).arg("--binary").arg(binary))
}

pub fn measure(options: &Options, racers: &[Program; 3]) -> Result<()> {
    ensure!(process::id() == 1, "--isolated is only for a process in namespaces of its own");
    let names = racers.each_ref().map(|racer| racer.name);
    print_heading(
        &[&["ms until the replica takes a write"], &names[..], &["ratio to the better peer"]]
            .concat(),
    );
    for fault in wanted(options) {
        let times = interleave(options, racers, |racer| Ok([outage(racer, fault)?]))?;
        let [ours, redis, valkey] = [0, 1, 2].map(|index| times[index][0]);
        let ratio = ours / redis.min(valkey);
        println!("| {} | {ours:.0} | {redis:.0} | {valkey:.0} | {ratio:.3}× |", fault.title);
    }
    Ok(())
}

fn outage(program: &Program, fault: &Fault) -> Result<Duration> {
    let nodes = (0..6).map(|_| cluster::node(program)).collect::<Result<Vec<_>>>()?;
    let addresses = format!("cluster-announce-ip 127.0.0.1 bind-source-addr {PRIMARY_SOURCE}");
    ask(&nodes[0], &format!("CONFIG SET {addresses}"))?;
    let servers = cluster::join(nodes)?;
    let (primary, mut replica) = (&servers[0], servers[3].connect()?);
    let cut = fault.drops_packets.then(|| rules_to_cut_off(primary)).transpose()?;
    // The fault comes at a random point between two pings.
    let writing = Duration::from_millis(fastrand::u64(1000..3500));
    cluster::under_writes(primary.port, &[TAG], || {
        thread::sleep(writing);
        Ok(())
    })?;
    let started = Instant::now();
    primary.signal(fault.signal)?;
    cut.as_deref().map(nft).transpose()?;
    while matches!(replica.call(&["SET", TAG, "after"])?, Reply::Text(b'-', _)) {
        ensure!(started.elapsed() < DEADLINE, "the replica never took over");
        thread::sleep(Duration::from_millis(1));
    }
    let outage = started.elapsed();
    if cut.is_some() {
        let probe = Client::connect_within(("127.0.0.1", primary.port), Duration::from_millis(100));
        ensure!(probe.is_err(), "the lost node still takes connections");
        nft("delete table ip lost")?;
    }
    Ok(outage)
}

fn rules_to_cut_off(server: &Server) -> Result<String> {
    let bus_port = server.connect()?.expect(&["CONFIG", "GET", "cluster-port"])?;
    let bus_port = bus_port.field("cluster-port")?.bytes().escape_ascii();
    let ports = format!("{{ {}, {bus_port} }}", server.port);
    Ok(format!(
        "table ip lost {{ chain input {{ type filter hook input priority 0; \
         ip saddr {PRIMARY_SOURCE} drop; ip daddr {PRIMARY_SOURCE} drop; \
         tcp sport {ports} drop; tcp dport {ports} drop; }}; }}"
    ))
}

fn nft(script: &str) -> Result<()> {
    workspace::output(Command::new("nft").arg(script)).context("nftables is needed").map(drop)
}
