//! Runs many seeds: `cargo run --release -p redoubt-sim --example seeds FIRST LAST`.

use std::process::ExitCode;

use redoubt_sim::{Faults, run_chaos};

fn main() -> ExitCode {
    let bounds: Result<Vec<u64>, _> = std::env::args().skip(1).map(|arg| arg.parse()).collect();
    let Ok(&[first, last]) = bounds.as_deref() else {
        eprintln!("usage: seeds FIRST LAST");
        return ExitCode::FAILURE;
    };
    let runs = (first..=last).flat_map(|seed| [(seed, Faults::Planned), (seed, Faults::All)]);
    let fails = |&(seed, faults): &(u64, Faults)| {
        std::panic::catch_unwind(|| run_chaos(seed, faults)).is_err()
    };
    let failed: Vec<_> = runs.filter(fails).collect();
    println!("{} runs failed: {failed:?}", failed.len());
    if failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
