//! A consumer group, and the entries that it has delivered but not had acknowledged.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::{StreamId, ranks};
use crate::collections::sequence::Sequence;

/// Each pending id is in the list of exactly one consumer: the one that `pending` names.
#[derive(Clone, Debug, Default)]
pub struct Group {
    pub last_delivered_id: StreamId,
    /// How many of the stream's entries the group has passed, if that is known.
    pub entries_read: Option<u64>,
    pending: Sequence<Delivery>,
    consumers: BTreeMap<Vec<u8>, Consumer>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub id: StreamId,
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

    /// Pending deliveries, each with its consumer's name.
    pub fn pending(
        &self,
        ids: RangeInclusive<StreamId>,
    ) -> impl DoubleEndedIterator<Item = (Delivery, &[u8])> + ExactSizeIterator {
        self.pending.range(ranks(&self.pending, |delivery| delivery.id, ids))
    }

    pub fn delivery(&self, id: StreamId) -> Option<(Delivery, &[u8])> {
        self.pending(id..=id).next()
    }

    /// Makes an entry pending for `consumer`, whoever had it before.
    pub fn assign(&mut self, delivery: Delivery, consumer: &[u8]) {
        let id = delivery.id;
        self.acknowledge(id);
        let rank = ranks(&self.pending, |delivery| delivery.id, id..=id).start;
        self.pending.insert_spreading(rank, (delivery, consumer));
        let own = &mut self.consumer_mut(consumer).pending;
        own.insert_spreading(ranks(own, |id| id, id..=id).start, (id, &[]));
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let found = ranks(&self.pending, |delivery| delivery.id, id..=id);
        let Some((_, name)) = self.pending.range(found.clone()).next() else { return false };
        if let Some(Consumer { pending, .. }) = self.consumers.get_mut(name) {
            pending.remove(ranks(pending, |id| id, id..=id));
        }
        self.pending.remove(found);
        true
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let consumers = self.consumers.iter().map(|(name, consumer)| {
            name.len() + size_of::<Consumer>() + consumer.pending.memory_bytes()
        });
        size_of::<Group>() + self.pending.memory_bytes() + consumers.sum::<usize>()
    }
}
