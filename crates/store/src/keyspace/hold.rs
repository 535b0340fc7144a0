//! The count of memory that only snapshots keep alive.
//!
//! A batch may be freed on any thread, long after it left the keyspace. So each carries its part of
//! the count, and gives that back when it is dropped.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SnapshotMemory {
    /// With the walk's own copies, of which there are few at a time.
    pub total_bytes: usize,
    /// The part that writes have replaced or removed. It grows while a snapshot is not read.
    pub old_value_bytes: usize,
}

#[derive(Default)]
pub(super) struct Tally {
    total_bytes: AtomicUsize,
    old_value_bytes: AtomicUsize,
}

impl Tally {
    #[inline]
    pub fn read(&self) -> SnapshotMemory {
        SnapshotMemory {
            total_bytes: self.total_bytes.load(Relaxed),
            old_value_bytes: self.old_value_bytes.load(Relaxed),
        }
    }
}

pub(super) struct Hold {
    tally: Arc<Tally>,
    own: SnapshotMemory,
}

impl Hold {
    pub fn new(tally: &Arc<Tally>) -> Hold {
        Hold { tally: tally.clone(), own: SnapshotMemory::default() }
    }

    /// An empty one on the same tally.
    pub fn sibling(&self) -> Hold {
        Hold::new(&self.tally)
    }

    pub fn old_value_bytes(&self) -> usize {
        self.own.old_value_bytes
    }

    #[inline]
    pub fn add_copies(&mut self, bytes: usize) {
        if bytes > 0 {
            self.own.total_bytes += bytes;
            self.tally.total_bytes.fetch_add(bytes, Relaxed);
        }
    }

    #[inline]
    pub fn add_old_values(&mut self, bytes: usize) {
        if bytes > 0 {
            self.add_copies(bytes);
            self.own.old_value_bytes += bytes;
            self.tally.old_value_bytes.fetch_add(bytes, Relaxed);
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.tally.total_bytes.fetch_sub(self.own.total_bytes, Relaxed);
        self.tally.old_value_bytes.fetch_sub(self.own.old_value_bytes, Relaxed);
    }
}
