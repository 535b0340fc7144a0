//! What a transfer shares between its threads, and with whoever watches it.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use anyhow::{Result, ensure};

#[derive(Default)]
pub struct Progress {
    pub keys: AtomicU64,
    /// Of `total`, in keys for a live source and in bytes for files.
    pub done: AtomicU64,
    pub total: AtomicU64,
    pub changes: AtomicU64,
    pub lag_bytes: AtomicU64,
    /// Every shard has been copied, and only changes are left.
    pub is_following: AtomicBool,
    /// Set by the watcher: follow up to the source's present state, and end.
    pub cuts_over: AtomicBool,
    has_failed: AtomicBool,
}

impl Progress {
    pub(crate) fn check(&self) -> Result<()> {
        ensure!(!self.has_failed.load(Relaxed), "another shard failed");
        Ok(())
    }

    /// Works on `items` with this many threads. The first error stops the rest, and is the one returned.
    pub(crate) fn in_parallel<T: Sync, R: Send>(
        &self,
        threads: usize,
        items: &[T],
        work: impl Fn(&T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let (queue, outcomes) = (Mutex::new(items.iter().enumerate()), Mutex::new(Vec::new()));
        let next = || queue.lock().ok()?.next().filter(|_| self.check().is_ok());
        let run = || {
            while let Some((index, item)) = next() {
                let outcome = work(item);
                let Ok(mut outcomes) = outcomes.lock() else { return };
                self.has_failed.fetch_or(outcome.is_err(), Relaxed);
                outcomes.push(outcome.map(|result| (index, result)));
            }
        };
        thread::scope(|scope| (0..threads.min(items.len())).for_each(|_| _ = scope.spawn(run)));
        self.has_failed.store(false, Relaxed);
        let outcomes = outcomes.into_inner().unwrap_or_default();
        let mut results = outcomes.into_iter().collect::<Result<Vec<_>>>()?;
        results.sort_by_key(|(index, _)| *index);
        Ok(results.into_iter().map(|(_, result)| result).collect())
    }
}
