//! Servers outside a cluster, as real processes.

mod configuration;
mod persistence;
mod protocol;
mod replication;
#[path = "../support/mod.rs"]
mod support;
