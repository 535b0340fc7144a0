//! Gives servers their roles in Sentinel mode, where the Sentinels cannot or would be slow to.

use std::cmp::Reverse;
use std::time::Duration;

use super::{
    best_copy, hears_sentinels, may_start_from, missing, sentinels_are_quiet, sentinels_choice,
    watches,
};
use crate::config;
use crate::member::{Disk, MemberId, Process};
use crate::observe::{Link, NodeId};
use crate::plan::{Order, Planner, Reason, Step};

/// After this many times their time-out, the Sentinels are taken to have found no replica that they trust.
const SENTINELS_GIVE_UP: u32 = 6;
const MISSED_AFTER: Duration = Duration::from_secs(10);

impl Planner<'_> {
    fn tell(&mut self, member: MemberId, order: Order) {
        self.claimed.insert(0);
        self.steps.push(Step::Tell { member, order });
    }

    pub(in crate::plan) fn restore_primary(&mut self) {
        let (topology, seen) = (self.topology, self.topology.seen);
        let Some(primary) = topology.primary(0) else { return self.explain_wait() };
        if !hears_sentinels(seen) || watches(seen).any(|(_, watch)| watch.is_failing_over) {
            return;
        }
        let Some(server) = topology.live.get(&primary) else {
            return self.replace_silent_primary(primary);
        };
        let was_primary = server.standing.as_ref().is_some_and(|standing| standing.was_primary);
        if !server.recovering {
            // A server with no replicas leads from its start, and its disk must say so too.
            if server.me().follows.is_none()
                && !was_primary
                && topology.member(primary).disk == Disk::Present
            {
                self.tell(primary, Order::Lead);
            }
        } else if let Some(heir) = self.heir(primary) {
            self.force(heir);
        } else if was_primary {
            self.tell(primary, Order::Lead);
        } else {
            let best = best_copy(self.goal, &self.memory, seen);
            match best.filter(|id| may_start_from(self.goal, &self.memory, seen, *id)) {
                Some(best) if best == primary => self.tell(primary, Order::Lead),
                Some(best) => self.force(best),
                None => self.explain_wait(),
            }
        }
    }

    /// The replica that has most of what the primary sent before it went.
    fn heir(&self, primary: MemberId) -> Option<MemberId> {
        let replicas = self.topology.live.iter().filter(|(_, server)| {
            server.me().follows == Some(NodeId::of(primary)) && server.link != Link::NeverUp
        });
        replicas.max_by_key(|(id, server)| (server.offset, Reverse(**id))).map(|(id, _)| *id)
    }

    fn replace_silent_primary(&mut self, primary: MemberId) {
        let (topology, seen) = (self.topology, self.topology.seen);
        let silent_for = self.memory.silent_for(primary, seen.now);
        let Some(heir) = self.heir(primary) else {
            if silent_for >= MISSED_AFTER {
                self.ask_for_the_copy_of(primary);
            }
            return;
        };
        let is_given_up = silent_for
            >= SENTINELS_GIVE_UP * config::node_timeout(&self.goal.template.config)
            && topology.live[&heir].link == Link::Broken
            && watches(seen).next().is_some()
            && watches(seen).all(|(_, watch)| watch.doubts_primary);
        if topology.member(primary).process == Process::Absent || is_given_up {
            self.force(heir);
        }
    }

    fn force(&mut self, heir: MemberId) {
        let seen = self.topology.seen;
        match sentinels_choice(seen) {
            None => self.tell(heir, Order::Lead),
            Some((_, sentinel)) if self.knows_replica(sentinel, heir) => {
                self.tell(sentinel, Order::Force { to: heir })
            }
            Some(_) => {}
        }
    }

    pub(in crate::plan) fn hand_over(&mut self, to: MemberId) {
        let topology = self.topology;
        let Some(primary) =
            topology.live_primary(0).filter(|_| topology.agreed && !self.claimed.contains(&0))
        else {
            return;
        };
        match sentinels_choice(topology.seen) {
            None => self.tell(primary, Order::HandOver { to }),
            Some((_, sentinel)) if self.knows_replica(sentinel, to) => {
                self.tell(sentinel, Order::HandOver { to })
            }
            Some(_) => {}
        }
    }

    fn knows_replica(&self, sentinel: MemberId, replica: MemberId) -> bool {
        let location = self.topology.member(replica).location();
        watches(self.topology.seen).any(|(id, watch)| {
            id == sentinel && location.as_ref().is_some_and(|at| watch.replicas.contains(at))
        })
    }

    fn explain_wait(&mut self) {
        let seen = self.topology.seen;
        match missing(&self.memory, seen) {
            _ if !self.memory.formed => {}
            Some(away) if self.memory.silent_for(away, seen.now) >= MISSED_AFTER => {
                self.ask_for_the_copy_of(away)
            }
            None if seen.servers().next().is_some() && hears_sentinels(seen) => {
                let remedy = "put back a claim that holds it, or set spec.onShardLoss to ServeEmpty to go on without it";
                self.find(Reason::DataLost, format!("every copy of the data is gone; {remedy}"));
            }
            _ => {}
        }
    }

    fn ask_for_the_copy_of(&mut self, away: MemberId) {
        let remedy = "bring it back, or give up its copy by deleting its pod and its claim";
        self.find(
            Reason::NoSafeReplica,
            format!("{} is down and may have the best copy; {remedy}", self.name(away)),
        );
    }

    pub(in crate::plan) fn attach_replicas(&mut self) {
        let topology = self.topology;
        let Some(primary) = topology.live_primary(0) else { return };
        if self.claimed.contains(&0) || !sentinels_are_quiet(topology.seen, primary) {
            return;
        }
        for (id, server) in &topology.live {
            if *id != primary && server.me().follows != Some(NodeId::of(primary)) {
                self.steps.push(Step::Tell { member: *id, order: Order::Follow { primary } });
            }
        }
    }
}
