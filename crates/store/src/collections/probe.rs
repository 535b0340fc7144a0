//! Prefetching inside collections.
//!
//! Reaching a member takes a chain of loads, and each may miss the cache. A probe follows that chain
//! one link for each call, so that the misses of many requests overlap when their probes take turns.
//! It changes nothing, and a wrong guess costs only time.

use super::Collection;
use super::probe_step::ProbeStep;

pub struct Probe<'a> {
    collection: &'a Collection,
    pub(super) member: Option<&'a [u8]>,
    /// The score that the member is about to be given.
    pub(super) score: Option<f64>,
    /// The member's hash, from the first step in a table on.
    pub(super) hash: u64,
}

impl<'a> Probe<'a> {
    pub fn new(collection: &'a Collection, member: Option<&'a [u8]>, score: Option<f64>) -> Self {
        Probe { collection, member, score, hash: 0 }
    }

    /// The ends of a long list are hot already.
    #[inline]
    pub fn is_useful(&self) -> bool {
        match self.collection {
            Collection::List(list) => list.is_packed(),
            Collection::Bloom(_) | Collection::Array(_) => false,
            _ => true,
        }
    }

    #[inline]
    pub fn take(&mut self, step: ProbeStep) {
        match self.collection {
            Collection::List(list) => list.probe(step),
            Collection::Hash(hash) => hash.probe(self, step),
            Collection::Set(set) => set.probe(self, step),
            Collection::SortedSet(set) => set.probe(self, step),
            Collection::Stream(stream) => stream.probe(self.member, step),
            Collection::Bloom(_) | Collection::Array(_) => {}
        }
    }
}
