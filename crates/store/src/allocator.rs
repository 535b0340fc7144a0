//! The allocator, and the count of bytes in use that `maxmemory` is held against.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};

use mimalloc::MiMalloc;

/// What `malloc` gives any block that is at least as large.
const MALLOC_ALIGN: usize = 16;

#[repr(align(64))]
struct Counter(AtomicIsize);

/// Has one writer, so the data thread pays for no locked instruction.
static BY_DATA_THREAD: Counter = Counter(AtomicIsize::new(0));
static BY_OTHER_THREADS: Counter = Counter(AtomicIsize::new(0));
static DATA_THREAD_CHOSEN: AtomicBool = AtomicBool::new(false);

thread_local! {
    static IS_DATA_THREAD: Cell<bool> = const { Cell::new(false) };
}

/// Gives the calling thread the cheap counter, unless another thread has it.
pub fn choose_data_thread() {
    if !DATA_THREAD_CHOSEN.swap(true, Relaxed) {
        IS_DATA_THREAD.set(true);
    }
}

/// Bytes held through [`Counting`], with the allocator's rounding.
pub fn used_bytes() -> usize {
    (BY_DATA_THREAD.0.load(Relaxed) + BY_OTHER_THREADS.0.load(Relaxed)).max(0) as usize
}

/// Gives the pages that are free back to the system.
pub fn purge() {
    // SAFETY: it may be called at any time, and touches no block that is in use.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// What a request for `size` bytes really takes: there are four size classes to each doubling.
#[inline]
pub fn rounded_size(size: usize) -> usize {
    let step = match size {
        0..=128 => 16,
        129..=0x8_0000 => 1 << ((size - 1).ilog2() - 2),
        _ => 4096,
    };
    (size + step - 1) & !(step - 1)
}

#[inline]
fn count(change: isize) {
    if IS_DATA_THREAD.get() {
        BY_DATA_THREAD.0.store(BY_DATA_THREAD.0.load(Relaxed) + change, Relaxed);
    } else {
        BY_OTHER_THREADS.0.fetch_add(change, Relaxed);
    }
}

pub struct Counting;

// SAFETY: every call is passed on to mimalloc, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(rounded_size(layout.size()) as isize);
        // SAFETY: the caller keeps the same contract, and mimalloc aligns as `malloc` does without being asked.
        unsafe {
            if layout.align() <= layout.size().min(MALLOC_ALIGN) {
                libmimalloc_sys::mi_malloc(layout.size()).cast()
            } else {
                MiMalloc.alloc(layout)
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(rounded_size(layout.size()) as isize);
        // SAFETY: the caller keeps the same contract.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(rounded_size(layout.size()) as isize));
        // SAFETY: the caller keeps the same contract.
        unsafe { MiMalloc.dealloc(pointer, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        count(rounded_size(new_size) as isize - rounded_size(layout.size()) as isize);
        // SAFETY: the caller keeps the same contract.
        unsafe { MiMalloc.realloc(pointer, layout, new_size) }
    }
}
