//! The keyspace, the data structures and snapshots.

pub mod allocator;
pub mod collections;
mod compaction;
pub mod hash;
mod keyspace;
mod pages;
mod prefetch;
mod slot;
mod value;

pub use compaction::Compaction;
pub use keyspace::{
    Batch, CURSOR_SLOT_SHIFT, Database, Entry, Garbage, Key, Keyspace, MAX_SNAPSHOTS, Previous,
    Record, SnapshotId, SnapshotMemory, SnapshotScope, SnapshotStep,
};
pub use prefetch::prefetch;
pub use redoubt_resp::UnixMillis;
pub use slot::{SLOT_COUNT, slot_of};
pub use value::{Value, ValueRef};
