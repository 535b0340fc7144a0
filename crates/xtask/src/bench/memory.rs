//! A fresh server's growth for each item stored, and its whole size, empty and full.

use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use super::chart::Chart;
use super::load::{Load, Template};
use super::{Cores, Options, print_heading};
use crate::peers::{Program, Server};

/// Time for a server to finish rehashing and give back its buffers.
const SETTLE: Duration = Duration::from_millis(1500);

const MIB: f64 = (1 << 20) as f64;

pub struct Row {
    pub name: &'static str,
    title: &'static str,
    request: &'static str,
    /// How many of `--keys` each item stands for.
    weight: u64,
    /// A command that counts the items.
    count: &'static [&'static str],
}

pub const ROWS: &[Row] = &[
    Row {
        name: "string",
        title: "16-byte string",
        request: "SET key:{n} {16}",
        weight: 1,
        count: &["DBSIZE"],
    },
    Row {
        name: "string-ttl",
        title: "64-byte string with a TTL",
        request: "SET key:{n} {64} EX 86400",
        weight: 1,
        count: &["DBSIZE"],
    },
    Row {
        name: "hash",
        title: "hash of ten 16-byte values",
        request: "HSET key:{n} field0 {16} field1 {16} field2 {16} field3 {16} field4 {16} \
                  field5 {16} field6 {16} field7 {16} field8 {16} field9 {16}",
        weight: 10,
        count: &["DBSIZE"],
    },
    Row {
        name: "zset",
        title: "member of one large sorted set",
        request: "ZADD zset {r} key:{n}",
        weight: 1,
        count: &["ZCARD", "zset"],
    },
    Row {
        name: "set",
        title: "member of one large set",
        request: "SADD set key:{n}",
        weight: 1,
        count: &["SCARD", "set"],
    },
];

pub fn report(
    options: &Options,
    racers: &[Program; 3],
    cores: &Cores,
    chart: &mut Chart,
) -> Result<()> {
    let rows = Vec::from_iter(ROWS.iter().filter(|row| options.wants("memory", row.name)));
    if rows.is_empty() {
        return Ok(());
    }
    let names = racers.each_ref().map(|racer| racer.name);
    let heading =
        |title| print_heading(&[&[title], &names[..], &["ratio to the better peer"]].concat());
    let mut sizes = Vec::new();
    for row in &rows {
        let [ours, redis, valkey] = racers.each_ref().map(|racer| {
            measure(cores.start(racer)?, row, options.keys / row.weight).context(racer.name)
        });
        sizes.push([ours?, redis?, valkey?]);
    }

    heading("bytes per item");
    let mut ratios = Vec::new();
    for (row, sizes) in rows.iter().zip(&sizes) {
        let ratio = print_row(row.title, sizes.map(|size| size.bytes_per_item), 0);
        chart.memory(row.title, ratio);
        ratios.push(ratio);
    }
    print_mean(&ratios);

    heading("resident MiB of the whole process");
    print_row("empty", sizes[0].map(|size| size.empty_mib), 1);
    let totals = rows.iter().zip(&sizes).map(|(row, sizes)| {
        let title = format!("{} × {}", options.keys / row.weight, row.title);
        print_row(&title, sizes.map(|size| size.full_mib), 1)
    });
    print_mean(&Vec::from_iter(totals));
    Ok(())
}

/// Returns the ratio.
fn print_row(title: &str, [ours, redis, valkey]: [f64; 3], places: usize) -> f64 {
    let ratio = ours / redis.min(valkey);
    println!("| {title} | {ours:.places$} | {redis:.places$} | {valkey:.places$} | {ratio:.2}× |");
    ratio
}

fn print_mean(ratios: &[f64]) {
    let mean = ratios.iter().product::<f64>().powf(1.0 / ratios.len() as f64);
    println!("| geometric mean of the shapes | | | | {mean:.2}× |");
}

#[derive(Clone, Copy)]
struct Size {
    bytes_per_item: f64,
    empty_mib: f64,
    full_mib: f64,
}

fn measure(server: Server, row: &Row, items: u64) -> Result<Size> {
    let (before, empty_mib) = (proportional_set_bytes(&server)?, resident_mib(&server)?);
    let mut load = Load::new(server)?;
    load.fill(&Template::new(row.request), items)?;
    let server = load.into_server();
    let count = server.connect()?.expect(row.count)?.to_string();
    ensure!(count == format!(":{items}"), "{items} items were stored, but the count is {count}");
    thread::sleep(SETTLE);
    let bytes_per_item = (proportional_set_bytes(&server)? - before) / items as f64;
    Ok(Size { bytes_per_item, empty_mib, full_mib: resident_mib(&server)? })
}

/// With the program's own pages, whoever else has them mapped.
pub fn resident_mib(server: &Server) -> Result<f64> {
    Ok(rollup_bytes(&server.proc("smaps_rollup"), "Rss:").context("smaps_rollup has no Rss")? / MIB)
}

fn rollup_bytes(path: &str, field: &str) -> Option<f64> {
    let rollup = fs::read_to_string(path).ok()?;
    let kib = rollup.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"))?;
    Some(kib.trim().parse::<f64>().ok()? * 1024.0)
}

/// With any forked child's.
pub fn proportional_set_bytes(server: &Server) -> Result<f64> {
    let read = |path: &str| rollup_bytes(path, "Pss:");
    let parent_line = format!("\nPPid:\t{}\n", server.pid());
    let processes =
        fs::read_dir("/proc")?.flatten().map(|entry| entry.path().display().to_string());
    let is_child = |path: &String| {
        fs::read_to_string(format!("{path}/status"))
            .is_ok_and(|status| status.contains(&parent_line))
    };
    let children =
        processes.filter(is_child).filter_map(|path| read(&format!("{path}/smaps_rollup")));
    Ok(read(&server.proc("smaps_rollup")).context("smaps_rollup has no Pss")?
        + children.sum::<f64>())
}
