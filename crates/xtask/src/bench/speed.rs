//! Requests per second of the server's CPU, because the load generator can be the slower side.

use std::fs;

use anyhow::{Context, Result};

use super::chart::Chart;
use super::load::{Load, Template};
use super::workloads::{ROWS, Row};
use super::{Cores, Options, median, print_heading};
use crate::peers::{Program, Server};

pub fn report(
    options: &Options,
    racers: &[Program; 3],
    cores: &Cores,
    chart: &mut Chart,
) -> Result<()> {
    let rows: Vec<&Row> = ROWS.iter().filter(|row| options.wants("speed", row.name)).collect();
    if rows.is_empty() {
        return Ok(());
    }
    let floor = Program::new("floor", &std::env::current_exe()?, &["bench", "--floor"]);
    let mut columns = vec!["thousand requests per server CPU second", "pipeline"];
    columns.extend(racers.iter().chain([&floor]).map(|program| program.name));
    columns.extend(["ratio to the better peer (range over rounds)", "share of the floor"]);
    print_heading(&columns);
    for rows in rows.chunk_by(|a, b| a.data == b.data) {
        let data = rows[0].data;
        let programs = racers.iter().chain(data.has_floor().then_some(&floor));
        let (mut loads, _replicas): (Vec<_>, Vec<_>) = programs
            .map(|program| data.stage(program, cores, options.keys).context(program.name))
            .collect::<Result<_>>()?;
        for row in rows {
            let (request, items) = (Template::new(row.request), options.keys / data.weight);
            let rates = interleave(options, &mut loads, |load| {
                rate(options, load, &request, items, row.pipeline, cpu_seconds)
            })?;
            chart.speed(row.title, row.pipeline, print_row(row, &rates));
        }
    }
    Ok(())
}

/// Each racer's figure in each round.
pub fn interleave<T>(
    options: &Options,
    racers: &mut [T],
    mut measure: impl FnMut(&mut T) -> Result<f64>,
) -> Result<Vec<Vec<f64>>> {
    let mut figures = vec![Vec::new(); racers.len()];
    for round in 0..usize::from(options.rounds) {
        // Each round starts with another server, so that none always follows the same one.
        for turn in 0..racers.len() {
            let index = (turn + round) % racers.len();
            figures[index].push(measure(&mut racers[index])?);
        }
    }
    Ok(figures)
}

/// Thousands of requests for each second that `clock` counts.
pub fn rate(
    options: &Options,
    load: &mut Load,
    request: &Template,
    items: u64,
    pipeline: usize,
    clock: fn(&Server) -> Result<f64>,
) -> Result<f64> {
    // The others have had the caches since this server's last turn.
    load.race(request, items, pipeline, options.round() / 10)?;
    let before = clock(&load.server)?;
    let answered = load.race(request, items, pipeline, options.round())?;
    Ok(answered as f64 / (clock(&load.server)? - before) / 1000.0)
}

/// Returns the ratio to the better peer.
fn print_row(row: &Row, rates: &[Vec<f64>]) -> f64 {
    let [ours, redis, valkey] = [0, 1, 2].map(|index| median(rates[index].clone()));
    let better = &rates[if redis > valkey { 1 } else { 2 }];
    let ratios = rates[0].iter().zip(better).map(|(ours, peer)| ours / peer);
    let (low, high) = (ratios.clone().fold(f64::MAX, f64::min), ratios.fold(0.0, f64::max));
    let (floor, share) = rates.get(3).cloned().map(median).map_or_else(Default::default, |floor| {
        (format!("{floor:.0}"), format!("{:.0}%", ours / floor * 100.0))
    });
    let (Row { title, pipeline, .. }, ratio) = (row, ours / redis.max(valkey));
    println!(
        "| {title} | {pipeline} | {ours:.0} | {redis:.0} | {valkey:.0} | {floor} \
         | {ratio:.2}× ({low:.2}–{high:.2}) | {share} |"
    );
    ratio
}

/// Time on a CPU, summed over the server's threads.
pub fn cpu_seconds(server: &Server) -> Result<f64> {
    let tasks = fs::read_dir(server.proc("task"))?;
    tasks.map(|task| scheduled_seconds(&fs::read_to_string(task?.path().join("schedstat"))?)).sum()
}

/// Likewise for its first thread alone, which runs the commands.
pub fn data_thread_seconds(server: &Server) -> Result<f64> {
    scheduled_seconds(&fs::read_to_string(server.proc("schedstat"))?)
}

fn scheduled_seconds(stats: &str) -> Result<f64> {
    Ok(stats.split(' ').next().context("schedstat is empty")?.parse::<u64>()? as f64 / 1e9)
}
