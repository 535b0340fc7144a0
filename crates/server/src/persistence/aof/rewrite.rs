//! Rewriting the AOF: a snapshot becomes the new base, and the writes after it go to a new log.

use std::io;

use redoubt_engine::Context;
use redoubt_formats::aof::Part;
use tracing::{info, warn};

use super::synced::LogFile;
use super::{Aof, Log};
use crate::background::Task;
use crate::headroom::TOO_SLOW;
use crate::node::Node;
use crate::persistence::export::Permit;
use crate::persistence::{Draft, Export, Header, Progress};

const FIRST_RETRY_MS: i64 = 500;
const LONGEST_RETRY_MS: i64 = 30_000;

pub(super) enum Rewrite {
    /// Another thread adds the next log to the manifest, while writes still go to the present one.
    /// That is synced up to `logged_bytes` meanwhile, so that little is left to sync at the switch.
    Preparing { task: Task<(Part, LogFile)>, logged_bytes: u64 },
    /// It ends with the base's size. `logged_bytes` is the count at its start.
    Saving { export: Export<u64>, logged_bytes: u64 },
}

impl Aof {
    pub(super) fn wants_rewrite(&self, cx: &Context) -> bool {
        let (config, stats) = (&cx.config, &self.stats);
        let grown_bytes = stats
            .base_bytes
            .max(1)
            .saturating_mul(100 + u64::from(config.auto_aof_rewrite_percentage))
            / 100;
        let has_grown = config.auto_aof_rewrite_percentage > 0
            && self.current_bytes() > config.auto_aof_rewrite_min_size as u64
            && self.current_bytes() >= grown_bytes;
        let is_needed =
            config.appendonly && (!self.is_current || (has_grown && self.failure().is_none()));
        let retry_ms = match stats.failed_rewrites_in_a_row {
            0 => 0,
            failures => LONGEST_RETRY_MS.min(FIRST_RETRY_MS << failures.min(8)),
        };
        let may_retry = !(0..retry_ms).contains(&(cx.now() - stats.rewrite_started_at));
        self.rewrite.is_none() && (stats.rewrite_is_scheduled || (is_needed && may_retry))
    }

    pub(super) fn cancel_rewrite(&mut self, cx: &mut Context) {
        match self.rewrite.take() {
            // An empty log at the manifest's end does no harm.
            Some(Rewrite::Preparing { task, .. }) => _ = task.wait(),
            Some(Rewrite::Saving { export, .. }) => _ = export.cancel(cx),
            None => {}
        }
    }

    pub fn old_value_bytes(&self, cx: &Context) -> usize {
        match &self.rewrite {
            Some(Rewrite::Saving { export, .. }) => export.old_value_bytes(cx),
            _ => 0,
        }
    }

    pub fn give_up_rewrite(&mut self, cx: &mut Context) {
        self.cancel_rewrite(cx);
        self.note_failed_rewrite(&io::Error::other(TOO_SLOW));
        // The rest before the next attempt begins now.
        self.stats.rewrite_started_at = cx.now();
    }

    pub(super) fn note_failed_rewrite(&mut self, error: &io::Error) {
        warn!("The AOF rewrite failed, and the files from before it stay: {error}");
        self.stats.failed_rewrites_in_a_row += 1;
        if !self.is_current {
            self.closed_at_bytes = self.logged().0;
            self.log = None;
        }
    }
}

impl Node {
    /// It must not be called inside a transaction.
    pub fn begin_rewrite(&mut self, cx: &mut Context) -> io::Result<()> {
        self.drain_effects(cx);
        let aof = &mut self.persistence.aof;
        (aof.stats.rewrite_is_scheduled, aof.stats.rewrite_started_at) = (false, cx.now());
        aof.stats.rewrites += 1;
        let folder = aof.folder(&cx.config)?;
        info!("Background append only file rewriting started");
        if aof.is_current {
            let task = self.background.spawn("aof", move || folder.lock().add_log());
            aof.rewrite = Some(Rewrite::Preparing { task, logged_bytes: aof.logged().0 });
            aof.request_sync();
            return Ok(());
        }
        folder.lock().mark_behind()?;
        let log = cx.config.appendonly.then(|| folder.lock().create_log()).transpose()?;
        let part = log.map(|(part, file)| {
            aof.log = Some(Log::new(file, aof.logged().0, &self.background));
            part
        });
        self.update_status(cx);
        self.save_base(cx, part)
    }

    fn save_base(&mut self, cx: &mut Context, log: Option<Part>) -> io::Result<()> {
        let aof = &mut self.persistence.aof;
        let folder = aof.folder(&cx.config)?;
        let base = folder.lock().next_base();
        let path = folder.lock().path_of(&base);
        // The kernel reports a failed sync only once, and a log that is in use must be the one to hear.
        let log_file = aof.log.as_ref().filter(|_| !aof.is_current).map(Log::file);
        let finish = move |draft: Draft, permit: &Permit| {
            let len = draft.len();
            draft.sync()?;
            log_file.map_or(Ok(()), |log| log.file.sync_data())?;
            permit.commit(|| folder.lock().replace_base(draft, base, log)).map(|()| len)
        };
        let header = Header { is_aof_base: true, ..Header::default() };
        let export =
            Export::start(cx, &self.background, header, move || Draft::create(&path), finish)?;
        aof.rewrite = Some(Rewrite::Saving { export, logged_bytes: aof.logged().0 });
        Ok(())
    }

    /// Writes a whole new AOF while everything else waits. The present one must not be current.
    pub(super) fn rewrite_now(&mut self, cx: &mut Context) -> io::Result<()> {
        while cx.db.keyspace.tidy() {}
        self.begin_rewrite(cx)?;
        if let Some(Rewrite::Saving { export, logged_bytes }) = self.persistence.aof.rewrite.take()
        {
            let base_bytes = export.complete(cx)?;
            self.note_rewritten(cx, base_bytes, logged_bytes);
        }
        Ok(())
    }

    fn note_rewritten(&mut self, cx: &mut Context, base_bytes: u64, logged_bytes: u64) {
        let aof = &mut self.persistence.aof;
        (aof.is_current, aof.damage) = (aof.log.is_some(), None);
        let stats = &mut aof.stats;
        (stats.base_bytes, stats.logged_at_base_bytes, stats.failed_rewrites_in_a_row) =
            (base_bytes, logged_bytes, 0);
        stats.last_rewrite_ms = Some(cx.now() - stats.rewrite_started_at);
        info!("Background AOF rewrite finished successfully");
        self.update_status(cx);
    }

    /// It runs just after the log was written. Returns whether more is ready to do.
    pub(super) fn drive_rewrite(&mut self, cx: &mut Context) -> bool {
        let aof = &mut self.persistence.aof;
        let outcome = match (&mut aof.rewrite, &mut aof.log) {
            // A log that ends in half a command must be finished first.
            (Some(Rewrite::Preparing { task, logged_bytes }), Some(log))
                if log.buffer().is_empty()
                    && log.synced.bytes >= *logged_bytes
                    && !log.is_switching() =>
            {
                let Some(prepared) = task.poll() else { return false };
                aof.rewrite = None;
                let part = prepared.map(|(part, file)| {
                    log.switch_to(file);
                    part
                });
                part.and_then(|part| self.save_base(cx, Some(part)))
            }
            (Some(Rewrite::Saving { export, logged_bytes }), _) => {
                let (result, logged_bytes) = match export.drive(cx) {
                    Progress::Done(result) => (result, *logged_bytes),
                    progress => return matches!(progress, Progress::Busy),
                };
                aof.rewrite = None;
                result.map(|base_bytes| self.note_rewritten(cx, base_bytes, logged_bytes))
            }
            _ => return false,
        };
        if let Err(error) = outcome {
            self.persistence.aof.note_failed_rewrite(&error);
        }
        true
    }
}
