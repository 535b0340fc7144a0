//! Failure detection.
//!
//! A node is suspected after the node time-out of silence, or at once when its process is plainly
//! gone: both links have closed and a new one is refused. A busy or paused process refuses nothing.
//! It has failed when a majority of voters suspect it.

use tracing::info;

use crate::wire::Body;
use crate::{Cluster, Liveness, Millis, Node, NodeId};

impl Cluster {
    pub(crate) fn review_liveness(&mut self) {
        let (now, timeout) = (self.now, self.settings.node_timeout_ms);
        let mut suspected = false;
        for node in self.peers.values_mut() {
            if !node.reports.is_empty() {
                node.reports.retain(|_, reported| now - *reported <= 2 * timeout);
            }
            if node.is_up() && node.handshake_since.is_none() && is_unreachable(node, now, timeout)
            {
                node.liveness = Liveness::Suspected;
                suspected = true;
            }
        }
        if suspected && self.me.is_voter() {
            self.announce();
        }
        let primary = self.me.primary();
        let doubted = self.peer_ids(|node| match node.liveness {
            Liveness::Up => Some(node.id) == primary && !node.reports.is_empty(),
            Liveness::Suspected => true,
            Liveness::Failed { .. } => false,
        });
        for id in doubted {
            if self.majority_suspects(id) {
                info!("Node {id} has failed: a majority cannot reach it");
                self.mark_failed(id);
                self.broadcast(&Body::Fail(id));
            }
        }
        for id in self.peer_ids(Node::has_failed) {
            if self.peers.get(&id).is_some_and(|node| self.is_back(node)) {
                info!("Node {id} is reachable again");
                self.mark_up(id);
                self.changed();
            }
        }
    }

    fn majority_suspects(&self, id: NodeId) -> bool {
        let Some(node) = self.peers.get(&id) else { return false };
        let others =
            node.reports.keys().filter(|id| self.peers.get(id).is_some_and(Node::is_voter));
        others.count() + usize::from(self.me.is_voter()) >= self.quorum()
    }

    fn is_back(&self, node: &Node) -> bool {
        let Liveness::Failed { since } = node.liveness else { return false };
        let timeout = self.settings.node_timeout_ms;
        if node.contact.answered.is_none_or(|at| at <= since)
            || is_unreachable(node, self.now, timeout)
        {
            return false;
        }
        // That a replica can reach its primary is no help to the majority that cannot.
        if self.me.primary() == Some(node.id) && self.majority_suspects(node.id) {
            return false;
        }
        // A Redoubt primary waits by itself for an election that has begun. For Redis, we wait.
        node.traits.is_some()
            || !node.is_voter()
            || self.now - since > 2 * timeout
            || self.replicas_of(node.id).next().is_none()
    }

    fn mark_failed(&mut self, id: NodeId) {
        self.peers
            .entry(id)
            .and_modify(|node| node.liveness = Liveness::Failed { since: self.now });
        self.changed();
    }

    fn mark_up(&mut self, id: NodeId) {
        self.peers.entry(id).and_modify(|node| node.liveness = Liveness::Up);
        if self.me.is_voter() {
            self.announcement.recovered.push(id);
            self.announce();
        }
    }

    pub(crate) fn handle_fail(&mut self, sender: NodeId, id: NodeId) {
        if self.peers.get(&id).is_some_and(|node| !node.has_failed()) {
            info!("Node {id} has failed, says {sender}");
            self.mark_failed(id);
        }
    }

    pub(crate) fn note_answer(&mut self, id: NodeId) {
        let Some(node) = self.peers.get_mut(&id) else { return };
        let contact = &mut node.contact;
        (contact.answered, contact.seen_alive) = (Some(self.now), self.now);
        (contact.awaiting_since, contact.failed_dials) = (None, 0);
        (contact.refused, contact.confirmed) = (false, true);
        if node.liveness == Liveness::Suspected {
            self.mark_up(id);
        }
    }

    /// This process did not run for a while, and that silence was not the others' fault.
    pub(crate) fn after_stall(&mut self, gap: Millis) {
        for node in self.peers.values_mut() {
            node.contact.awaiting_since = node.contact.awaiting_since.map(|since| since + gap);
        }
        if gap >= self.settings.node_timeout_ms {
            // We may have been replaced. What waits in the old links is too old to say.
            for link in
                self.peers.values().filter_map(|node| node.contact.outbound).collect::<Vec<_>>()
            {
                self.close(link);
            }
            self.begin_rejoin();
        }
    }

    /// How many voters say that they cannot reach a node.
    pub fn failure_reports(&self, id: NodeId) -> usize {
        self.peers.get(&id).map_or(0, |node| node.reports.len())
    }
}

fn is_unreachable(node: &Node, now: Millis, timeout: Millis) -> bool {
    let contact = &node.contact;
    // A node that we have never reached may only be starting later than we did.
    let gone = contact.refused && contact.inbound.is_none() && contact.answered.is_some();
    let silent = contact.awaiting_since.is_some_and(|since| now - since > timeout)
        && !node.heard_since(now.saturating_sub(timeout));
    gone || silent
}
