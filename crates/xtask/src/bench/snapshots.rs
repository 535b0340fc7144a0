//! Saving, loading and full syncs of a large data set, and what a save costs those who write.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, hint, thread};

use anyhow::{Context, Result, ensure};

use super::load::{Load, Template};
use super::memory::proportional_set_bytes;
use super::{Cores, Options, median, print_heading};
use crate::peers::{Program, Server};

pub const SET: &str = "SET key:{n} {256}";
const HSET: &str = "HSET hash key:{n} {16}";
/// These rounds take over a minute each.
const MAX_ROUNDS: u16 = 3;
/// Every server does a full sync in its fastest way.
const NO_DISK: [&str; 4] =
    ["--repl-diskless-sync-delay", "0", "--repl-diskless-load", "on-empty-db"];

const TITLES: [&str; 5] = [
    "BGSAVE under writes: memory growth, %",
    "BGSAVE under writes: worst pause, ms",
    "SAVE, s",
    "load at start, s",
    "full sync, s",
];
const TIMED: std::ops::Range<usize> = 2..5;

pub fn report(options: &Options, racers: &[Program; 3], cores: &Cores) -> Result<()> {
    if !options.wants("snapshots", "snapshots") {
        return Ok(());
    }
    let rounds = options.rounds.min(MAX_ROUNDS);
    let [ours, redis, valkey] =
        measure(racers, cores, options.keys, rounds)?.try_into().ok().context("three servers")?;
    let small = measure(&racers[..1], cores, options.keys / 10, rounds)?[0];
    let title = format!("{} strings and a hash of {} fields", options.keys * 3, options.keys);
    let names = racers.each_ref().map(|racer| racer.name);
    print_heading(&[
        &title,
        names[0],
        names[1],
        names[2],
        "ratio to the better peer",
        "ratio to a tenth of the keys",
    ]);
    for (row, title) in TITLES.iter().enumerate() {
        let growth = if TIMED.contains(&row) {
            format!("{:.1}×", ours[row] / small[row])
        } else {
            String::new()
        };
        let (ours, redis, valkey) = (ours[row], redis[row], valkey[row]);
        println!(
            "| {title} | {ours:.2} | {redis:.2} | {valkey:.2} | {:.2}× | {growth} |",
            ours / redis.min(valkey)
        );
    }
    Ok(())
}

/// Each server's figures, in the order of the titles.
fn measure(racers: &[Program], cores: &Cores, fields: u64, rounds: u16) -> Result<Vec<[f64; 5]>> {
    let mut loads = Vec::new();
    for racer in racers {
        let mut load = Load::new(cores.start_with(tempfile::tempdir()?, racer, &NO_DISK)?)?;
        load.fill(&Template::new(SET), fields * 3)?;
        load.fill(&Template::new(HSET), fields)?;
        loads.push(load);
    }
    let mut samples = vec![<[Vec<f64>; 5]>::default(); racers.len()];
    for _ in 0..rounds {
        for ((racer, load), samples) in racers.iter().zip(&mut loads).zip(&mut samples) {
            let figures = [
                growth_percent(load, fields)?,
                worst_pause_ms(load, fields)?,
                seconds(|| load.server.connect()?.expect(&["SAVE"]))?,
                load_seconds(&load.server, racer, cores)?,
                sync_seconds(&load.server, racer)?,
            ];
            samples.iter_mut().zip(figures).for_each(|(samples, figure)| samples.push(figure));
        }
    }
    Ok(samples.into_iter().map(|samples| samples.map(median)).collect())
}

pub fn seconds<T>(act: impl FnOnce() -> Result<T>) -> Result<f64> {
    let started = Instant::now();
    let result = act()?;
    let elapsed = started.elapsed();
    drop(result);
    Ok(elapsed.as_secs_f64())
}

/// Overwrites strings and fields for as long as a BGSAVE runs, and calls `sample` now and then.
fn save_under_writes(
    load: &mut Load,
    fields: u64,
    mut sample: impl FnMut(&Server) -> Result<()>,
) -> Result<()> {
    let (set, hset) = (Template::new(SET), Template::new(HSET));
    load.server.connect()?.expect(&["BGSAVE"])?;
    while load.server.info("rdb_bgsave_in_progress")? == "1" {
        load.race(&set, fields * 3, 1, Duration::from_millis(90))?;
        load.race(&hset, fields, 1, Duration::from_millis(10))?;
        sample(&load.server)?;
    }
    ensure!(load.server.info("rdb_last_bgsave_status")? == "ok", "{}", load.server.log());
    Ok(())
}

fn growth_percent(load: &mut Load, fields: u64) -> Result<f64> {
    let before = proportional_set_bytes(&load.server)?;
    let mut peak = before;
    save_under_writes(load, fields, |server| {
        proportional_set_bytes(server).map(|now| peak = peak.max(now))
    })?;
    Ok((peak / before - 1.0) * 100.0)
}

/// In a save of its own, because measuring a process's memory holds it up.
fn worst_pause_ms(load: &mut Load, fields: u64) -> Result<f64> {
    let (mut prober, is_done) = (load.server.connect()?, AtomicBool::new(false));
    thread::scope(|scope| {
        let probe = scope.spawn(|| {
            let mut worst = 0f64;
            while !is_done.load(Relaxed) {
                worst = worst.max(seconds(|| prober.expect(&["PING"]))?);
                thread::sleep(Duration::from_micros(500));
            }
            Ok(worst * 1000.0)
        });
        let saved = save_under_writes(load, fields, |_| Ok(()));
        is_done.store(true, Relaxed);
        saved.and(probe.join().ok().context("the probe panicked")?)
    })
}

fn ensure_same_size(source: &Server, copy: &Server) -> Result<()> {
    let [wanted, got] = [source, copy].map(|server| server.connect()?.expect(&["DBSIZE"]));
    ensure!(wanted? == got?, "the copy of {} lacks keys:\n{}", source.name, copy.log());
    Ok(())
}

/// A virtual machine may give its free memory back to its host, and then pays ten times as much for each page that it
/// touches. A small copy would find pages that the last one left and a large one would not, so both are given them.
fn touch_memory_for_a_copy_of(source: &Server) -> Result<()> {
    hint::black_box(vec![1u8; proportional_set_bytes(source)? as usize * 3 / 2]);
    Ok(())
}

fn load_seconds(source: &Server, program: &Program, cores: &Cores) -> Result<f64> {
    let dir = tempfile::tempdir()?;
    fs::rename(source.path("dump.rdb"), dir.path().join("dump.rdb"))?;
    touch_memory_for_a_copy_of(source)?;
    let started = Instant::now();
    let loaded = cores.start_with(dir, program, &[])?;
    let elapsed = started.elapsed();
    ensure_same_size(source, &loaded).map(|()| elapsed.as_secs_f64())
}

/// The replica runs on the load's core.
fn sync_seconds(primary: &Server, program: &Program) -> Result<f64> {
    let replica = Server::start_in(tempfile::tempdir()?, program, &NO_DISK)?;
    touch_memory_for_a_copy_of(primary)?;
    let elapsed = seconds(|| {
        replica.connect()?.expect(&["REPLICAOF", "127.0.0.1", &primary.port.to_string()])?;
        crate::peers::wait_until("the replica synced", || {
            Ok(replica.info("master_link_status")? == "up")
        })
    })?;
    ensure_same_size(primary, &replica).map(|()| elapsed)
}
