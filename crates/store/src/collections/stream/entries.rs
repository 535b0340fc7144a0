//! A stream's entries.
//!
//! An entry is one string: a byte that says whether it carries its field names, then its strings,
//! each behind its length. Most streams repeat the same names for ever, so those of the first entry
//! are kept once, and entries that match them store only their values.

use std::iter;
use std::ops::{Range, RangeInclusive};

use super::{StreamId, ranks};
use crate::collections::sequence::Sequence;

const USUAL_NAMES: u8 = 0;
const OWN_NAMES: u8 = 1;
/// A length byte that is followed by the real length, in four bytes.
const WIDE: u8 = u8::MAX;

#[derive(Clone, Debug, Default)]
pub struct Entries {
    sequence: Sequence<StreamId>,
    usual_names: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub id: StreamId,
    encoded: &'a [u8],
    usual_names: &'a [u8],
}

fn put(out: &mut Vec<u8>, string: &[u8]) {
    if string.len() < WIDE.into() {
        out.push(string.len() as u8);
    } else {
        out.push(WIDE);
        out.extend(u32::try_from(string.len()).expect("a string is under 4 GiB").to_le_bytes());
    }
    out.extend_from_slice(string);
}

fn take<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = match *input.split_off_first()? {
        WIDE => u32::from_le_bytes(input.split_off(..4)?.try_into().ok()?) as usize,
        len => len.into(),
    };
    input.split_off(..len)
}

impl<'a> Entry<'a> {
    /// Names and values.
    pub fn fields(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone + use<'a> {
        let has_own_names = self.encoded[0] == OWN_NAMES;
        let (mut names, mut rest) = (self.usual_names, &self.encoded[1..]);
        iter::from_fn(move || {
            let name = take(if has_own_names { &mut rest } else { &mut names })?;
            Some((name, take(&mut rest)?))
        })
    }
}

impl Entries {
    pub fn len(&self) -> usize {
        self.sequence.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(super) fn prefetch_root(&self) {
        self.sequence.prefetch_root();
    }

    /// Adds an entry whose id is greater than every other.
    pub fn push<'a>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
    ) {
        let names = fields.clone().map(|(name, _)| name);
        if self.is_empty() {
            self.usual_names.clear();
            names.clone().for_each(|name| put(&mut self.usual_names, name));
        }
        let mut usual = &self.usual_names[..];
        let is_usual = names.eq(iter::from_fn(|| take(&mut usual)));
        let mut encoded = Vec::with_capacity(256);
        encoded.push(if is_usual { USUAL_NAMES } else { OWN_NAMES });
        for (name, value) in fields {
            if !is_usual {
                put(&mut encoded, name);
            }
            put(&mut encoded, value);
        }
        self.sequence.insert_spreading(self.len(), (id, &encoded));
    }

    pub fn at(&self, rank: usize) -> Option<Entry<'_>> {
        self.slice(rank..rank.saturating_add(1)).next()
    }

    /// Zero if there are none.
    pub fn first_id(&self) -> StreamId {
        self.at(0).map_or(StreamId::MIN, |entry| entry.id)
    }

    /// An estimate of the leaves and of the branches in the tree.
    pub fn node_counts(&self) -> (usize, usize) {
        self.sequence.node_counts()
    }

    pub fn get(&self, id: StreamId) -> Option<Entry<'_>> {
        self.range(id..=id).next()
    }

    pub fn ranks(&self, ids: RangeInclusive<StreamId>) -> Range<usize> {
        ranks(&self.sequence, |id| id, ids)
    }

    pub fn range(
        &self,
        ids: RangeInclusive<StreamId>,
    ) -> impl DoubleEndedIterator<Item = Entry<'_>> + ExactSizeIterator + Clone {
        self.slice(self.ranks(ids))
    }

    /// The entries at `ranks`, which may run past the end.
    pub fn slice(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = Entry<'_>> + ExactSizeIterator + Clone {
        let usual_names = &self.usual_names;
        self.sequence.range(ranks).map(move |(id, encoded)| Entry { id, encoded, usual_names })
    }

    pub fn remove(&mut self, ranks: Range<usize>) {
        self.sequence.remove(ranks);
    }

    pub fn memory_bytes(&self) -> usize {
        self.sequence.memory_bytes() + self.usual_names.capacity()
    }
}
