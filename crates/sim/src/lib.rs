//! Whole clusters in one thread, from a seed.
//!
//! The real `redoubt-cluster` state machines exchange real bus bytes over a simulated network that
//! delays, splits, repeats, cuts and resets. Replication runs on the real history and backlog. The
//! keyspace is a small model: see [`Machine`].
//! Set `SIM_LOG=1` to see what each node does.

mod chaos;
mod checks;
mod durable;
mod machine;
mod managed;
mod network;
mod replication;
pub mod sentinels;
mod world;

pub use chaos::{Faults, run_chaos};
pub use durable::{Variant, run_durable};
pub use machine::{Data, Machine};
pub use managed::run_managed;
pub use world::World;
