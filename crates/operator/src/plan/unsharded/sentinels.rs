//! Keeps three Sentinels, each told of the primary and of exactly the replicas that there are.
//!
//! They have no disks: a new one learns the epoch from the others. It has its predecessor's address, so the others
//! forget that one when they meet it.

use std::collections::BTreeSet;

use super::{hears_sentinels, sentinels_choice, watches};
use crate::config;
use crate::member::{Mark, MemberId, Process, Role};
use crate::observe::{Watch, Watcher};
use crate::plan::presence::REPLACE_AFTER;
use crate::plan::{Order, Planner, Reason, Source, Step};

impl Planner<'_> {
    pub(in crate::plan) fn keep_sentinels(&mut self) {
        let seen = self.topology.seen;
        if !self.goal.has_sentinels() {
            return self.remove_sentinels();
        }
        for id in MemberId::sentinels() {
            match seen.sentinels.get(&id).map(|sentinel| &sentinel.answer) {
                Some(Ok(watcher)) => self.instruct(id, watcher),
                _ => self.revive(id),
            }
        }
        self.roll_sentinels();
    }

    fn remove_sentinels(&mut self) {
        let seen = self.topology.seen;
        let is_at_rest = self.topology.live_primary(0).is_some()
            && watches(seen).all(|(_, it)| !it.is_failing_over);
        for (id, sentinel) in &seen.sentinels {
            self.find(Reason::Scaling, format!("{} is to be removed", self.name(*id)));
            if is_at_rest && sentinel.member.process != Process::Stopping {
                self.steps.push(Step::Remove { member: *id });
            }
        }
    }

    fn revive(&mut self, id: MemberId) {
        let member = self.topology.member(id);
        let is_overdue =
            self.memory.silent_for(id, self.topology.seen.now).min(member.age) >= REPLACE_AFTER;
        self.steps.push(match member.process {
            Process::Absent => Step::Create { member: id, from: Source::Proven },
            Process::Stranded { .. } if is_overdue => Step::Discard { member: id },
            Process::Running if is_overdue => Step::Stop { member: id },
            Process::Failing(_) | Process::Starting if self.sentinel_is_outdated(id) => {
                Step::Stop { member: id }
            }
            _ => return,
        });
    }

    fn instruct(&mut self, id: MemberId, watcher: &Watcher) {
        let (topology, seen) = (self.topology, self.topology.seen);
        if watcher.stale_certificate {
            self.steps.push(Step::LoadCertificate { member: id });
        }
        if watcher.stale_accounts {
            self.steps.push(Step::SetAccounts { member: id });
        }
        let watch = watcher.watch.as_ref().filter(|watch| seen.member_at(&watch.primary).is_some());
        let order = match (watch, topology.primary(0)) {
            (Some(watch), _) => self.correction(watch),
            // A primary that is on hold is not yet known to be the right one.
            (None, Some(primary))
                if hears_sentinels(seen)
                    && topology.live.get(&primary).is_none_or(|server| !server.recovering) =>
            {
                Some(Order::Monitor { primary })
            }
            (None, _) => None,
        };
        self.steps.extend(order.map(|order| Step::Tell { member: id, order }));
        let mark = Mark { role: Role::Sentinel, serving: watch.is_some() };
        if topology.member(id).mark != Some(mark) {
            self.steps.push(Step::Mark { member: id, mark });
        }
    }

    fn correction(&self, watch: &Watch) -> Option<Order> {
        let down_after = config::node_timeout(&self.goal.template.config);
        if watch.down_after != down_after {
            return Some(Order::Tune { down_after });
        }
        let topology = self.topology;
        let existing: BTreeSet<_> =
            topology.seen.members.values().filter_map(|member| member.location()).collect();
        let live = topology.live.keys().filter_map(|id| topology.member(*id).location());
        let add: Vec<_> =
            live.filter(|at| *at != watch.primary && !watch.replicas.contains(at)).collect();
        let forget: Vec<_> = watch
            .replicas
            .difference(&existing)
            .filter(|_| !watch.is_failing_over)
            .cloned()
            .collect();
        (add.len() + forget.len() > 0).then_some(Order::ListReplicas { add, forget })
    }

    /// It has met the other Sentinels, and has caught up with their epoch.
    pub(in crate::plan) fn knows_the_group(&self, id: MemberId) -> bool {
        let seen = self.topology.seen;
        let latest = watches(seen).map(|(_, watch)| watch.epoch).max();
        watches(seen).any(|(other, watch)| {
            other == id
                && watch.other_sentinels + 1 == MemberId::sentinels().len()
                && Some(watch.epoch) == latest
        })
    }

    /// They follow the last template that a server served with, so a bad image never reaches them.
    fn sentinel_is_outdated(&self, id: MemberId) -> bool {
        let template = self.memory.proven.as_ref().unwrap_or(&self.goal.template).for_sentinel();
        let member = self.topology.member(id);
        member.revision != template.revision()
            || member
                .address
                .is_some_and(|address| member.config != template.config_at(address.ip()))
    }

    /// One at a time, and last of all.
    fn roll_sentinels(&mut self) {
        let seen = self.topology.seen;
        let Some((id, _)) = seen.watchers().find(|(id, _)| self.sentinel_is_outdated(*id)) else {
            return;
        };
        let is_at_rest = self.steps.is_empty()
            && self.findings.is_empty()
            && self.topology.agreed
            && sentinels_choice(seen).is_some()
            && MemberId::sentinels().all(|id| self.knows_the_group(id));
        self.find(Reason::Rolling, format!("{} is to be restarted", self.name(id)));
        if is_at_rest {
            self.steps.push(Step::Stop { member: id });
        }
    }
}
