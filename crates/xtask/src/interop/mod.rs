//! `cargo xtask interop`: data moves in from Redis and Valkey, and back out, whole.

pub mod contents;
mod files;
mod replication;
mod sentinels;

use std::path::PathBuf;

use anyhow::Result;

use crate::peers::Program;
use crate::report::Report;
use crate::workspace;

#[derive(clap::Args)]
pub struct Options {
    /// Check the RDB files in this folder, instead of replication
    #[arg(long, value_name = "FOLDER")]
    rdb_files: Option<PathBuf>,
    /// Check Sentinels beside Redis's, instead of replication
    #[arg(long, conflicts_with = "rdb_files")]
    sentinels: bool,
    /// The seed of the random writes that are replicated
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Test this binary instead of building one
    #[arg(long)]
    binary: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let redoubt = Program::redoubt(&workspace::binary_to_test(options.binary.as_deref(), "dev")?);
    let mut report = Report::default();
    if let Some(folder) = &options.rdb_files {
        for file in files::list(folder)? {
            report.add(&file.display().to_string(), files::check(&redoubt, &file));
        }
        return report.finish();
    }
    if options.sentinels {
        let (ours, redis) = (&redoubt, &Program::redis()?);
        for (server, group) in [
            (redis, [ours, ours, ours]),
            (ours, [redis, redis, redis]),
            (ours, [ours, redis, redis]),
            (redis, [ours, ours, redis]),
        ] {
            let name = format!("{} under {}", server.name, group.map(|one| one.name).join(", "));
            report.add(&name, sentinels::check(server, group));
        }
        return report.finish();
    }
    for peer in [Program::debian_redis()?, Program::redis()?, Program::valkey()?] {
        for (primary, replica) in [(&peer, &redoubt), (&redoubt, &peer)] {
            let name = format!("{} follows {}", replica.name, primary.name);
            report.add(&name, replication::check(primary, replica, options.seed));
        }
    }
    report.finish()
}
