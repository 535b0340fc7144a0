//! Nine entries and their hash tags in one cache line.

use std::mem::MaybeUninit;

use super::entry::Entry;

pub(super) const BUCKET_CAPACITY: usize = 9;
const VACANT: u8 = 0;
const ALL_PLACES: u16 = (1 << BUCKET_CAPACITY) - 1;

/// Invariant: `entries[i]` is initialised exactly when `tags[i]` is not `VACANT`.
#[repr(C, align(64))]
pub(super) struct Bucket {
    tags: [u8; BUCKET_CAPACITY],
    /// How many entries found this bucket full and live further on. It sticks at its maximum.
    pub overflowed: u8,
    entries: [MaybeUninit<Entry>; BUCKET_CAPACITY],
}

const _: () = assert!(size_of::<Bucket>() == 64);

/// Eight bits of a hash, never `VACANT`.
#[derive(Clone, Copy)]
pub(super) struct Tag(u8);

impl Tag {
    #[inline]
    pub fn of(hash: u64) -> Tag {
        Tag((hash as u8).max(1))
    }
}

/// A set of places in a bucket.
pub(super) struct Places(u16);

impl Iterator for Places {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let place = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(place)
    }
}

impl Bucket {
    pub fn new() -> Bucket {
        // Zeroed rather than uninitialised, because the tag comparison loads sixteen bytes.
        let entries = [const { MaybeUninit::zeroed() }; BUCKET_CAPACITY];
        Bucket { tags: [VACANT; BUCKET_CAPACITY], overflowed: 0, entries }
    }

    #[cfg(target_arch = "x86_64")]
    #[inline]
    fn places_tagged(&self, tag: u8) -> u16 {
        use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_load_si128, _mm_movemask_epi8, _mm_set1_epi8};
        // SAFETY: SSE2 is part of x86-64, and the bucket's first 16 bytes are aligned and initialised.
        let equal = unsafe {
            let line = _mm_load_si128(std::ptr::from_ref(self).cast());
            _mm_movemask_epi8(_mm_cmpeq_epi8(line, _mm_set1_epi8(tag as i8)))
        };
        equal as u16 & ALL_PLACES
    }

    /// Compares eight tags at once in a 64-bit word, and the ninth alone.
    #[cfg(any(test, not(target_arch = "x86_64")))]
    #[inline]
    fn places_tagged_portably(&self, tag: u8) -> u16 {
        const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
        let [first_eight @ .., ninth] = self.tags;
        let difference = u64::from_le_bytes(first_eight) ^ u64::from_ne_bytes([tag; 8]);
        let equal = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
        ((equal >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u16
            | u16::from(ninth == tag) << 8
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline]
    fn places_tagged(&self, tag: u8) -> u16 {
        self.places_tagged_portably(tag)
    }

    #[inline]
    pub fn matching(&self, tag: Tag) -> Places {
        Places(self.places_tagged(tag.0))
    }

    #[inline]
    pub fn occupied(&self) -> Places {
        Places(!self.places_tagged(VACANT) & ALL_PLACES)
    }

    #[inline]
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.occupied().map(|place| self.entry(place))
    }

    #[inline]
    pub fn entry(&self, place: usize) -> &Entry {
        assert!(self.tags[place] != VACANT);
        // SAFETY: a tagged place is initialised.
        unsafe { self.entries[place].assume_init_ref() }
    }

    #[inline]
    pub fn entry_mut(&mut self, place: usize) -> &mut Entry {
        assert!(self.tags[place] != VACANT);
        // SAFETY: a tagged place is initialised.
        unsafe { self.entries[place].assume_init_mut() }
    }

    /// Returns the entry's place, or gives it back if the bucket is full.
    #[inline]
    pub fn put(&mut self, tag: Tag, entry: Entry) -> Result<usize, Entry> {
        let Some(place) = Places(self.places_tagged(VACANT)).next() else { return Err(entry) };
        self.tags[place] = tag.0;
        self.entries[place].write(entry);
        Ok(place)
    }

    #[inline]
    pub fn take(&mut self, place: usize) -> Entry {
        assert!(self.tags[place] != VACANT);
        self.tags[place] = VACANT;
        // SAFETY: the place was initialised, and with its tag cleared it is not read again.
        unsafe { self.entries[place].assume_init_read() }
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        self.entries().for_each(Entry::prefetch);
        self.occupied().for_each(|place| drop(self.take(place)));
    }
}

#[cfg(test)]
mod tests {
    use super::super::entry::Payload;
    use super::*;

    #[test]
    fn both_tag_comparisons_find_exactly_the_equal_tags() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut bucket = Bucket::new();
            for _ in 0..random.usize(0..=BUCKET_CAPACITY) {
                let tag = Tag::of([1, 2, 0x7f, 0x80, 0x81, 0xff][random.usize(..6)]);
                assert!(bucket.put(tag, Entry::new(b"k", Payload::Inline(b""), None)).is_ok());
            }
            for tag in 0..=u8::MAX {
                let expected = (0..BUCKET_CAPACITY)
                    .map(|i| u16::from(bucket.tags[i] == tag) << i)
                    .sum::<u16>();
                assert_eq!(bucket.places_tagged(tag), expected);
                assert_eq!(bucket.places_tagged_portably(tag), expected);
            }
        }
    }
}
