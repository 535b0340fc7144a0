//! `cargo xtask transfer`: backups in a real S3 server, and imports from Redis and Valkey.

mod backups;
mod imports;

use std::path::PathBuf;

use anyhow::Result;

use crate::peers::Program;
use crate::report::Report;
use crate::workspace;

#[derive(clap::Args)]
pub struct Options {
    /// Leave out the checks that need the S3 server, which takes minutes to build
    #[arg(long)]
    no_s3: bool,
    /// The seed of the random writes that are imported
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Test this binary instead of building one
    #[arg(long)]
    binary: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let binary = workspace::binary_to_test(options.binary.as_deref(), "dev")?;
    let mut report = Report::default();
    for peer in [Program::redis()?, Program::valkey()?] {
        for (shape, is_sharded) in [("cluster", true), ("server", false)] {
            let outcome = imports::check(&binary, &peer, is_sharded, options.seed);
            report.add(&format!("a {} {shape} is imported", peer.name), outcome);
        }
    }
    report
        .add("a backup's files load in Redis", backups::files_load_in_redis(&binary, options.seed));
    if !options.no_s3 {
        report.add("S3's refusals", backups::refusals(&binary));
        report.add("S3's outages, parts and pages", backups::outages(&binary));
    }
    report.finish()
}
