//! The built program, run as a user runs it.

mod access;
mod bad_input;
mod cli;
mod command_line;
mod durability;
mod harness;
mod local;
mod sentinel_mode;
mod writer;
