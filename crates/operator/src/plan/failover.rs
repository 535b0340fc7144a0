//! Steps in where the servers cannot replace a primary by themselves, and deals with a shard that has no copy left.

use std::time::Duration;

use super::{Planner, Promotion, Reason, Step};
use crate::config;
use crate::member::{MemberId, Process};
use crate::observe::{Answer, Link, NodeId, Server};
use crate::resource::OnShardLoss;
use crate::slots::Slots;

/// A primary that is back from its own disk within this time loses nothing, which no promotion can promise.
const LEAST_PATIENCE: Duration = Duration::from_secs(10);

impl Planner<'_> {
    pub(super) fn replace_primaries(&mut self) {
        let topology = self.topology;
        for (node, slots) in &topology.owners {
            match topology.member_of(*node) {
                Some(primary) if topology.is_live(primary) => self.explain_recovery(primary),
                Some(primary) => self.replace_silent(primary, *node),
                None if topology.departed.contains(node) => self.replace_departed(*node, slots),
                None => {}
            }
        }
        // No one else can say that a cluster's only member owns the slots.
        if let [only] = Vec::from_iter(topology.members())[..]
            && self.memory.formed
            && self.is_overdue(only)
        {
            self.await_only_copy(only);
        }
        if self.memory.formed
            && !topology.unclaimed.is_empty()
            && topology.all_live()
            && self.accept_loss(&topology.unclaimed)
        {
            self.assign_unclaimed_slots();
        }
    }

    /// A primary that restarted without its data waits for as long as a replica that may have it is away.
    fn explain_recovery(&mut self, primary: MemberId) {
        let topology = self.topology;
        let overdue =
            |id: &&MemberId| self.memory.silent_for(**id, topology.seen.now) >= LEAST_PATIENCE;
        if topology.live[&primary].recovering
            && let Some(away) = topology.shards[&primary.shard].members.iter().find(overdue)
        {
            let message = format!(
                "{} restarted without its data, and {} may have the only copy; \
                 bring that member back, or give up its copy by deleting its pod and its claim",
                self.name(primary),
                self.name(*away)
            );
            self.find(Reason::NoSafeReplica, message);
        }
    }

    /// The live replica of a node that has most of its data.
    fn best_replica(&self, primary: NodeId) -> Option<MemberId> {
        let replicas =
            self.topology.live.iter().filter(|(_, server)| server.me().follows == Some(primary));
        let best = replicas.max_by_key(|(id, server)| {
            (server.link != Link::NeverUp, server.offset, server.keys, std::cmp::Reverse(**id))
        });
        best.map(|(id, _)| *id)
    }

    fn is_overdue(&self, primary: MemberId) -> bool {
        let seen = &self.topology.seen;
        let patience = LEAST_PATIENCE.max(2 * config::node_timeout(&self.goal.template.config));
        self.memory.silent_for(primary, seen.now) >= patience
            && !matches!(seen.answers.get(&primary), Some(Answer::Loading))
    }

    fn await_only_copy(&mut self, primary: MemberId) {
        let message = format!(
            "{} is down and no replica is known to have its data; \
             bring it back, or give up its copy by deleting its pod and its claim",
            self.name(primary)
        );
        self.find(Reason::NoSafeReplica, message);
    }

    fn replace_silent(&mut self, primary: MemberId, node: NodeId) {
        let topology = self.topology;
        if !self.is_overdue(primary) {
            return;
        }
        // A replica that never synced may be far behind the primary's disk.
        let Some(heir) =
            self.best_replica(node).filter(|id| topology.live[id].link != Link::NeverUp)
        else {
            return self.await_only_copy(primary);
        };
        // A replica that still hears from its primary shows that only the operator is cut off. The bus tells that
        // best: a replication link to a hung server stays up for a minute.
        let hears_it = |server: &&Server| {
            server.me().follows == Some(node)
                && server.view.get(&node).is_some_and(|peer| !peer.failing)
        };
        if topology.has_quorum() || topology.live.values().any(hears_it) {
            return;
        }
        match topology.member(primary).process {
            Process::Absent | Process::Stranded { fenced: true } => {
                self.change_owner(Step::Promote { member: heir, how: Promotion::Takeover });
            }
            Process::Stopping => {}
            _ => _ = self.disturb(Step::Fence { member: primary }),
        }
        // The old primary stays down until its heir has the slots.
        self.claimed.insert(primary.shard);
    }

    fn replace_departed(&mut self, node: NodeId, slots: &Slots) {
        let topology = self.topology;
        let heir = self.best_replica(node);
        let promote = |member, how| Step::Promote { member, how };
        if let Some(heir) = heir.filter(|id| topology.live[id].link != Link::NeverUp) {
            let how = if topology.has_quorum() { Promotion::Election } else { Promotion::Takeover };
            return self.change_owner(promote(heir, how));
        }
        // What is left is an old copy or none, so first hear from every member that may have a better one.
        let may_hold_it = |id: &MemberId| {
            heir.is_none_or(|heir| heir.shard == id.shard) && !self.memory.is_fresh(*id)
        };
        if topology.seen.members.keys().any(|id| may_hold_it(id) && !topology.is_live(*id)) {
            return;
        }
        match heir {
            Some(heir) if topology.live[&heir].keys > 0 || self.accept_loss(slots) => {
                self.change_owner(promote(heir, Promotion::Takeover));
            }
            None if self.accept_loss(slots) => {
                // That leaves the slots unclaimed, for a later pass to assign.
                for (id, _) in
                    topology.live.iter().filter(|(_, server)| server.view.contains_key(&node))
                {
                    self.steps.push(Step::Forget { member: *id, nodes: vec![node] });
                }
            }
            _ => {}
        }
    }

    fn accept_loss(&mut self, slots: &Slots) -> bool {
        let accepted = self.goal.on_shard_loss == OnShardLoss::ServeEmpty;
        let next = if accepted {
            "they will be served empty"
        } else {
            "put back a claim that holds them, or set spec.onShardLoss to ServeEmpty to go on without their keys"
        };
        self.find(Reason::DataLost, format!("every copy of slots {slots} is gone; {next}"));
        accepted
    }
}
