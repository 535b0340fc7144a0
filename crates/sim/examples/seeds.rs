//! Runs many seeds: `cargo run --release -p redoubt-sim --example seeds FIRST LAST [managed]`.

use std::process::ExitCode;

use redoubt_sim::{Faults, run_chaos, run_managed};

fn main() -> ExitCode {
    let mut args: Vec<_> = std::env::args().skip(1).collect();
    let run = if args.pop_if(|last| last == "managed").is_some() { run_managed } else { run_chaos };
    let bounds: Result<Vec<u64>, _> = args.iter().map(|arg| arg.parse()).collect();
    let Ok(&[first, last]) = bounds.as_deref() else {
        eprintln!("usage: seeds FIRST LAST [managed]");
        return ExitCode::FAILURE;
    };
    let runs = (first..=last).flat_map(|seed| [(seed, Faults::Planned), (seed, Faults::All)]);
    let fails =
        |&(seed, faults): &(u64, Faults)| std::panic::catch_unwind(|| run(seed, faults)).is_err();
    let failed: Vec<_> = runs.filter(fails).collect();
    println!("{} runs failed: {failed:?}", failed.len());
    if failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
