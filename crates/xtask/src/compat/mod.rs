//! `cargo xtask compat`: Redis's own test suite against Redoubt, a file at a time.

mod harness;
mod skips;
mod suite;

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use crate::{peers, workspace};
use harness::{Outcome, Run};
use skips::Skips;
use suite::Suite;

/// `skips.txt`, or `steady.txt`: the files in which every other test passes, run after run. The slowest come
/// first, so that none is left to run alone at the end.
fn read_list(name: &str) -> Result<String> {
    Ok(fs::read_to_string(workspace::root().join("crates/xtask/src/compat").join(name))?)
}

#[derive(clap::Args)]
pub struct Options {
    /// Files or folders of the suite, such as `unit/type/list`, `cluster` or `sentinel` [default: unit and integration]
    files: Vec<String>,
    /// Run only the files that are known to pass, as CI does
    #[arg(long, conflicts_with = "files")]
    steady: bool,
    /// Leave out the column for the installed Redis 7.0, whose results are otherwise run once and kept
    #[arg(long)]
    no_peer: bool,
    /// How many files run at once
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: u16,
    /// Give up on a file when one of its tests takes this long
    #[arg(long, default_value_t = 120)]
    timeout_seconds: u64,
    /// Test this binary instead of building one
    #[arg(long)]
    binary: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let (suite, skip_list) = (Suite::fetch()?, read_list("skips.txt")?);
    let skips = Skips::parse(&skip_list)?;
    let steady: Vec<String> = read_list("steady.txt")?.lines().map(str::to_owned).collect();
    let files = suite.files(if options.steady { &steady } else { &options.files })?;
    let binary = workspace::binary_to_test(options.binary.as_deref(), "release")?;
    let run = |name, server: &Path, skips: &Skips, reuse| {
        let run = Run::new(&suite, name, server, options.timeout_seconds)?;
        in_parallel(&files, options.jobs, |file| run.file(file, &skips.of(file), reuse))
    };
    let ours = run("redoubt", &binary, &skips, false)?;
    let peers = match options.no_peer || options.steady {
        true => Vec::new(),
        false => run("redis", &peers::installed("redis-server")?, &Skips::default(), true)?,
    };

    println!("| file | passed | failed | skipped | Redis passes |\n|---|---|---|---|---|");
    let print_row = |name: &str, ours: &[Outcome], peers: Option<&[Outcome]>| {
        let sum = |count: fn(&Outcome) -> usize| ours.iter().map(count).sum::<usize>();
        let (passed, failed) = (sum(|o| o.passed), sum(|o| o.failures.len()));
        let peer = peers.map(|peers| peers.iter().map(|o| o.passed).sum::<usize>().to_string());
        let peer = peer.unwrap_or_default();
        println!("| {name} | {passed} | {failed} | {} | {peer} |", sum(|o| o.skipped));
    };
    for (index, file) in files.iter().enumerate() {
        print_row(file, &ours[index..=index], peers.get(index..=index));
    }
    print_row("all", &ours, peers.get(..files.len()));

    let failed: Vec<_> = ours.iter().filter(|outcome| !outcome.failures.is_empty()).collect();
    for outcome in &failed {
        eprintln!("\n{}:\n  {}", outcome.log.display(), outcome.failures.join("\n  "));
    }
    ensure!(failed.is_empty(), "{} of {} files have failures", failed.len(), files.len());
    Ok(())
}

/// Results are in the order of `files`.
fn in_parallel(
    files: &[String],
    jobs: u16,
    run: impl Fn(&str) -> Result<Outcome> + Sync,
) -> Result<Vec<Outcome>> {
    let mut outcomes: Vec<Option<Result<Outcome>>> = files.iter().map(|_| None).collect();
    let queue = Mutex::new(files.iter().zip(&mut outcomes));
    let next = || queue.lock().ok()?.next();
    thread::scope(|scope| {
        for _ in 0..jobs {
            scope.spawn(|| {
                while let Some((file, outcome)) = next() {
                    *outcome = Some(run(file));
                }
            });
        }
    });
    outcomes.into_iter().map(|outcome| outcome.context("a file was not run")?).collect()
}
