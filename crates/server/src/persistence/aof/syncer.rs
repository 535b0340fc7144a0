//! Syncs the AOF on a thread of its own. Writes that arrive during one sync share the next.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use super::synced::LogFile;
use crate::background::Background;

pub struct Syncer<M> {
    jobs: Sender<(Arc<LogFile>, u64, M)>,
    results: Receiver<io::Result<M>>,
    is_busy: bool,
}

impl<M: Send + 'static> Syncer<M> {
    pub fn start(background: &Background) -> Syncer<M> {
        let (jobs, inbox) = mpsc::channel::<(Arc<LogFile>, u64, M)>();
        let (outbox, results) = mpsc::channel();
        let waker = background.clone();
        background.spawn("fsync", move || {
            for (log, len, mark) in inbox {
                // Noted before it is reported, so that the note covers every write that was promised.
                let synced = log.file.sync_data().inspect(|()| log.note_synced(len));
                _ = outbox.send(synced.map(|()| mark));
                waker.wake();
            }
            Ok(())
        });
        Syncer { jobs, results, is_busy: false }
    }

    pub fn is_busy(&self) -> bool {
        self.is_busy
    }

    /// `mark` comes back when the file's first `len` bytes are synced.
    pub fn begin(&mut self, file: Arc<LogFile>, len: u64, mark: M) {
        self.is_busy = true;
        // If the thread is gone, that shows as the result.
        _ = self.jobs.send((file, len, mark));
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
