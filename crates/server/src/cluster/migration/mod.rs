//! The data of atomic slot migration. The protocol decides each step, and this carries it out.
//!
//! A job's stream is plain write commands: first those that rebuild a snapshot of the slots, then the
//! effects of the writes since. The target runs them, so they reach its AOF and replicas as any
//! write does, whatever server those replicas are.

mod export;
mod import;
mod pieces;
mod strays;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use redoubt_cluster::{JobId, MigrationStep, Slot, SlotSet};
use redoubt_engine::{Audience, Context, Effect};

use self::export::Export;
use self::import::Import;
use crate::node::Node;

#[derive(Default)]
pub struct Transfers {
    exports: BTreeMap<JobId, Export>,
    imports: BTreeMap<JobId, Import>,
    /// A write that has no slot, such as FLUSHALL, has changed the data under the jobs.
    is_spoiled: bool,
}

fn ranges(slots: &SlotSet) -> Vec<RangeInclusive<Slot>> {
    slots.ranges().iter().map(|&(first, last)| first..=last).collect()
}

impl Transfers {
    #[inline]
    pub fn is_active(&self) -> bool {
        !self.exports.is_empty() || !self.imports.is_empty()
    }

    /// Memory that holds writes for targets.
    pub fn buffered_bytes(&self) -> usize {
        self.exports.values().map(Export::buffered_bytes).sum()
    }

    pub fn export_sizes(&self, cx: &Context) -> impl Iterator<Item = (usize, JobId)> {
        self.exports.iter().map(|(job, export)| (export.held_bytes(cx), *job))
    }

    pub fn append(&mut self, effect: Effect) {
        // A request is its count and its first word's length, each on a line, and then that word.
        let name = effect
            .bytes
            .splitn(4, |&byte| byte == b'\n')
            .nth(2)
            .unwrap_or_default()
            .trim_ascii_end();
        let is = |word: &str| name.eq_ignore_ascii_case(word.as_bytes());
        match effect.slot {
            // No client sees the slots on the target before all has arrived, so MULTI and EXEC can go.
            _ if effect.audience != Audience::ALL || is("MULTI") || is("EXEC") => {}
            Some(slot) => {
                self.exports.values_mut().for_each(|export| export.append(slot, effect.bytes))
            }
            None => self.is_spoiled |= !is("FUNCTION"),
        }
    }

    fn mark_arriving(&self, cx: &mut Context) {
        cx.db.arriving = self.imports.values().flat_map(|import| ranges(&import.slots)).collect();
    }
}

impl Node {
    pub(super) fn take_step(&mut self, cx: &mut Context, job: JobId, step: MigrationStep) {
        self.drain_effects(cx);
        let outcome = match step {
            MigrationStep::Export(slots) => self.begin_export(cx, job, slots),
            MigrationStep::Apply(bytes) => self.apply_import(cx, job, bytes),
            MigrationStep::Import(slots) => return self.begin_import(cx, job, slots),
            MigrationStep::Store => return self.begin_storing(job),
            MigrationStep::End => return self.end_transfer(cx, job),
        };
        if let Err(reason) = outcome {
            self.fail_transfer(cx, job, &reason);
        }
    }

    /// Steps that were already queued for the job then find nothing to work on.
    pub fn fail_transfer(&mut self, cx: &mut Context, job: JobId, reason: &str) {
        self.end_transfer(cx, job);
        if let Some(member) = &mut self.cluster {
            member.protocol.fail_migration(job, reason);
        }
    }

    fn end_transfer(&mut self, cx: &mut Context, job: JobId) {
        let Some(member) = &mut self.cluster else { return };
        if let Some(export) = member.transfers.exports.remove(&job) {
            export.end(cx, &self.background);
        }
        if let Some(import) = member.transfers.imports.remove(&job) {
            cx.disconnect(import.client);
        }
        member.transfers.is_spoiled &= member.transfers.is_active();
        member.transfers.mark_arriving(cx);
        self.update_status(cx);
    }

    /// Does a slice of each job, and of deleting stray keys. Returns whether more is ready to do.
    pub(super) fn drive_transfers(&mut self, cx: &mut Context) -> bool {
        let Some(member) = &mut self.cluster else { return false };
        let mut is_busy = false;
        if member.transfers.is_active() {
            if std::mem::take(&mut member.transfers.is_spoiled) || self.persistence.is_loading() {
                member.protocol.abandon_migrations("The data was flushed or replaced");
                return true;
            }
            is_busy = self.drive_exports(cx);
            self.finish_storing(cx);
        }
        is_busy | self.drop_some_strays(cx)
    }
}
