//! The commands that need the server, and the whole command table.

mod config;
mod debug;
mod digest;
mod info;

use std::sync::LazyLock;

pub use info::Section;
use redoubt_engine::command::CommandTable;

use crate::{persistence, replication, shutdown};

pub fn table() -> &'static CommandTable {
    static TABLE: LazyLock<&CommandTable> = LazyLock::new(|| {
        CommandTable::build(&[
            &config::GROUP,
            &debug::GROUP,
            &info::GROUP,
            &persistence::GROUP,
            &replication::GROUP,
            &shutdown::GROUP,
        ])
    });
    &TABLE
}
