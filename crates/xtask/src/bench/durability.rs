//! What `durability replicated` costs, beside asynchronous replication and WAIT, and what it saves.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::Result;

use super::load::{Load, Template};
use super::{Options, median, print_heading, speed};
use crate::peers::cluster::{ask, await_link};
use crate::peers::{Program, Server, encode, wait_until};
use crate::workspace;

pub const ROWS: [&str; 2] = ["price", "losses"];

const PIPELINE: usize = 16;
const LATENCY_SAMPLES: usize = 2000;
/// With the primary, one replica is a majority.
const WAIT: [&str; 3] = ["WAIT", "1", "0"];

struct Group {
    title: String,
    load: Load,
    waits: bool,
    _replicas: Vec<Server>,
}

pub fn report(options: &Options, racers: &[Program; 3], binary: &Path) -> Result<()> {
    if options.wants("durability", "price") {
        price(options, racers)?;
    }
    if options.wants("durability", "losses") {
        let mut losses = Command::new(std::env::current_exe()?);
        workspace::run(losses.args(["durability", "--losses", "--binary"]).arg(binary))?;
    }
    Ok(())
}

/// Without a `durability`, clients WAIT.
fn group(program: &Program, durability: Option<&str>) -> Result<Group> {
    let (primary, waits) = (Server::start(program)?, durability.is_none());
    ask(&primary, "CONFIG SET repl-diskless-sync-delay 0")?;
    let replicas = vec![Server::start(program)?, Server::start(program)?];
    for replica in &replicas {
        ask(replica, &format!("REPLICAOF 127.0.0.1 {}", primary.port))?;
        await_link(replica)?;
    }
    if let Some(mode @ "replicated") = durability {
        ask(&primary, &format!("CONFIG SET durability {mode}"))?;
        wait_until("the roster was whole", || {
            Ok(primary.info("durability_members")?.split(',').count() == 3)
        })?;
    }
    let title = format!("{}, {}", program.name, durability.unwrap_or("WAIT after each batch"));
    let mut load = Load::new(primary)?;
    load.after_batch = waits.then(|| encode(&WAIT));
    Ok(Group { title, load, waits, _replicas: replicas })
}

fn price(options: &Options, [ours, redis, valkey]: &[Program; 3]) -> Result<()> {
    let mut groups = [
        group(ours, Some("async"))?,
        group(ours, Some("replicated"))?,
        group(redis, None)?,
        group(valkey, None)?,
    ];
    let request = Template::new("SET key:{n} {16}");
    groups.iter_mut().try_for_each(|group| group.load.fill(&request, options.keys))?;
    let rates = speed::interleave(options, &mut groups, |Group { load, .. }| {
        let started = Instant::now();
        let answered = load.race(&request, options.keys, PIPELINE, options.round())?;
        let rate = answered as f64 / started.elapsed().as_secs_f64() / 1000.0;
        // Replicas that are behind would take CPU from the next group.
        ask(&load.server, "WAIT 2 10000").map(|_| rate)
    })?;
    let latencies = speed::interleave(options, &mut groups, latency_us)?;
    print_heading(&[
        "two replicas",
        "thousand SETs per second",
        "ratio to async",
        "one SET alone, median µs",
    ]);
    let base = median(rates[0].clone());
    for ((group, rates), latencies) in groups.iter().zip(rates).zip(latencies) {
        let (rate, latency) = (median(rates), median(latencies));
        println!("| {} | {rate:.0} | {:.2} | {latency:.0} |", group.title, rate / base);
    }
    Ok(())
}

fn latency_us(group: &mut Group) -> Result<f64> {
    let mut client = group.load.server.connect()?;
    let commands = [["SET", "key", "value"], WAIT].map(|words| words.map(String::from).to_vec());
    let sample = |_| {
        let started = Instant::now();
        client.expect_all(&commands[..1 + usize::from(group.waits)])?;
        Ok(started.elapsed().as_secs_f64() * 1e6)
    };
    Ok(median((0..LATENCY_SAMPLES).map(sample).collect::<Result<_>>()?))
}
