//! Saving the RDB file: on request, at save points, and on the way out.

use std::io;
use std::path::Path;

use redoubt_engine::Context;
use tracing::{info, warn};

use super::{Draft, Export, Header, Progress};
use crate::headroom::TOO_SLOW;
use crate::node::Node;

const RETRY_MS: i64 = 5000;

pub struct Rdb {
    /// With the count of changes at its start.
    pub running: Option<(Export<()>, u64)>,
    /// A save begins as soon as it can.
    pub scheduled: bool,
    pub failure: Option<String>,
    /// The last save was too slow for the writes. That is no fault of the disk, so writes go on.
    pub was_given_up: bool,
    pub saved_at: i64,
    pub saved_changes: u64,
    pub last_duration_ms: Option<i64>,
    pub saves: u64,
    attempted_at: i64,
}

impl Rdb {
    pub fn new(cx: &Context) -> Rdb {
        let (running, scheduled, failure, saved_changes, last_duration_ms, saves, attempted_at) =
            Default::default();
        Rdb {
            running,
            scheduled,
            failure,
            was_given_up: false,
            saved_at: cx.now(),
            saved_changes,
            last_duration_ms,
            saves,
            attempted_at,
        }
    }

    pub fn old_value_bytes(&self, cx: &Context) -> usize {
        self.running.as_ref().map_or(0, |(export, _)| export.old_value_bytes(cx))
    }
}

impl Node {
    fn export_rdb(&mut self, cx: &mut Context) -> io::Result<(Export<()>, u64)> {
        self.persistence.rdb.attempted_at = cx.now();
        self.drain_effects(cx);
        // Inside a transaction the data is ahead of the stream.
        let position = self.replication.resume_point(cx).filter(|_| cx.may_wait());
        let path = Path::new(&cx.config.dir).join(&cx.config.dbfilename);
        let finish = |draft: Draft, permit: &super::export::Permit| {
            draft.sync().and_then(|()| permit.commit(|| draft.publish()))
        };
        let header = Header { position, ..Header::default() };
        Ok((
            Export::start(cx, &self.background, header, move || Draft::create(&path), finish)?,
            cx.stats.changes,
        ))
    }

    pub fn begin_save(&mut self, cx: &mut Context) -> io::Result<()> {
        self.persistence.rdb.running = Some(self.export_rdb(cx)?);
        self.persistence.rdb.scheduled = false;
        info!("Background saving started");
        Ok(())
    }

    /// Saves while everything else waits.
    pub fn save_now(&mut self, cx: &mut Context) -> io::Result<()> {
        while cx.db.keyspace.tidy() {}
        let (export, changes) = self.export_rdb(cx)?;
        export.complete(cx)?;
        self.note_saved(cx, changes);
        Ok(())
    }

    pub fn cancel_save(&mut self, cx: &mut Context) {
        if let Some((export, _)) = self.persistence.rdb.running.take() {
            export.cancel(cx);
        }
    }

    pub fn give_up_save(&mut self, cx: &mut Context) {
        warn!("Background saving failed, because {TOO_SLOW}. The last file stays");
        self.cancel_save(cx);
        self.persistence.rdb.was_given_up = true;
        self.persistence.rdb.attempted_at = cx.now();
    }

    fn note_saved(&mut self, cx: &mut Context, changes: u64) {
        let rdb = &mut self.persistence.rdb;
        (rdb.saved_at, rdb.saved_changes, rdb.failure) = (cx.now(), changes, None);
        rdb.was_given_up = false;
        rdb.saves += 1;
        info!("DB saved on disk");
        self.update_status(cx);
    }

    pub(super) fn drive_save(&mut self, cx: &mut Context) -> bool {
        // A crash must not bring back what FLUSHALL removed.
        if std::mem::take(&mut cx.status.was_emptied) {
            self.cancel_save(cx);
            let is_due = !cx.config.save.is_empty() && !self.persistence.is_loading();
            // With nothing to write it is done at once, so that a SAVE that follows is not refused.
            let is_saved = is_due && cx.db.keyspace.key_count() == 0 && self.save_now(cx).is_ok();
            self.persistence.rdb.scheduled =
                !is_saved && (is_due || self.persistence.rdb.scheduled);
            self.save_if_due(cx);
        }
        let rdb = &mut self.persistence.rdb;
        let Some((export, changes)) = &mut rdb.running else { return false };
        let (result, changes) = match export.drive(cx) {
            Progress::Done(result) => (result, *changes),
            progress => return matches!(progress, Progress::Busy),
        };
        rdb.last_duration_ms = Some(cx.now() - export.started_at);
        rdb.running = None;
        match result {
            Ok(()) => self.note_saved(cx, changes),
            Err(error) => {
                warn!("Background saving failed: {error}");
                rdb.failure = Some(error.to_string());
                self.update_status(cx);
            }
        }
        false
    }

    pub(super) fn save_if_due(&mut self, cx: &mut Context) {
        let rdb = &self.persistence.rdb;
        let (changes, seconds) =
            (cx.stats.changes - rdb.saved_changes, (cx.now() - rdb.saved_at) / 1000);
        let is_due =
            match rdb.failure {
                Some(_) => !cx.config.save.is_empty() && cx.now() - rdb.attempted_at > RETRY_MS,
                None if rdb.was_given_up && cx.now() - rdb.attempted_at <= RETRY_MS => false,
                None => cx.config.save.iter().any(|point| {
                    changes >= point.changes.into() && seconds >= point.seconds.into()
                }),
            };
        if rdb.running.is_none() && (is_due || rdb.scheduled) {
            // It fails only while every snapshot is taken, and is then tried at the next round.
            _ = self.begin_save(cx);
        }
    }
}
