//! Growth of a fresh server's proportional set size, for each item stored.

use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use super::chart::Chart;
use super::load::{Load, Template};
use super::{Cores, Options, print_heading};
use crate::peers::{Program, Server};

/// Time for a server to finish rehashing and give back its buffers.
const SETTLE: Duration = Duration::from_millis(1500);

const SETTLE_AFTER_DELETION: Duration = Duration::from_secs(5);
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
    let rows = ROWS.iter().filter(|row| options.wants("memory", row.name));
    for (index, row) in rows.enumerate() {
        if index == 0 {
            let [ours, redis, valkey] = racers.each_ref().map(|racer| racer.name);
            print_heading(&["bytes per item", ours, redis, valkey, "ratio to the better peer"]);
        }
        let [ours, redis, valkey] = racers.each_ref().map(|racer| {
            bytes_per_item(cores.start(racer)?, row, options.keys / row.weight).context(racer.name)
        });
        let (title, ours, redis, valkey) = (row.title, ours?, redis?, valkey?);
        let ratio = ours / redis.min(valkey);
        println!("| {title} | {ours:.0} | {redis:.0} | {valkey:.0} | {ratio:.2}× |");
        chart.memory(title, ratio);
    }
    if options.wants("memory", "deletion") {
        let title = "resident MiB, 64-byte strings";
        print_heading(&[
            title,
            "all",
            "after deleting nine in ten",
            "a fresh load of the rest",
            "ratio",
        ]);
        for racer in racers {
            let [full, thinned, fresh] =
                deletion_bytes(racer, cores, options.keys)?.map(|bytes| bytes / MIB);
            let ratio = thinned / fresh;
            println!("| {} | {full:.0} | {thinned:.0} | {fresh:.0} | {ratio:.2}× |", racer.name);
        }
    }
    Ok(())
}

/// The keys that stay are spread evenly among those that go, which leaves no page empty.
fn deletion_bytes(racer: &Program, cores: &Cores, keys: u64) -> Result<[f64; 3]> {
    let set = Template::new(super::workloads::SET);
    let (mut thinned, mut fresh) =
        (Load::new(cores.start(racer)?)?, Load::new(cores.start(racer)?)?);
    thinned.fill(&set, keys)?;
    let full = proportional_set_bytes(&thinned.server)?;
    thinned.fill_some(&Template::new("DEL key:{n}"), (0..keys).filter(|item| item % 10 > 0))?;
    fresh.fill_some(&set, (0..keys).step_by(10))?;
    let servers = [thinned.into_server(), fresh.into_server()];
    thread::sleep(SETTLE_AFTER_DELETION);
    Ok([full, proportional_set_bytes(&servers[0])?, proportional_set_bytes(&servers[1])?])
}

fn bytes_per_item(server: Server, row: &Row, items: u64) -> Result<f64> {
    let before = proportional_set_bytes(&server)?;
    let mut load = Load::new(server)?;
    load.fill(&Template::new(row.request), items)?;
    let server = load.into_server();
    let count = server.connect()?.expect(row.count)?.to_string();
    ensure!(count == format!(":{items}"), "{items} items were stored, but the count is {count}");
    thread::sleep(SETTLE);
    Ok((proportional_set_bytes(&server)? - before) / items as f64)
}

/// With any forked child's.
pub fn proportional_set_bytes(server: &Server) -> Result<f64> {
    let read = |path: &str| {
        let rollup = fs::read_to_string(path).ok()?;
        let kib = rollup.lines().find_map(|line| line.strip_prefix("Pss:")?.strip_suffix("kB"))?;
        Some(kib.trim().parse::<f64>().ok()? * 1024.0)
    };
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
