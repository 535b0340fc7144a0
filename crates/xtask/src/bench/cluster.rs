//! A cluster's outage when a primary dies or hangs, and what moving slots costs its clients.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;

use super::{Options, median, print_heading};
use crate::peers::cluster::{self, ask, slot_of};
use crate::peers::{Program, Reply, Server, wait_until};

pub const ROWS: [&str; 3] = ["crash", "hang", "move"];

/// These rounds take seconds each.
const MAX_ROUNDS: u16 = 3;
const MOVED_SLOTS: u16 = 5400;
/// A hash tag of the first shard, in the slots that move.
const MOVING_TAG: &str = "{bar}";
const VALUE_BYTES: usize = 256;
const PIPELINE: usize = 1000;

pub fn report(options: &Options, racers: &[Program; 3]) -> Result<()> {
    let rounds = options.rounds.min(MAX_ROUNDS);
    let faults =
        [("crash", "killed", Signal::KILL), ("hang", "stopped with SIGSTOP", Signal::STOP)];
    let faults: Vec<_> =
        faults.into_iter().filter(|(row, ..)| options.wants("cluster", row)).collect();
    if !faults.is_empty() {
        let names = racers.each_ref().map(|racer| racer.name);
        print_heading(
            &[&["ms until the replica takes a write"], &names[..], &["ratio to the better"]]
                .concat(),
        );
    }
    for (_, description, signal) in faults {
        let times = interleave(rounds, racers, |racer| Ok([outage(racer, signal)?]))?;
        let [ours, redis, valkey] = [0, 1, 2].map(|index| times[index][0]);
        println!(
            "| primary {description} | {ours:.0} | {redis:.0} | {valkey:.0} | {:.3} |",
            ours / redis.min(valkey)
        );
    }
    if options.wants("cluster", "move") {
        // Redis 8.2 has no atomic migration.
        let racers = [racers[0].clone(), racers[2].clone()];
        let times = interleave(rounds, &racers, |racer| move_slots(racer, options.keys))?;
        print_heading(&["moving 5,400 slots, ms", racers[0].name, racers[1].name, "ratio"]);
        for (index, name) in ["time", "longest stall"].into_iter().enumerate() {
            let (ours, valkey) = (times[0][index], times[1][index]);
            println!("| {name} | {ours:.0} | {valkey:.0} | {:.2} |", ours / valkey);
        }
    }
    Ok(())
}

/// For each racer, the median of each time in milliseconds.
fn interleave<const N: usize>(
    rounds: u16,
    racers: &[Program],
    measure: impl Fn(&Program) -> Result<[Duration; N]>,
) -> Result<Vec<[f64; N]>> {
    let mut samples = vec![Vec::new(); racers.len()];
    for _ in 0..rounds {
        for (racer, samples) in racers.iter().zip(&mut samples) {
            samples.push(measure(racer).context(racer.name)?);
        }
    }
    let medians = |samples: &Vec<[Duration; N]>| {
        std::array::from_fn(|index| {
            median(samples.iter().map(|times| times[index].as_secs_f64() * 1000.0).collect())
        })
    };
    Ok(samples.iter().map(medians).collect())
}

fn outage(program: &Program, signal: Signal) -> Result<Duration> {
    let servers = cluster::form(program, 3)?;
    let (primary, mut replica) = (&servers[0], servers[3].connect()?);
    // The fault comes at a random point between two pings.
    let writing = Duration::from_millis(fastrand::u64(1000..3500));
    cluster::under_writes(primary.port, &[MOVING_TAG], || {
        thread::sleep(writing);
        Ok(())
    })?;
    let started = Instant::now();
    primary.signal(signal)?;
    while matches!(replica.call(&["SET", MOVING_TAG, "after"])?, Reply::Text(b'-', _)) {
        ensure!(started.elapsed() < Duration::from_secs(60), "the replica never took over");
        thread::sleep(Duration::from_millis(1));
    }
    Ok(started.elapsed())
}

/// Strings spread over the slots that move, and a hash with as many fields in one of them.
fn fill(source: &Server, count: u64) -> Result<()> {
    let keys =
        (0..).map(|number| format!("key:{number:010}")).filter(|key| slot_of(key) < MOVED_SLOTS);
    let mut commands = keys.take(count as usize).flat_map(|key| {
        let value = std::iter::repeat_with(fastrand::alphanumeric).take(VALUE_BYTES).collect();
        let field = vec!["HSET".into(), MOVING_TAG.into(), key.clone(), key.clone()];
        [vec!["SET".into(), key, value], field]
    });
    let mut client = source.connect()?;
    loop {
        match &commands.by_ref().take(PIPELINE).collect::<Vec<Vec<String>>>()[..] {
            [] => return Ok(()),
            batch => client.expect_all(batch)?,
        }
    }
}

/// The time until the source reports success, and the longest that a write waited until the source
/// had also deleted its copy. One client writes to a slot that moves, and one to a slot that stays.
fn move_slots(program: &Program, keys: u64) -> Result<[Duration; 2]> {
    let servers = cluster::form(program, 0)?;
    let (source, target) = (&servers[0], &servers[1]);
    fill(source, keys)?;
    let staying_tag = (0..)
        .map(|number| format!("{{{number}}}"))
        .find(|tag| (MOVED_SLOTS..=5460).contains(&slot_of(tag)));
    let staying_tag = staying_tag.context("no tag for a slot that stays")?;
    let command = format!(
        "CLUSTER MIGRATESLOTS SLOTSRANGE 0 {} NODE {}",
        MOVED_SLOTS - 1,
        ask(target, "CLUSTER MYID")?
    );
    let (time, writes) = cluster::under_writes(source.port, &[MOVING_TAG, &staying_tag], || {
        let (started, mut client) = (Instant::now(), source.connect()?);
        ask(source, &command)?;
        wait_until("the slots had moved", || {
            let jobs = client.expect(&["CLUSTER", "GETSLOTMIGRATIONS"])?;
            let state = jobs.items().first().context("no job")?.field("state")?;
            ensure!(state.bytes() != b"failed", "the move failed: {jobs}");
            Ok(state.bytes() == b"success")
        })?;
        let time = started.elapsed();
        let last_slot = (MOVED_SLOTS - 1).to_string();
        wait_until("the source had deleted its copy", || {
            let left = client.expect(&["CLUSTER", "COUNTKEYSINSLOT", &last_slot])?;
            Ok(left.bytes() == b"0")
        })?;
        thread::sleep(Duration::from_millis(200));
        Ok(time)
    })?;
    writes.iter().try_for_each(|writes| writes.check(source.port))?;
    let expected = [keys + 1 + writes[0].count, keys].map(|count| count.to_string());
    let found = [ask(target, "DBSIZE")?, ask(target, &format!("HLEN {MOVING_TAG}"))?];
    ensure!(found == expected, "the target has {found:?} keys and fields, not {expected:?}");
    Ok([time, writes[0].longest.max(writes[1].longest)])
}
