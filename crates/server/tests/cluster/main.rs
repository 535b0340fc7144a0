//! Clusters of real processes.

mod failover;
mod harness;
mod membership;
mod migration;
mod routing;
#[path = "../support/mod.rs"]
mod support;
mod tls;
