//! Forms the cluster, introduces members to each other, attaches replicas, and forgets departed nodes.

use super::{Planner, Promotion, Reason, Step, balance};
use crate::member::MemberId;
use crate::observe::Server;

/// In a larger cluster gossip finds the rest sooner than the operator could name them.
const MEETINGS_PER_PASS: usize = 32;

impl Planner<'_> {
    pub(super) fn join(&mut self) {
        let topology = self.topology;
        if !self.memory.formed {
            // A member that has not answered may hold a formed cluster. Nodes meet only once they have their slots,
            // because only a node that is alone can be given its epoch.
            if topology.all_live() && self.claimed.is_empty() {
                self.assign_unclaimed_slots();
            }
            return;
        }
        for (id, server) in &topology.live {
            if !self.claimed.contains(&id.shard) {
                self.introduce(*id, server);
                self.attach(*id, server);
                self.forget_departed(*id, server);
            }
        }
    }

    /// Shares out the slots that have no owner, towards an even split.
    pub(super) fn assign_unclaimed_slots(&mut self) {
        let topology = self.topology;
        let Some(primaries) = (0..self.goal.shards)
            .map(|shard| topology.live_primary(shard))
            .collect::<Option<Vec<_>>>()
        else {
            return;
        };
        let mut unclaimed = topology.unclaimed.clone();
        for (member, lacking) in balance::shortfalls(topology, &primaries) {
            let slots = unclaimed.lowest(lacking.try_into().unwrap_or(0));
            if slots.is_empty() {
                continue;
            }
            unclaimed = unclaimed.without(&slots);
            let server = topology.live[&member];
            let alone =
                server.view.len() == 1 && server.meeting.is_empty() && server.me().epoch == 0;
            // Distinct epochs from the start spare the nodes a round of collisions.
            let epoch = (alone && !self.memory.formed).then_some(u64::from(member.shard) + 1);
            self.disturb(Step::AddSlots { member, slots, epoch });
        }
    }

    /// Every pair is introduced, so that nothing waits for gossip. That also mends a changed address.
    fn introduce(&mut self, id: MemberId, server: &Server) {
        let strangers = self.topology.live.iter().filter_map(|(other_id, other)| {
            let address = other.me().address?;
            let unknown = match server.view.get(&other.id) {
                Some(peer) => peer.address != Some(address),
                // One MEET makes both sides know each other.
                None => id < *other_id || other.view.contains_key(&server.id),
            };
            (unknown && !server.meeting.contains(&address)).then_some(address)
        });
        let peers: Vec<_> = strangers.take(MEETINGS_PER_PASS).collect();
        if !peers.is_empty() {
            self.steps.push(Step::Meet { member: id, peers });
        }
    }

    fn attach(&mut self, id: MemberId, server: &Server) {
        let topology = self.topology;
        let follows = server.me().follows;
        if !server.me().slots.is_empty() || server.migrations.running {
            return;
        }
        let Some(primary) = topology.primary(id.shard) else {
            // A shard with no slots has no one to vote for it, and all of its members may be replicas.
            let orphan = follows.is_some_and(|node| topology.departed.contains(&node));
            if orphan && topology.is_drained(id.shard) && self.wants(id) {
                self.change_owner(Step::Promote { member: id, how: Promotion::Takeover });
            }
            return;
        };
        let Some(target) = topology.live.get(&primary).filter(|_| primary != id) else { return };
        if follows == Some(target.id)
            || server.view.get(&target.id).is_none_or(|peer| peer.follows.is_some())
        {
            return;
        }
        // Following a new primary erases what the member holds.
        let safe = match follows {
            _ if server.keys == 0 => follows
                .is_none_or(|node| !topology.owners.contains_key(&node) || self.answers_as(node)),
            Some(node) if topology.owners.contains_key(&node) => self.answers_as(node),
            Some(_) => self.is_expendable(id),
            None => {
                let name = self.name(id);
                let message = format!(
                    "{name} holds {} keys but owns no slots, so it is left out of its shard; \
                     save what you need from it, then run FLUSHALL there",
                    server.keys
                );
                self.find(Reason::StrayData, message);
                false
            }
        };
        if safe {
            self.steps.push(Step::Replicate { member: id, primary });
        }
    }

    fn answers_as(&self, node: crate::observe::NodeId) -> bool {
        self.topology.member_of(node).is_some_and(|id| self.topology.is_live(id))
    }

    fn forget_departed(&mut self, id: MemberId, server: &Server) {
        let topology = self.topology;
        let forgettable = |node: &_| {
            server.view.get(node).is_some_and(|peer| peer.slots.is_empty())
                && !topology.owners.contains_key(node)
                // Forgetting spreads, and no node can forget its own primary.
                && topology.live.values().all(|other| other.me().follows != Some(*node))
        };
        let nodes: Vec<_> = topology.departed.iter().copied().filter(forgettable).collect();
        if !nodes.is_empty() {
            self.steps.push(Step::Forget { member: id, nodes });
        }
    }
}
