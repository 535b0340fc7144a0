//! Checks many histories with `durability replicated`: `cargo run --release -p redoubt-sim --example durable FIRST LAST`.

use std::process::ExitCode;

use redoubt_sim::{Variant, run_durable};

fn main() -> ExitCode {
    let bounds: Result<Vec<u64>, _> = std::env::args().skip(1).map(|arg| arg.parse()).collect();
    let Ok(&[first, last]) = bounds.as_deref() else {
        eprintln!("usage: durable FIRST LAST");
        return ExitCode::FAILURE;
    };
    let run = |seed| {
        run_durable(seed, Variant::Sound).inspect_err(|found| eprintln!("seed {seed}: {found}"))
    };
    let failed = Vec::from_iter(
        (first..=last)
            .filter(|seed| !matches!(std::panic::catch_unwind(|| run(*seed)), Ok(Ok(())))),
    );
    println!("{} runs failed: {failed:?}", failed.len());
    if failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
