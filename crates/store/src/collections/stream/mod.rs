//! A stream: entries in order of id, and the consumer groups that read them.

mod entries;
mod group;
mod producers;
mod progress;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::{Deref, DerefMut, Range, RangeInclusive};

use triomphe::Arc;

use super::probe_step::ProbeStep;
use crate::prefetch::prefetch_span;

use super::sequence::Sequence;
pub use entries::{Entries, Entry};
pub use group::{Consumer, Delivery, Group};
pub use producers::{Producers, Window};
pub use progress::Log;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    pub const MIN: StreamId = StreamId { ms: 0, seq: 0 };
    pub const MAX: StreamId = StreamId { ms: u64::MAX, seq: u64::MAX };

    pub fn successor(self) -> Option<StreamId> {
        u128::from(self).checked_add(1).map(StreamId::from)
    }

    pub fn predecessor(self) -> Option<StreamId> {
        u128::from(self).checked_sub(1).map(StreamId::from)
    }
}

impl From<u128> for StreamId {
    fn from(bits: u128) -> Self {
        StreamId { ms: (bits >> 64) as u64, seq: bits as u64 }
    }
}

impl From<StreamId> for u128 {
    fn from(id: StreamId) -> Self {
        u128::from(id.ms) << 64 | u128::from(id.seq)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}", self.ms, self.seq)
    }
}

/// The ranks of the items whose ids are in `ids`, in a sequence sorted by id.
fn ranks<M: Copy>(
    sequence: &Sequence<M>,
    id_of: impl Fn(M) -> StreamId,
    ids: RangeInclusive<StreamId>,
) -> Range<usize> {
    let start = sequence.partition_point(|mark| id_of(mark).cmp(ids.start()), |_| false);
    start..sequence.partition_point(|mark| id_of(mark).cmp(ids.end()), |_| true).max(start)
}

/// Shares its `State` with its clones until one of them is written.
#[derive(Clone, Debug, Default)]
pub struct Stream(Arc<State>);

#[derive(Clone, Debug, Default)]
pub struct State {
    pub entries: Entries,
    pub groups: BTreeMap<Vec<u8>, Group>,
    /// No entry's id is greater, and the next one's will be.
    pub last_id: StreamId,
    /// The greatest id removed other than by trimming.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
    pub producers: Producers,
}

impl Deref for Stream {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}

impl DerefMut for Stream {
    fn deref_mut(&mut self) -> &mut State {
        Arc::make_mut(&mut self.0)
    }
}

impl Stream {
    /// Loads the way to one group's pending entries.
    #[inline]
    pub(super) fn probe(&self, group: Option<&[u8]>, step: ProbeStep) {
        match step {
            ProbeStep::Root => prefetch_span(Arc::as_ptr(&self.0).cast(), size_of::<State>()),
            ProbeStep::Header => {
                self.entries.prefetch_root();
                if let Some((name, first)) = self.groups.first_key_value() {
                    prefetch_span(name.as_ptr(), 1);
                    prefetch_span(std::ptr::from_ref(first).cast(), size_of::<Group>());
                }
            }
            ProbeStep::Record => {
                group.and_then(|name| self.groups.get(name)).into_iter().for_each(Group::prefetch);
            }
            ProbeStep::Leaves => {}
        }
    }
}

impl State {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Removes an entry, and returns whether it was there.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let ranks = self.entries.ranks(id..=id);
        if ranks.is_empty() {
            return false;
        }
        self.entries.remove(ranks);
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Whether some group has yet to be given this entry, or to acknowledge it.
    pub fn is_needed(&self, id: StreamId) -> bool {
        self.groups
            .values()
            .any(|group| id > group.last_delivered_id || group.delivery(id).is_some())
    }

    pub fn has_released_entries(&self) -> bool {
        self.groups.values().any(|group| group.released_len() > 0)
    }

    pub fn encoding(&self) -> &'static str {
        "stream"
    }

    pub fn memory_bytes(&self) -> usize {
        let groups = self.groups.iter().map(|(name, group)| name.len() + group.memory_bytes());
        size_of::<State>()
            + self.entries.memory_bytes()
            + groups.sum::<usize>()
            + self.producers.memory_bytes()
    }
}
