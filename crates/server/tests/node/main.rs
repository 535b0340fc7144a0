//! Servers outside a cluster, as real processes.

mod access;
mod check;
mod configuration;
mod durability;
mod forgetting;
mod hand_overs;
mod io_threads;
mod memory;
mod persistence;
mod protocol;
mod replication;
mod scripts;
mod sentinel;
#[path = "../support/mod.rs"]
mod support;
mod tls;
