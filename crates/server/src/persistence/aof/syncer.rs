//! Syncs the AOF on a thread of its own. Writes that arrive during one sync share the next.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use crate::background::Background;

pub struct Syncer<M> {
    jobs: Sender<(Arc<File>, M)>,
    results: Receiver<io::Result<M>>,
    is_busy: bool,
}

impl<M: Send + 'static> Syncer<M> {
    pub fn start(background: &Background) -> Syncer<M> {
        let (jobs, inbox) = mpsc::channel::<(Arc<File>, M)>();
        let (outbox, results) = mpsc::channel();
        let waker = background.clone();
        background.spawn("fsync", move || {
            for (file, mark) in inbox {
                _ = outbox.send(file.sync_data().map(|()| mark));
                waker.wake();
            }
            Ok(())
        });
        Syncer { jobs, results, is_busy: false }
    }

    pub fn is_busy(&self) -> bool {
        self.is_busy
    }

    /// `mark` comes back when the file is synced.
    pub fn begin(&mut self, file: Arc<File>, mark: M) {
        self.is_busy = true;
        // If the thread is gone, that shows as the result.
        _ = self.jobs.send((file, mark));
    }

    pub fn result(&mut self, wait: bool) -> Option<io::Result<M>> {
        if !self.is_busy {
            return None;
        }
        let result = match self.results.try_recv() {
            Err(mpsc::TryRecvError::Empty) if wait => self.results.recv().ok(),
            Err(mpsc::TryRecvError::Empty) => return None,
            other => other.ok(),
        };
        self.is_busy = false;
        Some(
            result.unwrap_or_else(|| Err(io::Error::other("the thread that syncs is not running"))),
        )
    }
}
