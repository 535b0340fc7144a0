//! A consumer group, and the entries that it has delivered but not had acknowledged.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use super::{StreamId, ranks};
use crate::collections::sequence::Sequence;

/// In a stamp, it marks a time. A stamp without it is a released entry's place in line.
const DELIVERED: u64 = 1 << 63;

/// Each pending id is in the list of the one consumer that `pending` names, unless it has been released.
#[derive(Clone, Debug, Default)]
pub struct Group {
    pub last_delivered_id: StreamId,
    /// How many of the stream's entries the group has passed, if that is known.
    pub entries_read: Option<u64>,
    pending: Sequence<Pending>,
    consumers: BTreeMap<Vec<u8>, Consumer>,
    /// The stamp and id of every pending entry, in the order in which they are claimed. It is kept only once it has been
    /// needed, which most groups never do.
    line: Option<Sequence<(u64, StreamId)>>,
    releases: u64,
}

#[derive(Clone, Copy, Debug)]
struct Pending {
    id: StreamId,
    stamp: u64,
    count: u64,
}

/// A pending entry, with its consumer's name unless it has been released.
pub type Owned<'a> = (Delivery, Option<&'a [u8]>);

fn owned((Pending { id, stamp, count }, name): (Pending, &[u8])) -> Owned<'_> {
    let last_ms = stamp.checked_sub(DELIVERED);
    (Delivery { id, last_ms: last_ms.unwrap_or(0), count }, last_ms.map(|_| name))
}

fn place_in(line: &Sequence<(u64, StreamId)>, point: (u64, StreamId)) -> usize {
    line.partition_point(|mark| mark.cmp(&point), |_| false)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub id: StreamId,
    /// 0 for a released entry.
    pub last_ms: u64,
    pub count: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen_ms: u64,
    /// When it last got something.
    pub active_ms: Option<u64>,
    pending: Sequence<StreamId>,
}

impl Consumer {
    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending(
        &self,
        ids: RangeInclusive<StreamId>,
    ) -> impl ExactSizeIterator<Item = StreamId> {
        self.pending.range(ranks(&self.pending, |id| id, ids)).map(|(id, _)| id)
    }
}

impl Group {
    pub fn new(last_delivered_id: StreamId, entries_read: Option<u64>) -> Self {
        Group { last_delivered_id, entries_read, ..Group::default() }
    }

    pub(super) fn prefetch(&self) {
        self.pending.prefetch_root();
        self.line.iter().for_each(Sequence::prefetch_root);
    }

    pub fn consumers(&self) -> &BTreeMap<Vec<u8>, Consumer> {
        &self.consumers
    }

    /// The consumer of that name, which is added if it is new.
    pub fn consumer_mut(&mut self, name: &[u8]) -> &mut Consumer {
        self.consumers.entry(name.to_vec()).or_default()
    }

    /// Notes that a consumer has called, and returns whether it is new.
    pub fn see(&mut self, name: &[u8], now_ms: u64) -> bool {
        let known = self.consumers.len();
        self.consumer_mut(name).seen_ms = now_ms;
        self.consumers.len() > known
    }

    /// Like `assign`, and notes that the consumer has got something.
    pub fn deliver(&mut self, delivery: Delivery, consumer: &[u8], now_ms: u64) {
        self.assign(delivery, consumer);
        self.consumer_mut(consumer).active_ms = Some(now_ms);
    }

    /// Drops a consumer with its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        for id in consumer.pending(StreamId::MIN..=StreamId::MAX) {
            self.acknowledge(id);
        }
        Some(consumer.pending_len())
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending(
        &self,
        ids: RangeInclusive<StreamId>,
    ) -> impl DoubleEndedIterator<Item = Owned<'_>> + ExactSizeIterator {
        self.pending.range(ranks(&self.pending, |pending| pending.id, ids)).map(owned)
    }

    pub fn delivery(&self, id: StreamId) -> Option<Owned<'_>> {
        self.pending(id..=id).next()
    }

    /// Makes an entry pending for `consumer`, whoever had it before.
    pub fn assign(&mut self, Delivery { id, last_ms, count }: Delivery, consumer: &[u8]) {
        self.put(Pending { id, stamp: last_ms | DELIVERED, count }, consumer);
        let own = &mut self.consumer_mut(consumer).pending;
        own.insert_spreading(ranks(own, |id| id, id..=id).start, (id, &[]));
    }

    /// Makes an entry pending for no one. It is claimed after those released before it, and before all others.
    pub fn release(&mut self, id: StreamId, count: u64) {
        self.line_up();
        self.releases += 1;
        self.put(Pending { id, stamp: self.releases, count }, &[]);
    }

    fn put(&mut self, pending @ Pending { id, stamp, .. }: Pending, consumer: &[u8]) {
        let found = ranks(&self.pending, |pending| pending.id, id..=id);
        self.remove(found.clone());
        self.pending.insert_spreading(found.start, (pending, consumer));
        if let Some(line) = &mut self.line {
            line.insert_spreading(place_in(line, (stamp, id)), ((stamp, id), &[]));
        }
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.remove(ranks(&self.pending, |pending| pending.id, id..=id))
    }

    /// Takes the ranks of one pending entry or of none.
    fn remove(&mut self, found: Range<usize>) -> bool {
        let Some(item) = self.pending.range(found.clone()).next() else { return false };
        let id = item.0.id;
        if let Some(own) = owned(item).1.and_then(|name| self.consumers.get_mut(name)) {
            own.pending.remove(ranks(&own.pending, |id| id, id..=id));
        }
        if let Some(line) = &mut self.line {
            let place = place_in(line, (item.0.stamp, id));
            line.remove(place..place + 1);
        }
        self.pending.remove(found);
        true
    }

    /// Must be called before [`Group::in_line`].
    pub fn line_up(&mut self) {
        self.line.get_or_insert_with(|| {
            let all = self.pending.range(0..usize::MAX);
            let mut marks = Vec::from_iter(all.map(|(pending, _)| (pending.stamp, pending.id)));
            marks.sort_unstable();
            let mut line = Sequence::default();
            marks.into_iter().for_each(|mark| line.insert_spreading(line.len(), (mark, &[])));
            line
        });
    }

    /// The pending entries in the order in which they are claimed: the released ones, and then the longest idle.
    pub fn in_line(&self) -> impl Iterator<Item = Delivery> {
        let marks = self.line.iter().flat_map(|line| line.range(0..usize::MAX));
        marks.filter_map(|((_, id), _)| Some(self.delivery(id)?.0))
    }

    pub fn released_len(&self) -> usize {
        self.line.as_ref().map_or(0, |line| place_in(line, (DELIVERED, StreamId::MIN)))
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let consumers = self.consumers.iter().map(|(name, consumer)| {
            name.len() + size_of::<Consumer>() + consumer.pending.memory_bytes()
        });
        size_of::<Group>()
            + self.line.as_ref().map_or(0, Sequence::memory_bytes)
            + self.pending.memory_bytes()
            + consumers.sum::<usize>()
    }
}
