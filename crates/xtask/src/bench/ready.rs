//! How long a new cluster takes to be Ready.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Options, median, print_heading};
use crate::e2e;
use crate::peers::Local;

pub fn report(options: &Options, binary: &Path) -> Result<()> {
    let rounds = (0..options.rounds).map(|_| local(binary).map(|time| time.as_secs_f64()));
    let seconds = median(rounds.collect::<Result<_>>()?);
    print_heading(&["time to Ready, 3 shards with a replica each", "seconds"]);
    println!("| `redoubt local` | {seconds:.1} |");
    if options.lab {
        println!(
            "| the Kubernetes lab, one round | {:.1} |",
            e2e::time_to_ready("release")?.as_secs_f64()
        );
    }
    Ok(())
}

fn local(binary: &Path) -> Result<Duration> {
    let started = Instant::now();
    Local::start(binary, "{}")?.ready().map(|_| started.elapsed())
}
