//! A small open-addressed table for the keys whose hashes share a prefix.
//!
//! The hash bits after the prefix choose a key's home bucket, so buckets are in hash order. A key
//! whose home is full lives in the next bucket with room, wrapping at the end. A segment is the
//! unit of rehashing, which bounds the pause.

use super::bucket::{BUCKET_CAPACITY, Bucket, Tag};
use super::entry::Entry;
use crate::UnixMillis;
use crate::hash::keyed;
use crate::pages::{Compact, Pages};
use crate::prefetch::prefetch;

pub(super) const MAX_BUCKETS: usize = 128;

#[derive(Clone, Copy)]
pub(super) struct Place {
    bucket: usize,
    place: usize,
}

pub(super) struct Segment {
    /// None, or a power of two.
    buckets: Box<[Bucket]>,
    /// No key here expires before this. It may be too early.
    earliest_expiry: UnixMillis,
    len: u16,
    volatile: u16,
    /// How many leading hash bits all keys here share.
    prefix_bits: u8,
}

/// Keys of the usual lengths are compared as two overlapping words, without a call.
#[inline(always)]
fn is_same(a: &[u8], b: &[u8]) -> bool {
    match a.len() {
        len if len != b.len() => false,
        4..=7 => a.first_chunk::<4>() == b.first_chunk() && a.last_chunk::<4>() == b.last_chunk(),
        8..=16 => a.first_chunk::<8>() == b.first_chunk() && a.last_chunk::<8>() == b.last_chunk(),
        17..=32 => {
            a.first_chunk::<16>() == b.first_chunk() && a.last_chunk::<16>() == b.last_chunk()
        }
        _ => a == b,
    }
}

impl Default for Segment {
    fn default() -> Segment {
        Segment::new(0, 0)
    }
}

impl Segment {
    fn new(prefix_bits: u8, bucket_count: usize) -> Segment {
        let buckets = (0..bucket_count).map(|_| Bucket::new()).collect();
        Segment { buckets, earliest_expiry: UnixMillis::MAX, len: 0, volatile: 0, prefix_bits }
    }

    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn volatile(&self) -> usize {
        self.volatile as usize
    }

    pub fn prefix_bits(&self) -> u32 {
        self.prefix_bits as u32
    }

    /// The first hash after this segment, which holds `hash`. `None` after the last.
    pub fn end(&self, hash: u64) -> Option<u64> {
        (hash | u64::MAX >> self.prefix_bits).checked_add(1)
    }

    #[inline]
    fn home(&self, hash: u64) -> usize {
        ((((hash << self.prefix_bits) >> 32) * self.buckets.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, bucket: usize) -> usize {
        (bucket + 1) & (self.buckets.len() - 1)
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        // The next one too, since a full segment has moved about a tenth of its keys on.
        let home = self.buckets.as_ptr().wrapping_add(self.home(hash));
        prefetch(home);
        prefetch(home.wrapping_add(1));
    }

    #[inline]
    pub fn prefetch_entry(&self, hash: u64) {
        let home = self.home(hash);
        let Some(mut bucket) = self.buckets.get(home) else { return };
        if bucket.overflowed > 0 && bucket.matching(Tag::of(hash)).next().is_none() {
            bucket = &self.buckets[self.after(home)];
        }
        bucket.matching(Tag::of(hash)).for_each(|place| bucket.entry(place).prefetch());
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<Place> {
        let mut index = self.home(hash);
        for _ in 0..self.buckets.len() {
            let bucket = &self.buckets[index];
            // With `find`, the compiler leaves a call here.
            for place in bucket.matching(Tag::of(hash)) {
                if is_same(bucket.entry(place).key(), key) {
                    return Some(Place { bucket: index, place });
                }
            }
            if bucket.overflowed == 0 {
                break;
            }
            index = self.after(index);
        }
        None
    }

    #[inline]
    pub fn entry(&self, at: Place) -> &Entry {
        self.buckets[at.bucket].entry(at.place)
    }

    /// A caller that changes the entry's expiry reports it to [`Segment::expiry_changed`].
    #[inline]
    pub fn entry_mut(&mut self, at: Place) -> &mut Entry {
        self.buckets[at.bucket].entry_mut(at.place)
    }

    #[inline]
    pub fn expiry_changed(&mut self, old: Option<UnixMillis>, new: Option<UnixMillis>) {
        self.volatile = self.volatile + u16::from(new.is_some()) - u16::from(old.is_some());
        self.earliest_expiry = self.earliest_expiry.min(new.unwrap_or(UnixMillis::MAX));
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() >= (self.buckets.len() * BUCKET_CAPACITY * 7).div_ceil(8)
    }

    /// Adds an entry whose key is not here, to a segment that has a vacant place.
    #[inline]
    pub fn insert(&mut self, hash: u64, mut entry: Entry) -> Place {
        self.expiry_changed(None, entry.expires_at());
        self.len += 1;
        let mut index = self.home(hash);
        loop {
            let bucket = &mut self.buckets[index];
            match bucket.put(Tag::of(hash), entry) {
                Ok(place) => return Place { bucket: index, place },
                Err(refused) => entry = refused,
            }
            bucket.overflowed = bucket.overflowed.saturating_add(1);
            index = self.after(index);
        }
    }

    pub fn remove(&mut self, hash: u64, at: Place) -> Entry {
        let entry = self.buckets[at.bucket].take(at.place);
        let mut index = self.home(hash);
        while index != at.bucket {
            let overflowed = &mut self.buckets[index].overflowed;
            *overflowed -= u8::from(*overflowed != u8::MAX);
            index = self.after(index);
        }
        self.len -= 1;
        self.expiry_changed(entry.expires_at(), None);
        if self.len == 0 {
            *self = Segment::new(self.prefix_bits, 0);
        } else if self.len() < self.buckets.len() * BUCKET_CAPACITY / 5 {
            self.resize(self.buckets.len() / 2);
        }
        entry
    }

    /// Doubles the buckets, unless the segment is as large as one may be.
    pub fn grow(&mut self) -> bool {
        let may_grow = self.buckets.len() < MAX_BUCKETS;
        if may_grow {
            self.resize((self.buckets.len() * 2).max(1));
        }
        may_grow
    }

    fn resize(&mut self, bucket_count: usize) {
        let old = std::mem::replace(self, Segment::new(self.prefix_bits, bucket_count));
        old.drain(|hash, entry| _ = self.insert(hash, entry));
    }

    /// Keeps the keys whose next hash bit is 0, and returns the others.
    pub fn split(&mut self) -> Segment {
        let bit = 1 << (63 - self.prefix_bits);
        let mut upper = Segment::new(self.prefix_bits + 1, MAX_BUCKETS);
        let old = std::mem::replace(self, Segment::new(self.prefix_bits + 1, MAX_BUCKETS));
        old.drain(|hash, entry| {
            _ = if hash & bit == 0 { &mut *self } else { &mut upper }.insert(hash, entry)
        });
        upper
    }

    fn drain(mut self, mut take: impl FnMut(u64, Entry)) {
        for index in 0..self.buckets.len() {
            self.prefetch_entries_after(index);
            let bucket = &mut self.buckets[index];
            for place in bucket.occupied() {
                let entry = bucket.take(place);
                take(keyed(entry.key()), entry);
            }
        }
    }

    fn prefetch_entries_after(&self, index: usize) {
        if let Some(next) = self.buckets.get(index + 1) {
            next.entries().for_each(Entry::prefetch);
        }
    }

    fn for_each<'a>(&'a self, mut visit: impl FnMut(&'a Entry)) {
        for (index, bucket) in self.buckets.iter().enumerate() {
            self.prefetch_entries_after(index);
            bucket.entries().for_each(&mut visit);
        }
    }

    /// Visits the keys whose hash is at least `from` and whose home is among the next `homes`
    /// buckets. Returns the hash to go on from, or `None` after the last.
    pub fn walk<'a>(
        &'a self,
        from: u64,
        homes: usize,
        mut visit: impl FnMut(&'a Entry),
    ) -> Option<u64> {
        let count = self.buckets.len();
        if count == 0 || (homes >= count && from << self.prefix_bits == 0) {
            self.for_each(visit);
            return self.end(from);
        }
        let first = self.home(from);
        let homes = homes.clamp(1, count - first);
        let bucket_span = u64::MAX >> (self.prefix_bits() + count.ilog2());
        let last_hash = (from | bucket_span) + (homes as u64 - 1) * bucket_span.wrapping_add(1);
        for step in 0..count {
            let bucket = &self.buckets[(first + step) & (count - 1)];
            bucket
                .entries()
                .filter(|entry| (from..=last_hash).contains(&keyed(entry.key())))
                .for_each(&mut visit);
            if step + 1 >= homes && bucket.overflowed == 0 {
                break;
            }
        }
        last_hash.checked_add(1)
    }

    /// Compacts the entries in the home of `hash`. Returns the hash to go on from, as `walk` does.
    pub fn compact_at(&mut self, hash: u64, pages: &mut Pages) -> Option<u64> {
        if self.buckets.is_empty() {
            return self.end(hash);
        }
        let index = self.home(hash);
        if index == 0 {
            let mut buckets = std::mem::take(&mut self.buckets).into_vec();
            pages.compact_buffer(&mut buckets);
            self.buckets = buckets.into_boxed_slice();
        }
        self.prefetch_entries_after(index);
        let bucket = &mut self.buckets[index];
        bucket.occupied().for_each(|place| bucket.entry_mut(place).compact(pages));
        (hash | u64::MAX >> (self.prefix_bits() + self.buckets.len().ilog2())).checked_add(1)
    }

    /// Every entry once, starting from the home of `hash`.
    pub fn entries_from(&self, hash: u64) -> impl Iterator<Item = &Entry> {
        let (before, after) = self.buckets.split_at(self.home(hash));
        after.iter().chain(before).flat_map(Bucket::entries)
    }

    /// Reports the entries that have expired by `now`, which the caller must then remove.
    /// Returns how many entries it had to look at.
    pub fn find_expired(&mut self, now: UnixMillis, mut report: impl FnMut(&Entry)) -> usize {
        if self.volatile == 0 || self.earliest_expiry >= now {
            return 0;
        }
        let mut earliest = UnixMillis::MAX;
        self.for_each(|entry| match entry.expires_at() {
            Some(deadline) if deadline < now => report(entry),
            Some(deadline) => earliest = earliest.min(deadline),
            None => {}
        });
        self.earliest_expiry = earliest;
        self.len()
    }
}
