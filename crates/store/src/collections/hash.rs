//! A hash: fields and their values. A small one keeps the order in which its fields were added.

use either::Either;
use fastrand::Rng;
use triomphe::Arc;

use super::pack::{Pack, Record};
use super::packing::MAX_PACKED_LEN;
use super::table::Table;
use super::{Packing, Probe, ProbeStep, SortedSet};
use crate::pages::{Compact, Pages};

#[derive(Clone, Debug)]
pub struct Hash(Form);

#[derive(Clone, Debug)]
enum Form {
    Packed(Pack<(), 2>),
    Table(Arc<Table<(), 2>>),
    Expiring(Arc<Expiring>),
}

/// A hash in which some field has been given an expiry. Removing what has expired is the caller's
/// job, because only it knows the time.
#[derive(Clone, Debug)]
struct Expiring {
    /// Never itself `Expiring`.
    fields: Hash,
    /// Unix milliseconds as scores, which are exact up to `Hash::MAX_EXPIRY_MS`.
    expiries: SortedSet,
}

impl Default for Hash {
    fn default() -> Self {
        Hash(Form::Packed(Pack::default()))
    }
}

fn pair(((), [field, value]): Record<'_, (), 2>) -> (&[u8], &[u8]) {
    (field, value)
}

impl Hash {
    /// The latest that Redis can load, in the year 4199. Valkey's later ones become this.
    pub const MAX_EXPIRY_MS: u64 = (1 << 46) - 1;

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.len(),
            Form::Table(table) => table.len(),
            Form::Expiring(expiring) => expiring.fields.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        let record = match &self.0 {
            Form::Packed(pack) => pack.find(field, |()| true)?.1,
            Form::Table(table) => table.get(field)?,
            Form::Expiring(expiring) => return expiring.fields.get(field),
        };
        Some(pair(record).1)
    }

    /// Sets a field and clears its expiry. Returns whether the field is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], packing: &Packing) -> bool {
        self.persist(field);
        self.update(field, value, packing)
    }

    /// Sets a field and keeps its expiry. Returns whether the field is new.
    pub fn update(&mut self, field: &[u8], value: &[u8], packing: &Packing) -> bool {
        let record = ((), [field, value]);
        let pack = match &mut self.0 {
            Form::Packed(pack) => pack,
            Form::Table(table) => return Arc::make_mut(table).insert(record).is_none(),
            Form::Expiring(expiring) => {
                return Arc::make_mut(expiring).fields.update(field, value, packing);
            }
        };
        let found = pack.find(field, |()| true).map(|(index, _)| index);
        match found {
            Some(index) => pack.replace(index, record),
            None => pack.push(record),
        }
        if pack.len() > packing.hash_max_entries.min(MAX_PACKED_LEN)
            || field.len().max(value.len()) > packing.hash_max_value
        {
            self.0 = Form::Table(Arc::new(pack.iter().collect()));
        }
        found.is_none()
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(pack) => {
                let found = pack.find(field, |()| true).map(|(index, _)| index);
                found.map(|index| pack.remove(index..index + 1)).is_some()
            }
            Form::Table(table) => Arc::make_mut(table).remove(field).is_some(),
            Form::Expiring(expiring) => {
                let expiring = Arc::make_mut(expiring);
                expiring.expiries.remove(field);
                expiring.fields.remove(field)
            }
        }
    }

    /// When `field` expires, in Unix milliseconds.
    pub fn expiry(&self, field: &[u8]) -> Option<u64> {
        let Form::Expiring(expiring) = &self.0 else { return None };
        expiring.expiries.score(field).map(|at_ms| at_ms as u64)
    }

    /// The field that expires first, and when.
    #[inline]
    pub fn first_expiry(&self) -> Option<(&[u8], u64)> {
        let Form::Expiring(expiring) = &self.0 else { return None };
        expiring.expiries.range(0..1).next().map(|(field, at_ms)| (field, at_ms as u64))
    }

    /// The fields whose expiry is before `now_ms`, soonest first.
    pub fn expiring_before(&self, now_ms: u64) -> impl ExactSizeIterator<Item = &[u8]> {
        let Form::Expiring(expiring) = &self.0 else { return Either::Left(std::iter::empty()) };
        let count = expiring.expiries.count_by_score(|at_ms| at_ms < now_ms as f64);
        Either::Right(expiring.expiries.range(0..count).map(|(field, _)| field))
    }

    /// Does nothing to a field that is not there.
    pub fn set_expiry(&mut self, field: &[u8], at_ms: u64) {
        if self.get(field).is_none() {
            return;
        }
        if !matches!(self.0, Form::Expiring(_)) {
            let expiring =
                Expiring { fields: std::mem::take(self), expiries: SortedSet::default() };
            self.0 = Form::Expiring(Arc::new(expiring));
        }
        if let Form::Expiring(expiring) = &mut self.0 {
            let score = at_ms.min(Self::MAX_EXPIRY_MS) as f64;
            Arc::make_mut(expiring).expiries.insert(field, score, &Packing::default());
        }
    }

    /// Clears a field's expiry, and returns whether it had one.
    pub fn persist(&mut self, field: &[u8]) -> bool {
        let Form::Expiring(expiring) = &mut self.0 else { return false };
        Arc::make_mut(expiring).expiries.remove(field).is_some()
    }

    fn storage(&self) -> Either<&Pack<(), 2>, &Table<(), 2>> {
        match &self.0 {
            Form::Packed(pack) => Either::Left(pack),
            Form::Table(table) => Either::Right(table),
            Form::Expiring(expiring) => expiring.fields.storage(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.storage().map_either(Pack::iter, Table::iter).map(pair)
    }

    /// Visits a few fields, and returns the next cursor, which is 0 at the end. A field that stays
    /// from a scan's start to its end is visited at least once.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut((&'a [u8], &'a [u8]))) -> u64 {
        if let Either::Right(table) = self.storage() {
            return table.scan(cursor, |record| visit(pair(record)));
        }
        self.iter().for_each(visit);
        0
    }

    pub fn random(&self, rng: &mut Rng) -> Option<(&[u8], &[u8])> {
        match self.storage() {
            Either::Left(pack) => rng.choice(0..pack.len()).map(|index| pair(pack.get(index))),
            Either::Right(table) => table.random(rng).map(pair),
        }
    }

    #[inline]
    pub(super) fn probe(&self, probe: &mut Probe, step: ProbeStep) {
        match self.storage() {
            Either::Left(pack) => {
                pack.probe(step);
                if let Form::Expiring(expiring) = &self.0 {
                    expiring.expiries.probe(probe, step);
                }
            }
            Either::Right(table) => _ = table.probe(probe, step),
        }
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Expiring(_) if self.storage().is_left() => "listpackex",
            _ => "hashtable",
        }
    }

    pub fn memory_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.memory_bytes(),
            Form::Table(table) => table.memory_bytes(),
            Form::Expiring(expiring) => {
                size_of::<Expiring>()
                    + expiring.fields.memory_bytes()
                    + expiring.expiries.memory_bytes()
            }
        }
    }
}

impl Compact for Hash {
    fn compact(&mut self, pages: &mut Pages) {
        match &mut self.0 {
            Form::Packed(pack) => pack.compact(pages),
            Form::Table(table) => table.compact(pages),
            Form::Expiring(expiring) => expiring.compact(pages),
        }
    }
}

impl Compact for Expiring {
    fn compact(&mut self, pages: &mut Pages) {
        self.fields.compact(pages);
        self.expiries.compact(pages);
    }
}
