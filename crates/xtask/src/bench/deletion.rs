//! How much memory a server gives back once most of its keys have been deleted.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use super::load::{Load, Template};
use super::memory::resident_mib;
use super::{Cores, Options, print_heading, workloads};
use crate::peers::{Program, Reply, Server};

/// The peers' allocator keeps a free page for ten seconds, and their defragmentation must come first.
const SETTLE: Duration = Duration::from_secs(30);

/// By default a peer lets the first 100 MB of waste lie, which is most of it here. Redoubt lets 4 MiB lie.
const DEFRAGMENT: [&str; 6] =
    ["CONFIG", "SET", "activedefrag", "yes", "active-defrag-ignore-bytes", "4mb"];

struct Trial {
    title: String,
    full_mib: f64,
    thinned: Server,
    fresh: Server,
}

pub fn report(options: &Options, racers: &[Program; 3], cores: &Cores) -> Result<()> {
    if !options.wants("memory", "deletion") {
        return Ok(());
    }
    let mut trials = Vec::new();
    for (index, racer) in racers.iter().enumerate() {
        trials.push(begin(racer, index > 0, cores, options.keys).context(racer.name)?);
    }
    thread::sleep(SETTLE);
    print_heading(&[
        "resident MiB, 64-byte strings",
        "all",
        "after deleting nine in ten",
        "a fresh load of the rest",
        "ratio",
    ]);
    for Trial { title, full_mib, thinned, fresh } in trials {
        let is_idle =
            title.ends_with("with `activedefrag`") && thinned.info("active_defrag_hits")? == "0";
        let note = if is_idle { ", which moved nothing" } else { "" };
        let (thinned, fresh) = (resident_mib(&thinned)?, resident_mib(&fresh)?);
        let ratio = thinned / fresh;
        println!("| {title}{note} | {full_mib:.0} | {thinned:.0} | {fresh:.0} | {ratio:.2}× |");
    }
    Ok(())
}

/// The keys that stay are spread evenly among those that go, which leaves no page empty.
fn begin(racer: &Program, is_peer: bool, cores: &Cores, keys: u64) -> Result<Trial> {
    let (thinned, set) = (cores.start(racer)?, Template::new(workloads::SET));
    let title = match is_peer.then(|| thinned.connect()?.call(&DEFRAGMENT)).transpose()? {
        None => racer.name.into(),
        Some(Reply::Text(b'+', _)) => format!("{} with `activedefrag`", racer.name),
        Some(refusal) => {
            eprintln!("{} gave {refusal}", racer.name);
            format!("{}, whose build refuses `activedefrag`", racer.name)
        }
    };
    let (mut thinned, mut fresh) = (Load::new(thinned)?, Load::new(cores.start(racer)?)?);
    thinned.fill(&set, keys)?;
    let full_mib = resident_mib(&thinned.server)?;
    thinned.fill_some(&Template::new("DEL key:{n}"), (0..keys).filter(|item| item % 10 > 0))?;
    fresh.fill_some(&set, (0..keys).step_by(10))?;
    Ok(Trial { title, full_mib, thinned: thinned.into_server(), fresh: fresh.into_server() })
}
