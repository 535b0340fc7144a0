//! The append-only file, in Redis's multi-part layout.

mod damage;
mod folder;
mod log;
mod replay;
mod rewrite;
mod synced;
mod syncer;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use damage::cut;
pub use folder::Folder;
use log::{Failure, Log};
use redoubt_engine::config::{Config, Fsync};
use redoubt_engine::{Context, Effect};
use redoubt_replication::Offset;
use redoubt_replication::quorum::Claim;
pub use replay::Replay;
use rewrite::Rewrite;

use crate::net::Barrier;
use crate::node::Node;

/// Other threads hold it while they change the manifest.
#[derive(Clone)]
struct SharedFolder(Arc<Mutex<Folder>>);

impl SharedFolder {
    fn new(folder: Folder) -> SharedFolder {
        SharedFolder(Arc::new(Mutex::new(folder)))
    }

    fn lock(&self) -> MutexGuard<'_, Folder> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub struct Aof {
    folder: Option<SharedFolder>,
    log: Option<Log>,
    /// The manifest lists the log, after files that hold all data before it. Until a rewrite makes
    /// that so, the listed files are the last good ones, and nothing in the log is durable.
    is_current: bool,
    /// Why the AOF is not current, if a disk error is the reason.
    damage: Option<String>,
    /// Where the count of logged bytes stood when the last log was closed.
    closed_at_bytes: u64,
    /// Replies wait for the disk up to here.
    barrier: Barrier,
    rewrite: Option<Rewrite>,
    pub stats: AofStats,
    /// For tests.
    pub write_delay: std::time::Duration,
}

#[derive(Default)]
pub struct AofStats {
    pub rewrite_is_scheduled: bool,
    pub rewrites: u64,
    pub failed_rewrites_in_a_row: u32,
    pub last_rewrite_ms: Option<i64>,
    pub rewrite_started_at: i64,
    /// The size after the last rewrite or the start, and the count of logged bytes then.
    pub base_bytes: u64,
    logged_at_base_bytes: u64,
}

impl Aof {
    #[inline]
    pub fn append(&mut self, effect: Effect) {
        if let Some(log) = &mut self.log
            && effect.audience.aof
        {
            log.append(effect);
        }
    }

    /// Notes the time before the effects that follow, once a second.
    pub fn stamp(&mut self, unix_seconds: i64) {
        if let Some(log) = &mut self.log
            && log.stamped_at.replace(unix_seconds) != Some(unix_seconds)
        {
            log.append_note(&format!("TS:{unix_seconds}"));
        }
    }

    /// Notes how far the effects so far take this member, for its shard to know after a restart.
    pub fn note_claim(&mut self, claim: Claim, key_count: usize) {
        self.log.iter_mut().for_each(|log| log.append_claim(claim, key_count));
    }

    /// The latest such note that a restart would find, or with `needs_sync` a start after a power loss.
    pub fn kept_claim(&mut self, needs_sync: bool) -> Option<Claim> {
        self.log.as_mut()?.kept_claim(needs_sync).filter(|_| self.is_current)
    }

    pub fn is_logging(&self) -> bool {
        self.log.is_some()
    }

    pub fn is_rewriting(&self) -> bool {
        self.rewrite.is_some()
    }

    pub fn schedule_rewrite(&mut self) {
        self.stats.rewrite_is_scheduled = true;
    }

    pub fn buffered_bytes(&self) -> usize {
        self.log.as_ref().map_or(0, |log| log.buffer().capacity())
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.log.as_ref().map_or(0, |log| log.buffer().len())
    }

    pub fn current_bytes(&self) -> u64 {
        self.stats.base_bytes + self.logged().0 - self.stats.logged_at_base_bytes
    }

    pub fn failure(&self) -> Option<&str> {
        match self.log.as_ref().and_then(|log| log.failure.as_ref()) {
            Some(Failure::Write(problem) | Failure::Sync(problem)) => Some(problem),
            None => self.damage.as_deref(),
        }
    }

    /// The point after all writes so far.
    pub fn logged(&self) -> Barrier {
        Barrier(self.log.as_ref().map_or(self.closed_at_bytes, Log::appended_bytes))
    }

    /// The point and the replication offset up to which writes would survive a power loss.
    pub fn durable(&self) -> Option<(Barrier, Offset)> {
        self.log
            .as_ref()
            .filter(|_| self.is_current)
            .map(|log| (Barrier(log.synced.bytes), log.synced.offset))
    }

    /// Has what is logged synced soon, whatever the policy is.
    pub fn request_sync(&mut self) {
        if let Some(log) = &mut self.log {
            log.sync_is_wanted = true;
        }
    }

    /// The barrier that this turn's replies wait for, and the last that has been passed.
    #[inline]
    pub fn barriers(&mut self, config: &Config) -> (Barrier, Barrier) {
        if config.appendfsync != Fsync::Always || !config.appendonly {
            // A reply never goes before its write has reached the kernel.
            return match self.log.as_ref().filter(|log| log.is_switching() && log.failure.is_none())
            {
                Some(log) => (self.logged(), Barrier(log.written_bytes())),
                None => (Barrier::default(), self.logged()),
            };
        }
        let passed = match (self.durable(), &self.damage) {
            (Some((durable, _)), _) => durable,
            (None, Some(_)) => Barrier::default(),
            // Turning the AOF on does not stop the server until the first rewrite is done.
            (None, None) => self.logged(),
        };
        let logged = self.logged();
        let has_new_writes = std::mem::replace(&mut self.barrier, logged) != logged;
        // While the disk fails, writes are refused, and reads go on.
        (
            if self.failure().is_some() && !has_new_writes { Barrier::default() } else { logged },
            passed,
        )
    }

    /// Closes the log and ends any rewrite. The files stay as they are.
    pub fn forget(&mut self, cx: &mut Context) {
        self.cancel_rewrite(cx);
        self.closed_at_bytes = self.logged().0;
        (self.log, self.folder, self.is_current, self.damage) = (None, None, false, None);
    }

    fn folder(&mut self, config: &Config) -> io::Result<SharedFolder> {
        let folder =
            self.folder.take().map_or_else(|| Folder::open(config).map(SharedFolder::new), Ok)?;
        Ok(self.folder.insert(folder).clone())
    }
}

impl Node {
    /// Begins logging after a load: at the end of the AOF that was loaded, or else in a new one.
    pub(super) fn open_aof(&mut self, cx: &mut Context, was_loaded: bool) -> io::Result<()> {
        let aof = &mut self.persistence.aof;
        let shared = aof.folder(&cx.config)?;
        if !was_loaded || !shared.lock().is_current() {
            shared.lock().remove_leftovers();
            return self.rewrite_now(cx);
        }
        let mut folder = shared.lock();
        aof.log = Some(Log::new(folder.continue_log()?, aof.closed_at_bytes, &self.background));
        aof.is_current = true;
        (aof.stats.base_bytes, aof.stats.logged_at_base_bytes) =
            (folder.sizes().1, aof.closed_at_bytes);
        Ok(())
    }

    /// Makes the AOF follow data that it has not logged: it was just turned on, or a full sync came.
    pub fn restart_aof(&mut self, cx: &mut Context) -> io::Result<()> {
        self.drain_effects(cx);
        let aof = &mut self.persistence.aof;
        let damage = aof.damage.take();
        aof.forget(cx);
        aof.damage = damage;
        aof.schedule_rewrite();
        aof.folder(&cx.config)?.lock().mark_behind()?;
        // A snapshot must not hold half a transaction.
        if cx.may_wait() { self.begin_rewrite(cx) } else { Ok(()) }
    }

    pub fn stop_aof(&mut self, cx: &mut Context) {
        self.drain_effects(cx);
        let synced = self.sync_aof();
        let marked = self
            .persistence
            .aof
            .folder
            .as_ref()
            .map_or(Ok(()), |folder| folder.lock().mark_behind());
        if let Err(error) = synced.and(marked) {
            tracing::warn!("The AOF was turned off without its last writes: {error}");
        }
        self.persistence.aof.forget(cx);
        self.persistence.aof.stats.rewrite_is_scheduled = false;
    }

    /// Writes and syncs the drained effects while the caller waits.
    pub fn sync_aof(&mut self) -> io::Result<()> {
        let offset = self.replication.offset();
        self.persistence.aof.log.as_mut().map_or(Ok(()), |log| log.sync_now(offset))
    }

    /// Leaves a whole AOF on disk, which ends with the point from which replication can resume.
    pub(super) fn close_aof(&mut self, cx: &mut Context) -> io::Result<()> {
        self.persistence.aof.cancel_rewrite(cx);
        if !cx.config.appendonly {
            return Ok(());
        }
        if !self.persistence.aof.is_current {
            self.rewrite_now(cx)?;
        }
        if let (Some(log), Some(point)) =
            (&mut self.persistence.aof.log, self.replication.resume_point(cx))
        {
            log.append_note(&replay::resume_note(point));
        }
        self.sync_aof()
    }

    pub(super) fn drive_aof(&mut self, cx: &mut Context) -> bool {
        let aof = &mut self.persistence.aof;
        if !aof.write_delay.is_zero()
            && aof.log.as_ref().is_some_and(|log| !log.buffer().is_empty())
        {
            std::thread::sleep(aof.write_delay);
        }
        if let Some(log) = &mut aof.log
            && cx.timed("aof-write", |cx| {
                log.flush(cx.config.appendfsync, self.replication.offset(), cx.now())
            })
        {
            self.update_status(cx);
        }
        self.drive_rewrite(cx)
    }

    pub(super) fn aof_chores(&mut self, cx: &mut Context) {
        let aof = &mut self.persistence.aof;
        if let Some(Failure::Sync(problem)) = aof.log.as_ref().and_then(|log| log.failure.as_ref())
        {
            let problem = problem.clone();
            aof.forget(cx);
            aof.damage = Some(problem);
        }
        if aof.wants_rewrite(cx)
            && let Err(error) = self.begin_rewrite(cx)
        {
            self.persistence.aof.note_failed_rewrite(&error);
        }
    }
}
