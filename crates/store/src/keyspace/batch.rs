//! Keys and values on their way from a snapshot to whoever encodes them, usually another thread.

use super::entry::{Entry, Payload, SharedString};
use super::hold::Hold;
use crate::allocator::rounded_size;
use crate::collections::Collection;
use crate::{UnixMillis, ValueRef};

/// What an element of a shared collection counts for. Its real size would take a walk to learn.
const NOMINAL_ELEMENT_BYTES: usize = 16;

pub struct Batch {
    database: usize,
    /// Each item's key, and then its value if that is inline.
    bytes: Vec<u8>,
    items: Vec<Item>,
    shared_bytes: usize,
    /// The estimated size of the values that it shares with the keyspace, or once did.
    value_bytes: usize,
    /// Last, so that the memory is counted until it has been freed.
    pub(super) hold: Hold,
}

struct Item {
    key_len: u32,
    expires_at: Option<UnixMillis>,
    value: Held,
}

enum Held {
    Inline { len: usize },
    Shared(SharedString),
    Collection(Collection),
}

#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub value: ValueRef<'a>,
    pub expires_at: Option<UnixMillis>,
}

impl Batch {
    pub(super) fn new(database: usize, hold: Hold) -> Batch {
        let (bytes, items) = Default::default();
        Batch { database, bytes, items, shared_bytes: 0, value_bytes: 0, hold }
    }

    fn buffer_bytes(&self) -> usize {
        rounded_size(self.bytes.capacity())
            + rounded_size(self.items.capacity() * size_of::<Item>())
    }

    /// Returns by how much the batch's own buffers grew.
    pub(super) fn push(&mut self, entry: &Entry) -> usize {
        let before = self.buffer_bytes();
        self.value_bytes += entry.shared_bytes();
        self.bytes.extend_from_slice(entry.key());
        let value = match entry.share() {
            Payload::Inline(bytes) => {
                self.bytes.extend_from_slice(bytes);
                Held::Inline { len: bytes.len() }
            }
            Payload::Shared(string) => {
                self.shared_bytes += string.len();
                Held::Shared(string)
            }
            Payload::Collection(collection) => {
                self.shared_bytes += collection.len() * NOMINAL_ELEMENT_BYTES;
                Held::Collection(collection)
            }
        };
        self.items.push(Item {
            key_len: entry.key().len() as u32,
            expires_at: entry.expires_at(),
            value,
        });
        self.buffer_bytes() - before
    }

    /// The number that the database had when the snapshot began.
    pub fn database(&self) -> usize {
        self.database
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Roughly how much there is to encode.
    pub fn weight_bytes(&self) -> usize {
        self.bytes.len() + self.items.len() * size_of::<Item>() + self.shared_bytes
    }

    /// What it would keep alive beside its own buffers, if its keys were deleted.
    pub fn value_bytes(&self) -> usize {
        self.value_bytes
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let mut rest = &self.bytes[..];
        self.items.iter().map(move |item| {
            let mut take = |len| rest.split_off(..len).expect("push stored these bytes");
            let key = take(item.key_len as usize);
            let value = match &item.value {
                Held::Inline { len } => ValueRef::String(take(*len)),
                Held::Shared(string) => ValueRef::String(string),
                Held::Collection(collection) => ValueRef::Collection(collection),
            };
            Record { key, value, expires_at: item.expires_at }
        })
    }
}
