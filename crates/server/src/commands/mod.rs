//! The commands that need the server, and the whole command table.

mod config;
mod debug;
mod digest;
mod info;
mod migrate;

use std::sync::LazyLock;

pub use info::Section;
pub use migrate::MigrateTargets;
use redoubt_engine::command::CommandTable;

use crate::{cluster, persistence, replication, shutdown};

pub fn table() -> &'static CommandTable {
    static TABLE: LazyLock<&CommandTable> = LazyLock::new(|| {
        CommandTable::build(&[
            &cluster::commands::GROUP,
            &cluster::commands::slots::GROUP,
            &cluster::commands::topology::GROUP,
            &config::GROUP,
            &debug::GROUP,
            // After the group that declares DEBUG, to which it adds.
            &cluster::commands::admin::GROUP,
            &info::GROUP,
            &migrate::GROUP,
            &persistence::GROUP,
            &replication::GROUP,
            &shutdown::GROUP,
        ])
    });
    &TABLE
}
