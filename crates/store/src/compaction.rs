//! Emptying the pages that deletions have left sparse, so that the allocator can give them back.
//!
//! One walk counts the live bytes in each page. A second allocates again whatever lies in a sparse
//! page. The allocator fills one page before it takes the next, so a page that receives a block is
//! kept from then on, and the others drain. Memory does not grow meanwhile, since the pages that are
//! filled are themselves sparse ones.

use std::collections::BTreeMap;

use triomphe::Arc;

use crate::Keyspace;
use crate::allocator::rounded_size;
use crate::keyspace::Position;

/// The allocator's unit for small blocks.
const PAGE_BYTES: usize = 64 * 1024;
const SPARSE_BELOW_BYTES: u32 = PAGE_BYTES as u32 * 2 / 3;
const PAGES_PER_REGION: usize = 1024;
const WORK_PER_STEP: usize = 1024;
const BYTES_PER_UNIT_OF_WORK: usize = 512;

#[derive(Default)]
pub struct Compaction {
    pages: Pages,
    database: usize,
    position: Position,
}

impl Compaction {
    /// Does a small, bounded part. Returns whether more is left.
    pub fn step(&mut self, keyspace: &mut Keyspace) -> bool {
        self.pages.work = 0;
        while self.pages.work < WORK_PER_STEP {
            if self.database >= keyspace.databases().len() {
                if std::mem::replace(&mut self.pages.is_counted, true) {
                    return false;
                }
                self.database = 0;
            }
            self.pages.work += 1;
            let next = keyspace[self.database].compact_at(self.position, &mut self.pages);
            self.database += usize::from(next.is_none());
            self.position = next.unwrap_or_default();
        }
        true
    }
}

#[derive(Default)]
pub(crate) struct Pages {
    live_bytes: BTreeMap<usize, Box<[u32; PAGES_PER_REGION]>>,
    is_counted: bool,
    work: usize,
}

impl Pages {
    fn at(&mut self, address: usize) -> &mut u32 {
        let page = address / PAGE_BYTES;
        let region = self.live_bytes.entry(page / PAGES_PER_REGION);
        &mut region.or_insert_with(|| Box::new([0; PAGES_PER_REGION]))[page % PAGES_PER_REGION]
    }

    /// Reports a block. If this returns true, allocate it again and call [`Pages::keep`].
    pub fn must_move<T: ?Sized>(&mut self, block: *const T, bytes: usize) -> bool {
        if !(1..PAGE_BYTES).contains(&bytes) {
            return false;
        }
        self.work += 1 + bytes / BYTES_PER_UNIT_OF_WORK;
        let is_counted = self.is_counted;
        let live_bytes = self.at(block.addr());
        if !is_counted {
            *live_bytes = live_bytes.saturating_add(rounded_size(bytes) as u32);
        }
        is_counted && *live_bytes < SPARSE_BELOW_BYTES
    }

    pub fn keep<T: ?Sized>(&mut self, block: *const T) {
        *self.at(block.addr()) = u32::MAX;
    }

    /// Moves a vector's buffer, and not what its items point to.
    pub fn compact_buffer<T>(&mut self, items: &mut Vec<T>) {
        if self.must_move(items.as_ptr(), items.capacity() * size_of::<T>()) {
            let mut moved = Vec::with_capacity(items.capacity());
            moved.append(items);
            *items = moved;
            self.keep(items.as_ptr());
        }
    }
}

/// Something whose blocks can be allocated again. What a snapshot shares stays where it is.
pub(crate) trait Compact {
    fn compact(&mut self, pages: &mut Pages);
}

impl<T: Compact> Compact for Vec<T> {
    fn compact(&mut self, pages: &mut Pages) {
        pages.compact_buffer(self);
        self.iter_mut().for_each(|item| item.compact(pages));
    }
}

impl<T: Compact + Clone> Compact for Arc<T> {
    fn compact(&mut self, pages: &mut Pages) {
        if self.is_unique() && pages.must_move(Arc::as_ptr(self), size_of::<(usize, T)>()) {
            *self = Arc::new(T::clone(self));
            pages.keep(Arc::as_ptr(self));
        }
        if let Some(inner) = Arc::get_mut(self) {
            inner.compact(pages);
        }
    }
}
