//! `cargo xtask`: the project's automation. It drives the built `redoubt` binary and links none of it.

mod dist;
mod workspace;

use clap::Parser;

#[derive(Parser)]
#[command(name = "cargo xtask", about = "Redoubt's automation")]
enum Task {
    /// Build a release archive in target/dist
    Dist,
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::Dist => dist::run(),
    }
}
