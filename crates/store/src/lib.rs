//! The keyspace, the data structures and snapshots.

pub mod collections;
pub mod hash;
mod value;

pub use value::{Value, ValueRef};
