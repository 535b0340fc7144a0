//! Requests per second of the server's CPU, because the load generator can be the slower side.

use std::fs;

use anyhow::{Context, Result};

use super::load::{Load, Template};
use super::{Cores, Options, median, print_heading};
use crate::peers::{Program, Server};

pub struct Row {
    pub name: &'static str,
    pipeline: usize,
    /// Sent once for each key beforehand, so that every round meets the full data set.
    fill: &'static str,
    request: &'static str,
}

const SET: &str = "SET key:{n} {64}";
const INCR: &str = "INCR key:{n}";
const HSET: &str = "HSET hash key:{n} {64}";
const LPUSH: &str = "LPUSH list {64}";
const ZADD: &str = "ZADD zset {r} key:{n}";

pub const ROWS: &[Row] = &[
    Row { name: "get-1", pipeline: 1, fill: SET, request: "GET key:{n}" },
    Row { name: "set-1", pipeline: 1, fill: SET, request: SET },
    Row { name: "get-16", pipeline: 16, fill: SET, request: "GET key:{n}" },
    Row { name: "set-16", pipeline: 16, fill: SET, request: SET },
    Row { name: "incr-16", pipeline: 16, fill: INCR, request: INCR },
    Row { name: "hset-16", pipeline: 16, fill: HSET, request: HSET },
    Row { name: "lpush-16", pipeline: 16, fill: LPUSH, request: LPUSH },
    Row { name: "zadd-16", pipeline: 16, fill: ZADD, request: ZADD },
];

pub fn report(options: &Options, racers: &[Program; 3], cores: &Cores) -> Result<()> {
    let rows: Vec<&Row> = ROWS.iter().filter(|row| options.wants("speed", row.name)).collect();
    if rows.is_empty() {
        return Ok(());
    }
    let floor = Program::new("floor", &std::env::current_exe()?, &["bench", "--floor"]);
    let programs: Vec<&Program> = racers.iter().chain([&floor]).collect();
    let mut columns = vec!["thousand requests per server CPU second"];
    columns.extend(programs.iter().map(|program| program.name));
    columns.extend(["ratio to the better peer (range over rounds)", "share of the floor"]);
    print_heading(&columns);
    for rows in rows.chunk_by(|a, b| a.fill == b.fill) {
        let mut loads = Vec::new();
        for program in &programs {
            let mut load = Load::new(cores.start(program)?)?;
            load.fill(&Template::new(rows[0].fill), options.keys)?;
            loads.push(load);
        }
        for row in rows {
            print_row(row, &race(options, row, &mut loads)?);
        }
    }
    Ok(())
}

/// Each server's rate in each round.
fn race(options: &Options, row: &Row, loads: &mut [Load]) -> Result<[Vec<f64>; 4]> {
    let request = Template::new(row.request);
    let mut rates: [Vec<f64>; 4] = Default::default();
    for round in 0..usize::from(options.rounds) {
        // Each round starts with another server, so that none always follows the same one.
        for turn in 0..loads.len() {
            let index = (turn + round) % loads.len();
            let load = &mut loads[index];
            // The others have had the caches since this server's last turn.
            load.race(&request, options.keys, row.pipeline, options.round() / 10)?;
            let before = cpu_seconds(&load.server)?;
            let answered = load.race(&request, options.keys, row.pipeline, options.round())?;
            rates[index].push(answered as f64 / (cpu_seconds(&load.server)? - before) / 1000.0);
        }
    }
    Ok(rates)
}

fn print_row(row: &Row, rates: &[Vec<f64>; 4]) {
    let [ours, redis, valkey, floor] = rates.clone().map(median);
    let better = &rates[if redis > valkey { 1 } else { 2 }];
    let ratios = rates[0].iter().zip(better).map(|(ours, peer)| ours / peer);
    let (low, high) = (ratios.clone().fold(f64::MAX, f64::min), ratios.fold(0.0, f64::max));
    let command = row.request.split(' ').next().unwrap_or_default();
    let pipeline = match row.pipeline {
        1 => "no pipeline".to_owned(),
        depth => format!("pipeline of {depth}"),
    };
    let (ratio, share) = (ours / redis.max(valkey), ours / floor * 100.0);
    println!(
        "| {command}, {pipeline} | {ours:.0} | {redis:.0} | {valkey:.0} | {floor:.0} \
         | {ratio:.2}× ({low:.2}–{high:.2}) | {share:.0}% |"
    );
}

/// Time on a CPU, summed over the server's threads.
fn cpu_seconds(server: &Server) -> Result<f64> {
    let mut nanoseconds = 0;
    for task in fs::read_dir(server.proc("task"))? {
        let stats = fs::read_to_string(task?.path().join("schedstat"))?;
        nanoseconds += stats.split(' ').next().context("schedstat is empty")?.parse::<u64>()?;
    }
    Ok(nanoseconds as f64 / 1e9)
}
