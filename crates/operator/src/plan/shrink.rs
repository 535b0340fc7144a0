//! Takes away the members that the goal no longer asks for.

use super::memory::LINGER_SECONDS;
use super::{Planner, Reason, Step};
use crate::member::{Disk, MemberId, Process};

impl Planner<'_> {
    pub(super) fn shrink(&mut self) {
        let topology = self.topology;
        let leaving = topology.shards.range(self.goal.shards..).map(|(shard, _)| *shard);
        let since =
            |shard| self.memory.drained_since.get(&shard).copied().unwrap_or(topology.seen.now);
        let drained =
            leaving.filter(|shard| topology.is_drained(*shard)).map(|shard| (shard, since(shard)));
        self.memory.drained_since = drained.collect();

        // Replicas go first, or a departing primary would hand over to one.
        let mut surplus: Vec<_> = topology.members().filter(|id| !self.wants(*id)).collect();
        surplus.sort_by_key(|id| (topology.primary(id.shard) == Some(*id), std::cmp::Reverse(*id)));
        for id in surplus {
            self.find(Reason::Scaling, format!("{} is to be removed", self.name(id)));
            let member = topology.member(id);
            if member.process == Process::Stopping {
                self.claimed.insert(id.shard);
            } else if member.process == Process::Absent
                && matches!(member.disk, Disk::None | Disk::Deleting)
            {
                if member.address.is_some() {
                    self.steps.push(Step::Remove { member: id });
                }
            } else if self.memory.is_fresh(id) {
                self.disturb(Step::Remove { member: id });
            } else if id.shard >= self.goal.shards {
                self.remove_with_its_shard(id);
            } else if !self.keeps_members.contains(&id.shard) {
                self.remove_from_its_shard(id);
            }
        }
    }

    fn remove_with_its_shard(&mut self, id: MemberId) {
        let topology = self.topology;
        let lingered = |since: &u64| topology.seen.now >= since + LINGER_SECONDS;
        let unneeded = self.memory.drained_since.get(&id.shard).is_some_and(lingered)
            && topology.agreed
            && !topology.migrating
            && topology
                .live
                .values()
                .all(|server| server.seat.as_ref().is_none_or(|seat| !seat.has_pledges));
        if unneeded || self.is_blank_in_unformed_cluster(id) {
            self.disturb(Step::Remove { member: id });
        }
    }

    fn remove_from_its_shard(&mut self, id: MemberId) {
        let topology = self.topology;
        let staying = || {
            topology.shards[&id.shard].members.iter().copied().filter(|other| self.wants(*other))
        };
        let staying_are_current = staying().all(|other| topology.is_current(other));
        if topology.slots(id).is_some() {
            let heir = staying().find(|other| topology.is_synced_replica(*other));
            if let Some(heir) = heir.filter(|_| staying_are_current) {
                self.switch_over(heir);
            }
        } else if self.is_blank_in_unformed_cluster(id)
            || (self.is_expendable(id)
                && !topology.migrating
                && !self.memory.is_lingering(id)
                && (staying_are_current && !self.is_rerouting() || !topology.is_serving(id)))
        {
            self.disturb(Step::Remove { member: id });
        }
    }

    /// After a switchover clients ask any member for the new routes, and one that is just going would stall them.
    fn is_rerouting(&self) -> bool {
        let must_hand_over = |id| !self.wants(id) && self.topology.slots(id).is_some();
        (self.topology.members().filter(|id| id.shard < self.goal.shards))
            .any(|id| must_hand_over(id) || self.memory.is_lingering(id))
    }

    fn is_blank_in_unformed_cluster(&self, id: MemberId) -> bool {
        let blank =
            |server: &&crate::observe::Server| server.keys == 0 && server.me().slots.is_empty();
        !self.memory.formed && self.topology.live.get(&id).is_some_and(blank)
    }
}
