//! A hash: fields and their values. A small one keeps the order in which its fields were added.

use either::Either;
use fastrand::Rng;
use triomphe::Arc;

use super::pack::{Pack, Record};
use super::table::Table;
use super::{MAX_PACKED_LEN, Packing};

#[derive(Clone, Debug)]
pub struct Hash(Form);

#[derive(Clone, Debug)]
enum Form {
    Packed(Pack<(), 2>),
    Table(Arc<Table<(), 2>>),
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
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.len(),
            Form::Table(table) => table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        let record = match &self.0 {
            Form::Packed(pack) => pack.find(field, |()| true)?.1,
            Form::Table(table) => table.get(field)?,
        };
        Some(pair(record).1)
    }

    /// Returns whether the field is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], packing: &Packing) -> bool {
        let record = ((), [field, value]);
        let pack = match &mut self.0 {
            Form::Packed(pack) => pack,
            Form::Table(table) => return Arc::make_mut(table).insert(record).is_none(),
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
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        match &self.0 {
            Form::Packed(pack) => Either::Left(pack.iter().map(pair)),
            Form::Table(table) => Either::Right(table.iter().map(pair)),
        }
    }

    /// Visits a few fields, and returns the next cursor, which is 0 at the end. A field that stays
    /// from a scan's start to its end is visited at least once.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut((&'a [u8], &'a [u8]))) -> u64 {
        if let Form::Table(table) = &self.0 {
            return table.scan(cursor, |record| visit(pair(record)));
        }
        self.iter().for_each(visit);
        0
    }

    pub fn random(&self, rng: &mut Rng) -> Option<(&[u8], &[u8])> {
        match &self.0 {
            Form::Packed(pack) => rng.choice(0..pack.len()).map(|index| pair(pack.get(index))),
            Form::Table(table) => table.random(rng).map(pair),
        }
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Table(_) => "hashtable",
        }
    }

    pub fn memory_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.memory_bytes(),
            Form::Table(table) => table.memory_bytes(),
        }
    }
}
