//! The built program, run as a user runs it.

mod access;
mod backups;
mod bad_input;
mod cli;
mod command_line;
mod copies;
mod durability;
mod following;
mod harness;
mod import;
mod lease;
mod local;
mod proxy;
mod sentinel_mode;
mod status;
mod wire;
mod writer;
