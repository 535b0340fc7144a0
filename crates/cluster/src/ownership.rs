//! Who owns which slots: the claim with the higher epoch wins.

use tracing::info;

use crate::wire::{Body, Header};
use crate::{Cluster, Epoch, LinkId, Node, NodeId, Role, SlotSet};

impl Cluster {
    /// Weighs all that a primary claims against what we know.
    pub(crate) fn apply_claim(&mut self, claimer: NodeId, epoch: Epoch, claimed: &SlotSet) {
        let Some(node) = self.peers.get_mut(&claimer) else { return };
        let before = node.epoch;
        if epoch < before && node.is_voter() {
            return;
        }
        node.epoch = epoch;
        node.disowned = node.slots.without(claimed);
        let mut won = claimed.without(&node.slots);
        let live_shard = node.is_up().then_some(node.shard);
        if epoch != before {
            self.current_epoch = self.current_epoch.max(epoch);
            self.changed();
        }
        if won.is_empty() {
            return;
        }
        // CLUSTER SETSLOT decides about a slot that is being imported by hand.
        won = won.without(&self.importing.keys().copied().collect());
        for rival in self.nodes().filter(|node| node.epoch >= epoch && node.slots.overlaps(claimed))
        {
            // A takeover can pick the epoch of an election in its shard. A dead rival cannot settle that collision.
            let yields =
                rival.epoch == epoch && rival.has_failed() && live_shard == Some(rival.shard);
            if !yields {
                won = won.without(&rival.claimed());
            }
        }
        let lost = self.shard_leader().slots.within(&won);
        self.assign(&won, Some(claimer));
        if !lost.is_empty() {
            info!("Slots {lost} now belong to {claimer}, at epoch {epoch}");
            self.migrating.retain(|slot, _| !lost.contains(*slot));
            self.note_lost(&lost, claimer);
            self.strays.emptied_by =
                (self.me.is_primary() && self.me.slots.is_empty()).then_some(claimer);
        }
    }

    /// Moves slots to an owner, or to none.
    pub(crate) fn assign(&mut self, slots: &SlotSet, owner: Option<NodeId>) {
        if slots.is_empty() {
            return;
        }
        let before = self.shard_leader().slots.clone();
        for node in std::iter::once(&mut self.me).chain(self.peers.values_mut()) {
            if Some(node.id) == owner {
                node.slots = node.slots.with(slots);
            } else if node.slots.overlaps(slots) {
                node.slots = node.slots.without(slots);
            }
            if !node.disowned.is_empty() {
                node.disowned = node.disowned.without(slots);
            }
        }
        self.changed();
        if before == self.shard_leader().slots {
            return;
        }
        // A slot's new owner tells everyone else.
        if self.me.is_primary() && owner.is_none_or(|owner| owner == self.me.id) {
            self.announce();
        } else {
            self.announce_in_shard();
        }
    }

    pub(crate) fn handle_update(&mut self, id: NodeId, epoch: Epoch, slots: &SlotSet) {
        // At an equal epoch the teller may know more or less than we do, so it can only add.
        let Some(node) = self.peers.get(&id) else { return };
        if epoch > node.epoch {
            self.set_role(id, Role::Primary);
            self.apply_claim(id, epoch, slots);
        } else if epoch == node.epoch && node.is_primary() && !node.is_up() {
            self.apply_claim(id, epoch, &node.claimed().with(slots));
        }
    }

    /// The primaries whose claims show that a header's is out of date.
    pub(crate) fn later_claims<'a>(&'a self, header: &'a Header) -> impl Iterator<Item = &'a Node> {
        self.nodes().filter(|node| {
            node.epoch > header.epoch
                && node.id != header.sender
                && node.is_voter()
                && (Some(node.id) == header.primary
                    || (node.slots.overlaps(&header.slots)
                        && node.claimed().overlaps(&header.slots)))
        })
    }

    pub(crate) fn correct_stale_claim(&mut self, link: LinkId, header: &Header) {
        let leader = self.node(header.primary.unwrap_or(header.sender));
        if leader.is_some_and(|leader| leader.slots == header.slots) {
            return;
        }
        let update =
            |node: &Node| Body::Update { node: node.id, epoch: node.epoch, slots: node.claimed() };
        for update in self.later_claims(header).map(update).collect::<Vec<_>>() {
            self.send(link, update);
        }
    }

    /// Of two primaries with one epoch, the one with the lesser name takes a new one.
    pub(crate) fn resolve_epoch_collision(&mut self, other: NodeId, epoch: Epoch) {
        // A new epoch would also raise a claim that is stale, or that we are giving up.
        let unsure = self.rejoin.is_some()
            || self.is_recovering()
            || self.writes_paused()
            || self.migrations.is_handing_over();
        if self.me.is_primary() && self.me.epoch == epoch && self.me.id < other && !unsure {
            if !self.is_small() {
                // Hundreds of new nodes that all took the next epoch would only collide again.
                let spread = self.rng.u64(..16 * self.peers.len() as u64);
                self.current_epoch = Epoch(self.current_epoch.0.saturating_add(spread));
            }
            self.take_new_epoch();
            self.announce();
        }
    }

    pub(crate) fn take_new_epoch(&mut self) {
        self.current_epoch = self.current_epoch.next();
        self.me.epoch = self.current_epoch;
        self.changed();
    }
}
