//! What data this node has, and what a primary does when it restarts with too little.
//!
//! A primary that comes back empty before anyone has noticed would have its replicas copy that
//! emptiness. So it serves neither clients nor replicas until it has heard from its replicas, and one
//! that has more is elected in its place.

use tracing::{info, warn};

use crate::state::recovery::Doubt;
use crate::wire::Body;
use crate::{Cluster, Millis, Node, Replication, Upstream};

const REMINDER_MS: Millis = 10_000;

/// The data that a node found when it started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restored {
    Nothing,
    /// A snapshot, which lacks whatever came after the offset in [`Replication`].
    Snapshot,
    /// A log of every write.
    Log,
}

impl Cluster {
    /// Says what was loaded from disk. Call it once after [`Self::load`], before any link is served.
    pub fn restored(&mut self, restored: Restored) {
        self.recovery.has_copy = restored != Restored::Nothing && !self.recovery.was_unsynced;
        if self.me.is_voter() && restored != Restored::Log {
            self.recovery.doubt = Some(Doubt { since: self.now, next_reminder: self.now });
        }
        self.changed();
    }

    /// Call it before every batch of input: votes, ranks and pauses all rest on the offset.
    pub fn set_replication(&mut self, replication: Replication) {
        self.me.offset = replication.offset;
        if self.me.is_primary() {
            return;
        }
        let had_copy = self.recovery.has_copy;
        match replication.upstream {
            Upstream::Down | Upstream::Syncing => {}
            Upstream::Loading => {
                (self.recovery.has_copy, self.recovery.streamed_at) = (false, None)
            }
            Upstream::Streaming => {
                (self.recovery.has_copy, self.recovery.streamed_at) = (true, Some(self.now));
                self.recovery.out_of_touch_since = None;
            }
        }
        if had_copy != self.recovery.has_copy {
            self.changed();
        }
        if std::mem::replace(&mut self.recovery.upstream, replication.upstream)
            != replication.upstream
        {
            self.announce();
            // Its answer tells which keys are still only copies.
            let primary = self.me.primary().filter(|_| !self.strays.slots.is_empty());
            primary.into_iter().for_each(|primary| self.probe(primary));
        }
    }

    pub(crate) fn is_unsynced(&self) -> bool {
        !self.me.is_primary() && !self.recovery.has_copy
    }

    /// Whether a replica, which may be this node, holds its shard's data.
    pub fn has_copy(&self, node: &Node) -> bool {
        if node.id == self.me.id { self.recovery.has_copy } else { node.has_copy() }
    }

    /// Whether clients should be sent to a replica, which may be this node, for reads.
    pub fn is_readable(&self, node: &Node) -> bool {
        let is_syncing = match node.id == self.me.id {
            true => self.recovery.upstream == Upstream::Syncing,
            false => node.traits.is_some_and(|traits| traits.syncing),
        };
        self.has_copy(node) && !is_syncing
    }

    /// Whether replicas may sync from this node. A new node that happens to have a dead primary's
    /// address has neither slots nor replicas, and must not pass its emptiness on.
    pub fn may_be_copied(&self) -> bool {
        let is_expected = self.me.is_voter() || self.replicas_of(self.me.id).next().is_some();
        !self.is_recovering() && (is_expected || !self.me.is_primary())
    }

    /// Whether this replica may open a replication link: the bus has shown that its primary, and
    /// no other node, is at that address now.
    pub fn may_copy_primary(&self) -> bool {
        self.primary().is_some_and(|primary| {
            let contact = &primary.contact;
            self.link_to(primary.id).is_some()
                && contact.failed_dials == 0
                && contact.answered.is_some()
        })
    }

    /// Whether this primary restarted and has yet to learn that no replica has more.
    pub fn is_recovering(&self) -> bool {
        self.recovery.doubt.is_some()
    }

    pub(crate) fn review_recovery(&mut self) {
        let Some(doubt) = &self.recovery.doubt else {
            self.recovery.has_copy |= self.me.is_voter();
            return;
        };
        // With a snapshot in hand we give up on a silent replica. With nothing, it may be the only copy.
        let patient =
            !self.recovery.has_copy || self.now - doubt.since <= self.settings.node_timeout_ms;
        let ahead = |replica: &Node| {
            replica.has_copy() && (self.me.offset == 0 || replica.offset > self.me.offset)
        };
        let awaited =
            self.replicas_of(self.me.id).find(|replica| match replica.contact.confirmed {
                true => ahead(replica) && (replica.is_up() || patient),
                false => patient,
            });
        let Some(awaited) = awaited else {
            // If our slots have just gone to a successor, we are about to follow it.
            if self.me.is_voter()
                || !self.peers.values().any(|n| n.is_voter() && n.shard == self.me.shard)
            {
                info!("No replica has more data than this primary");
                self.recovery.doubt = None;
                self.announce();
            }
            return;
        };
        let (id, answered, foreign) =
            (awaited.id, awaited.contact.confirmed, awaited.traits.is_none());
        if self.now < doubt.next_reminder || (!answered && self.now - doubt.since < 1000) {
            return;
        }
        self.recovery.doubt =
            Some(Doubt { since: doubt.since, next_reminder: self.now + REMINDER_MS });
        warn!(
            "This primary restarted without its latest data and waits for replica {id} to take \
             over. If that replica is gone for good, run CLUSTER FORGET {id}"
        );
        if answered && foreign {
            // Redis stands only for a primary that has failed.
            self.broadcast(&Body::Fail(self.me.id));
        }
    }
}
