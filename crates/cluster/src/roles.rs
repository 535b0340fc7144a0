//! Who replicates whom.

use redoubt_replication::quorum::Quorum;
use tracing::info;

use crate::wire::Header;
use crate::{Cluster, Durability, Epoch, Millis, Node, NodeId, Role, ShardId, SlotSet};

/// How long a primary goes without replicas before another shard gives it one.
const ORPHAN_DELAY_MS: Millis = 5000;

impl Cluster {
    pub(crate) fn set_role(&mut self, id: NodeId, role: Role) {
        let Some(node) = self.node_mut(id).filter(|node| node.role != role) else { return };
        // A promoted replica's shard has had replicas, whatever became of them.
        node.had_replicas = node.primary().is_some() && role == Role::Primary;
        node.role = role;
        self.changed();
    }

    /// Names the shard of a node and its replicas.
    pub(crate) fn set_shard(&mut self, id: NodeId, shard: ShardId) {
        if self.node(id).is_some_and(|node| node.shard != shard) {
            for node in std::iter::once(&mut self.me).chain(self.peers.values_mut()) {
                if node.id == id || node.primary() == Some(id) {
                    node.shard = shard;
                }
            }
            self.changed();
        }
    }

    pub(crate) fn learn_replica(&mut self, header: &Header, primary: NodeId) {
        let sender = header.sender;
        let Some(node) = self.peers.get_mut(&sender).filter(|_| primary != sender) else { return };
        node.echo.clone_from(&header.slots);
        if node.is_voter() {
            let closes_circle = primary == self.me.id && self.me.primary() == Some(sender);
            if header.epoch < node.epoch && (header.traits.is_none() || closes_circle) {
                // Perhaps sent before its promotion, and overtaken on the other link.
                return;
            }
            // It has stepped down, and the news of its successor may be a step behind.
            self.handle_update(primary, header.epoch, &header.slots);
            let left = self.peers.get(&sender).map(|node| node.slots.clone()).unwrap_or_default();
            self.assign(&left, None);
        }
        let shard = self.node(primary).map(|primary| primary.shard);
        self.set_role(sender, Role::Replica(shard.map(|_| primary)));
        if let Some(shard) = shard {
            self.set_shard(sender, shard);
        }
        if let Some(primary) = self.node_mut(primary) {
            primary.had_replicas = true;
        }
    }

    /// Makes this node a replica.
    pub(crate) fn follow(&mut self, primary: NodeId) {
        let Some(shard) = self.peers.get(&primary).map(|node| node.shard) else { return };
        if self.me.primary() == Some(primary) {
            return;
        }
        info!("Becoming a replica of {primary}");
        // In its own shard it may be promoted again before it has synced.
        let copies = self.strays.slots.without(&self.strays.uncopied);
        let copies = Some(copies).filter(|_| shard == self.me.shard).unwrap_or_default();
        self.recovery.change_primary(shard == self.me.shard);
        self.recovery.out_of_touch_since = Some(self.now);
        self.me.role = Role::Replica(Some(primary));
        self.me.shard = shard;
        self.migrating.clear();
        self.importing.clear();
        self.strays = Default::default();
        self.strays.slots = copies.without(&self.peers[&primary].slots);
        self.election = None;
        self.switchover.finish();
        self.changed_myself();
    }

    /// Takes the primary's place, at an epoch that has been won or seized.
    pub(crate) fn promote(&mut self, epoch: Epoch) {
        let slots = self.primary().map(|primary| primary.slots.clone()).unwrap_or_default();
        info!("Now the primary of slots {slots}, at epoch {epoch}");
        self.set_role(self.me.id, Role::Primary);
        self.me.epoch = epoch;
        self.assign(&slots, Some(self.me.id));
        self.recovery.change_primary(true);
        self.keep_strays(&SlotSet::default());
        self.switchover.promoted_at = Some(self.now);
        self.election = None;
        self.switchover.finish();
        self.changed_myself();
    }

    /// Leaves a roster with one primary, where the bus has left it two. They have one set of data, so one with no slots
    /// follows the other. After a failover during a slot move both have some, and the roster's leader takes them all.
    pub fn reunite_shard(&mut self, quorum: &Quorum) {
        let Some(roster) = quorum.roster().filter(|_| self.me.is_primary()) else { return };
        let is_on_roster = |node: &Node| {
            let mut seats = roster.members.iter().map(|seat| &seat.address);
            seats.any(|at| at.host == node.address.host && at.port == node.address.port)
        };
        let mut rivals = self.peers.values().filter(|node| node.is_voter() && is_on_roster(node));
        if self.me.slots.is_empty() {
            if let Some(rival) = rivals.next().filter(|_| !self.migrations.is_importing()) {
                self.follow(rival.id);
            }
        // It cannot wait for a majority of its stream: the replicas may all follow the rival.
        } else if quorum.is_roster_settled()
            && let Some(rival) = rivals.find(|node| node.shard == self.me.shard)
        {
            self.take_back(&rival.slots.clone());
        }
    }

    /// Whether a command has taken this node out of its shard since the last call. What the bus says of shards may be
    /// stale, and is no reason to give up their data.
    pub fn take_departure(&mut self) -> bool {
        std::mem::take(&mut self.pledges.has_departed)
    }

    pub(crate) fn review_role(&mut self) {
        if let Some(primary) = self.better_primary().or_else(|| self.orphan_to_adopt()) {
            self.follow(primary);
        }
    }

    /// The node to follow when our shard's leader, which may be this node, has no slots left.
    fn better_primary(&self) -> Option<NodeId> {
        let leader = self.shard_leader();
        if leader.is_voter() || (self.me.is_primary() && self.migrations.is_importing()) {
            return None;
        }
        let successor =
            self.peers.values().filter(|node| node.is_voter() && node.shard == self.me.shard);
        if let Some(successor) = successor.max_by_key(|node| node.epoch) {
            return Some(successor.id);
        }
        let next = if self.me.is_primary() {
            let free = self.settings.allow_replica_migration
                && self.strays.slots.is_empty()
                && self.pledges.durability == Durability::Off;
            self.strays.emptied_by.filter(|_| free && self.importing.is_empty())
        } else {
            leader.primary()
        };
        let next = self.peers.get(&next?)?;
        let next = next.primary().map_or(Some(next), |primary| self.peers.get(&primary))?;
        next.is_primary().then_some(next.id)
    }

    /// Replica migration: the best-provided shard gives its first replica to one that has lost all.
    fn orphan_to_adopt(&mut self) -> Option<NodeId> {
        if !self.settings.allow_replica_migration || !self.health.is_ok() || self.me.no_failover {
            return None;
        }
        // A member of a roster stays with it.
        let primary = self.me.primary().filter(|_| self.pledges.durability == Durability::Off)?;
        let working = |id| self.replicas_of(id).filter(|node| node.is_up());
        let ours = working(primary).count();
        if ours <= self.settings.migration_barrier {
            return None;
        }
        let voters = self.peers.values().filter(|node| node.is_voter());
        let counts: Vec<_> = voters.map(|node| (node.id, working(node.id).count())).collect();
        let donors =
            counts.iter().filter(|(_, count)| *count == ours).flat_map(|(id, _)| working(*id));
        let chosen = donors.map(|node| node.id).min() == Some(self.me.id)
            && counts.iter().all(|(_, count)| *count <= ours);
        let mut adopted = None;
        for (id, count) in counts {
            let node = self.peers.get_mut(&id)?;
            let orphaned = count == 0 && node.had_replicas && node.is_up();
            node.orphaned_since = orphaned.then(|| node.orphaned_since.unwrap_or(self.now));
            if chosen && node.orphaned_since.is_some_and(|since| self.now - since > ORPHAN_DELAY_MS)
            {
                adopted = adopted.or(Some(id));
            }
        }
        adopted
    }
}
