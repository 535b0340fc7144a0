//! The keyspace, the data structures and snapshots.

pub mod allocator;
pub mod collections;
mod compaction;
pub mod hash;
mod keyspace;
mod prefetch;
mod slot;
mod value;

pub use compaction::Compaction;
pub use keyspace::{
    Batch, CURSOR_SLOT_SHIFT, Database, Entry, Garbage, Key, Keyspace, MAX_SNAPSHOTS, Previous,
    Record, SnapshotId, SnapshotMemory, SnapshotScope, SnapshotStep,
};
pub use slot::{SLOT_COUNT, slot_of};
pub use value::{Value, ValueRef};

/// Milliseconds since the Unix epoch.
pub type UnixMillis = i64;
