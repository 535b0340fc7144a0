//! The speed of commands that only one of the peers has, beside that peer.

use anyhow::{Context, Result};

use super::load::{Load, Template};
use super::speed::{cpu_seconds, interleave, rate};
use super::workloads::SET;
use super::{Cores, Options, median, print_heading};
use crate::peers::Program;

const PIPELINE: usize = 16;
/// Places among the racers.
const REDIS: usize = 1;
const VALKEY: usize = 2;

/// Rows that share their data.
struct Group {
    peer: usize,
    /// How many of `--keys` each item stands for.
    weight: u64,
    /// Each is sent once for each item beforehand.
    fills: &'static [&'static str],
    /// Titles and requests.
    rows: &'static [(&'static str, &'static str)],
}

/// An array's index has a 1 in front, because it may not begin with a zero.
const GROUPS: &[Group] = &[
    Group {
        peer: REDIS,
        weight: 1,
        fills: &[SET],
        rows: &[
            ("SET IFEQ", "SET key:{n} {64} IFEQ {64}"),
            ("SET IFDNE", "SET key:{n} {64} IFDNE 0123456789abcdef"),
            ("DIGEST", "DIGEST key:{n}"),
            ("DELEX that keeps its key", "DELEX key:{n} IFNE {64}"),
        ],
    },
    Group {
        peer: REDIS,
        weight: 1,
        fills: &["INCREX key:{n} EX 9000"],
        rows: &[("INCREX with a bound and an expiry", "INCREX key:{n} UBOUND 900000 EX 9000 ENX")],
    },
    Group {
        peer: REDIS,
        weight: 1,
        fills: &[
            "ARSET array 1{n} {16}",
            "ARSET numbers 1{n} 1{r}",
            "ARSET prices 1{n} 1{r}.37",
            "ARSET array 10000000050 needle",
        ],
        rows: &[
            ("ARGET", "ARGET array 1{n}"),
            ("ARGETRANGE of 100", "ARGETRANGE array 10000000000 10000000099"),
            ("ARSCAN of 100", "ARSCAN array 1{n} 19999999999 LIMIT 100"),
            ("ARGREP over 100", "ARGREP array 10000000000 10000000099 MATCH needle"),
            ("AROP SUM of 100 integers", "AROP numbers 10000000000 10000000099 SUM"),
            ("AROP SUM of 100 decimals", "AROP prices 10000000000 10000000099 SUM"),
            ("ARSET", "ARSET array 1{n} {16}"),
            ("ARRING", "ARRING ring 1000 {16}"),
            ("ARINSERT", "ARINSERT log {16}"),
        ],
    },
    Group {
        peer: REDIS,
        weight: 10,
        fills: &[
            "XADD key:{n} 1-1 field {16}",
            "XGROUP CREATE key:{n} group 0",
            "XREADGROUP GROUP group reader STREAMS key:{n} >",
        ],
        rows: &[
            ("XNACK", "XNACK key:{n} group FAIL IDS 1 1-1"),
            ("XREADGROUP CLAIM", "XREADGROUP GROUP group reader CLAIM 0 STREAMS key:{n} >"),
            ("XADD IDMP", "XADD stream MAXLEN ~ 1000000 IDMP producer {r} * field {64}"),
            ("XADD IDMPAUTO", "XADD stream MAXLEN ~ 1000000 IDMPAUTO producer * field {r}"),
        ],
    },
    Group {
        peer: REDIS,
        weight: 10,
        fills: &["ZADD key:{n} [{r} m{r}]x10"],
        rows: &[("ZUNION AGGREGATE COUNT of 20", "ZUNION 2 key:{n} key:{k} AGGREGATE COUNT")],
    },
    Group {
        peer: VALKEY,
        weight: 10,
        fills: &["HSET key:{n} field {16} [f{r} {16}]x9"],
        rows: &[("HSETEX XX", "HSETEX key:{n} XX EX 9000 FIELDS 1 field {16}")],
    },
];

pub fn report(options: &Options, racers: &[Program; 3], cores: &Cores) -> Result<()> {
    // Another build of Redoubt may have none of these.
    if !options.wants("recent", "recent") || options.against.is_some() {
        return Ok(());
    }
    let title = "thousand requests per server CPU second, pipeline of 16";
    print_heading(&[title, "Redoubt", "the peer", "which", "ratio"]);
    for group in GROUPS {
        let (items, peer) = (options.keys / group.weight, &racers[group.peer]);
        let stage = |program: &Program| -> Result<Load> {
            let mut load = Load::new(cores.start(program)?)?;
            group.fills.iter().try_for_each(|fill| load.fill(&Template::new(fill), items))?;
            Ok(load)
        };
        let mut loads = [stage(&racers[0])?, stage(peer)?];
        for (title, request) in group.rows {
            let request = Template::new(request);
            let rates = interleave(options, &mut loads, |load| {
                rate(options, load, &request, items, PIPELINE, cpu_seconds)
            })
            .context(*title)?;
            let [ours, theirs] = [0, 1].map(|index| median(rates[index].clone()));
            let ratio = ours / theirs;
            println!("| {title} | {ours:.0} | {theirs:.0} | {} | {ratio:.2}× |", peer.name);
        }
    }
    Ok(())
}
