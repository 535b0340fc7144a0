//! A node: the engine and the protocols, driven with sockets, files and timers.
//!
//! One thread owns the data and runs [`event_loop`]. Other threads only move bytes, encode, load, sync
//! and free.

mod background;
mod busy;
pub mod check;
mod client_eviction;
mod cluster;
mod commands;
mod container;
mod crash;
mod crowd;
mod durability;
mod event_loop;
mod footprint;
mod headroom;
mod log;
mod metrics;
mod moved;
mod net;
mod node;
mod oom_score;
mod persistence;
mod process;
pub mod reference;
mod replication;
mod replies;
mod requests;
mod sentinel;
mod settings;
mod shutdown;
mod stopwatch;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Context as _;
pub use commands::table as command_table;
use redoubt_engine::config::Config;
use redoubt_store::allocator::Counting;
use settings::{Invocation, Settings};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Runs a server with `redis-server`'s arguments, until it is shut down. `--sentinel` makes it a Sentinel.
pub fn run(arguments: Vec<OsString>) -> ExitCode {
    let outcome = match Invocation::parse(arguments) {
        Ok(Invocation::Print(text)) => {
            println!("{text}");
            Ok(())
        }
        Ok(Invocation::Serve(settings)) => serve(*settings),
        Err(error) => Err(error),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::fatal(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// Lets this process open as many files as the system allows it.
pub fn raise_file_limit() {
    process::make_room_for_clients(usize::MAX);
}

fn serve(mut settings: Settings) -> anyhow::Result<()> {
    redoubt_store::allocator::choose_data_thread();
    let config = &mut settings.config;
    process::allow_huge_pages(!config.disable_thp);
    config.dir = process::enter_directory(&config.dir)
        .with_context(|| format!("Cannot use dir {:?}", config.dir))?;
    log::start(config)?;
    moved::forget_former_peers(config)?;
    crash::set_wanted(config.crash_log_enabled);
    crash::report_faults();
    let _pid_file = process::settle(config)?;
    let mut server = event_loop::Server::start(settings)?;
    settings::warn_of_inert(&Config::default(), &server.cx.config);
    let outcome = server.run();
    // The kernel frees a large keyspace far sooner than its destructor would.
    std::mem::forget(server);
    outcome
}
