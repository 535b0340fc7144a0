//! The commands that need the server, and the whole command table.

mod acl;
mod config;
mod debug;
mod digest;
mod info;
mod memory;
mod migrate;

use std::sync::LazyLock;

pub use acl::read_file as read_acl_file;
pub use info::{Section, describe};
pub use migrate::MigrateTargets;
use redoubt_engine::command::CommandTable;

use crate::{cluster, persistence, replication, shutdown};

pub fn new_table() -> CommandTable {
    CommandTable::new(&[
        &acl::GROUP,
        &memory::GROUP,
        &cluster::commands::GROUP,
        &cluster::commands::admin::GROUP,
        &cluster::commands::slots::GROUP,
        &cluster::commands::topology::GROUP,
        &config::GROUP,
        &debug::GROUP,
        // After the group that declares DEBUG, to which it adds.
        &cluster::commands::debug::GROUP,
        &crate::durability::GROUP,
        &info::GROUP,
        &migrate::GROUP,
        &persistence::GROUP,
        &replication::GROUP,
        &shutdown::GROUP,
    ])
}

pub fn new_sentinel_table() -> CommandTable {
    use crate::sentinel::commands::{GROUP, INHERITED};
    CommandTable::of_chosen(
        &[&acl::GROUP, &info::GROUP, &shutdown::GROUP, &config::SENTINEL_GROUP, &GROUP],
        |group, command| group.name == GROUP.name || INHERITED.contains(&command.name),
    )
}

/// With no command renamed.
pub fn table() -> &'static CommandTable {
    static TABLE: LazyLock<CommandTable> = LazyLock::new(new_table);
    &TABLE
}
