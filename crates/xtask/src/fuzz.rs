//! `cargo xtask fuzz`: the targets of `crates/fuzz` under libFuzzer, on stable Rust.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::report::Report;
use crate::workspace;

const TARGETS: [&str; 9] =
    ["resp", "config", "aof", "manifest", "rdb", "restore", "commands", "bus", "nodes-conf"];

/// The coverage that guides libFuzzer, and the checks that turn a silent fault into a panic.
const RUST_FLAGS: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=3 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares -Copt-level=1 -Cdebug-assertions -Coverflow-checks";

/// A slow input or a large allocation is a find too.
const LIMITS: [&str; 3] = ["-max_len=1000", "-timeout=10", "-malloc_limit_mb=256"];

#[derive(clap::Args)]
pub struct Options {
    /// The targets to run [default: all]
    #[arg(value_parser = TARGETS)]
    targets: Vec<String>,
    /// How long each target runs
    #[arg(long, default_value_t = 60)]
    seconds: u32,
}

fn build() -> Result<PathBuf> {
    // Naming the platform keeps the flags away from build scripts.
    let host = workspace::output(Command::new("rustc").args(["--print", "host-tuple"]))?;
    let (host, folder) = (host.trim(), workspace::target_dir().join("fuzz"));
    let mut cargo = workspace::cargo();
    cargo.args(["build", "--package", "redoubt-fuzz", "--features", "libfuzzer", "--target", host]);
    workspace::run(cargo.arg("--target-dir").arg(&folder).env("RUSTFLAGS", RUST_FLAGS))?;
    Ok(folder.join(host).join("debug/fuzzer"))
}

pub fn run(options: &Options) -> Result<()> {
    let (fuzzer, mut report) = (build()?, Report::default());
    let is_chosen = |name: &&str| options.targets.iter().any(|target| target == name);
    for name in TARGETS.into_iter().filter(|name| options.targets.is_empty() || is_chosen(name)) {
        let folder = workspace::target_dir().join("fuzz").join(name);
        fs::create_dir_all(folder.join("corpus"))?;
        let mut command = Command::new(&fuzzer);
        command.current_dir(&folder).env("FUZZ_TARGET", name).env("FUZZ_CORPUS", "corpus");
        command.args(LIMITS).arg(format!("-max_total_time={}", options.seconds)).arg("corpus");
        report.add(name, fuzz(&mut command));
    }
    report.finish()
}

fn fuzz(command: &mut Command) -> Result<String> {
    let done = command.output()?;
    let log = String::from_utf8_lossy(&done.stderr);
    let after_progress = log.rsplit("\n#").next().unwrap_or_default();
    let folder = command.get_current_dir().unwrap_or(".".as_ref()).display();
    ensure!(done.status.success(), "the input is kept in {folder}\n{after_progress}");
    Ok(log.lines().last().unwrap_or_default().into())
}
