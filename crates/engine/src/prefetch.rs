//! Overlapping the cache misses of a batch of requests.
//!
//! Each stage is run for the whole batch before the next: the keys' buckets, their entries, and then
//! the insides of collections.

use redoubt_resp::Request;
use redoubt_resp::number::parse_double;
use redoubt_store::collections::{Probe, ProbeStep};
use redoubt_store::{Key, ValueRef};

use crate::Context;
use crate::command::{CommandTable, Registered};

/// Enough to keep the memory system busy, and few enough that nothing leaves the cache unused.
pub const BATCH_LEN: usize = 32;

/// A request's command and first key, worked out ahead so that a batch can be prefetched.
#[derive(Clone, Copy, Default)]
pub struct Prepared {
    pub command: Option<&'static Registered>,
    pub(crate) first_key: Option<(usize, Key<'static>)>,
}

impl Prepared {
    /// That of its first key.
    #[inline]
    pub fn slot(&self) -> Option<u16> {
        self.first_key.map(|(_, key)| key.slot())
    }

    #[inline]
    pub fn reaches_inside(&self) -> bool {
        self.command.is_some_and(|command| command.reaches_inside)
    }
}

impl CommandTable {
    /// It needs no context, so another thread can do it.
    #[inline]
    pub fn prepare(&'static self, request: Request, slotted: bool) -> Prepared {
        let command = self.resolve(request);
        let index = command.and_then(|command| command.first_key);
        let first_key =
            index.and_then(|index| Some((index, Key::new(request.get(index)?, slotted).detach())));
        Prepared { command, first_key }
    }
}

impl Context {
    #[inline]
    pub fn prepare(&self, request: Request) -> Prepared {
        self.commands.prepare(request, self.db.slotted)
    }

    #[inline]
    pub fn prefetch_bucket(&self, database: usize, prepared: &Prepared) {
        if let Some((_, key)) = prepared.first_key {
            self.db.keyspace[database].prefetch_bucket(key);
        }
    }

    #[inline]
    pub fn prefetch_entry(&self, database: usize, prepared: &Prepared) {
        if let Some((_, key)) = prepared.first_key {
            self.db.keyspace[database].prefetch_entry(key);
        }
    }

    /// Takes the requests that [`Prepared::reaches_inside`] picks, each with its database.
    pub fn prefetch_insides<'a>(
        &'a self,
        requests: impl Iterator<Item = (usize, &'a Prepared, Request<'a>)>,
    ) {
        let mut probes = [const { None }; BATCH_LEN];
        let found = requests
            .filter_map(|(database, prepared, request)| self.probe(database, prepared, request));
        let found = found.filter(Probe::is_useful);
        let count = probes.iter_mut().zip(found).map(|(place, probe)| *place = Some(probe)).count();
        for step in ProbeStep::ALL {
            probes[..count].iter_mut().flatten().for_each(|probe| probe.take(step));
        }
    }

    #[inline]
    fn probe<'a>(
        &'a self,
        database: usize,
        prepared: &Prepared,
        request: Request<'a>,
    ) -> Option<Probe<'a>> {
        let (declared, (index, key)) = (prepared.command?.declared, prepared.first_key?);
        let entry = self.db.keyspace[database].get(key.attach(request.get(index)?))?;
        let ValueRef::Collection(collection) = entry.value() else { return None };
        let argument = |place: Option<usize>| request.get(place?);
        let score = argument(declared.score_at).and_then(parse_double);
        Some(Probe::new(collection, argument(declared.member_at), score))
    }
}
