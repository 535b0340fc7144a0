//! Elections: a replica takes its primary's slots with the votes of a majority.
//!
//! Redis waits half a second or more for FAIL and the replicas' offsets to spread. Here the candidate
//! sends FAIL ahead of its request and asks its siblings directly, so the best one stands at once.

use std::collections::BTreeSet;

use tracing::{debug, info};

use crate::state::election::{Election, SIBLING_WAIT_MS};
use crate::wire::{Body, Header, Message};
use crate::{Cluster, LinkId, Millis, Node, NodeId};

/// The head start of each better-placed sibling.
const RANK_DELAY_MS: Millis = 1000;
/// The head start of each other failed shard, since a voter has one vote per epoch.
const SHARD_DELAY_MS: Millis = 50;
const FIRST_RETRY_MS: Millis = 250;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    PrimaryFailed,
    PrimaryLostData,
    Switchover,
}

impl Cluster {
    fn cause_to_stand(&self) -> Option<Cause> {
        let primary = self.primary().filter(|primary| primary.is_voter())?;
        if self.switchover.may_stand() {
            return Some(Cause::Switchover);
        }
        if !self.recovery.has_copy || self.me.no_failover {
            return None;
        }
        if primary.traits.is_some_and(|traits| traits.recovering) && !primary.has_failed() {
            let ahead = primary.offset == 0 || self.me.offset > primary.offset;
            return ahead.then_some(Cause::PrimaryLostData);
        }
        // Time that it took to notice the failure does not count against the copy.
        let fresh = self.settings.replica_validity_ms.is_none_or(|validity| {
            let limit = validity.saturating_add(self.settings.node_timeout_ms);
            self.recovery.streamed_at.is_some_and(|at| self.now - at <= limit)
        });
        // Its primary may have later writes and be starting too, or the verdict may be from before a restart.
        let has_waited = (self.recovery.out_of_touch_since)
            .is_none_or(|since| self.now - since >= self.settings.node_timeout_ms);
        (primary.has_failed() && fresh && has_waited).then_some(Cause::PrimaryFailed)
    }

    /// The wait counts from when a majority is there, since a whole cluster that starts has its primary back by then.
    fn restart_wait_without_majority(&mut self) {
        if self.recovery.out_of_touch_since.is_some() && !self.me.is_primary() {
            let is_there = |node: &&Node| node.is_voter() && node.contact.answered.is_some();
            if self.peers.values().filter(is_there).count() < self.quorum() {
                self.recovery.out_of_touch_since = Some(self.now);
            }
        }
    }

    pub(crate) fn review_election(&mut self) {
        self.restart_wait_without_majority();
        let (Some(cause), Some(primary)) = (self.cause_to_stand(), self.me.primary()) else {
            if self.election.take().is_some() {
                self.announce();
            }
            return;
        };
        let now = self.now;
        let Some(election) = &self.election else {
            self.election = Some(Election { began: now, rounds: 0, next_round: now, ballot: None });
            for sibling in self.peer_ids(|node| node.primary() == Some(primary)) {
                self.ping(sibling);
            }
            return self.review_election();
        };
        if now >= election.next_round
            && (cause == Cause::Switchover || now >= self.turn_to_stand(primary, election.began))
        {
            self.request_votes(primary, cause);
        }
    }

    fn turn_to_stand(&self, primary: NodeId, began: Millis) -> Millis {
        let siblings =
            || self.peers.values().filter(|node| node.primary() == Some(primary) && node.is_up());
        let ahead = |node: &&Node| {
            node.has_copy()
                && !node.no_failover
                && (node.offset, self.me.id) > (self.me.offset, node.id)
        };
        let unheard = siblings().any(|node| !node.heard_since(began));
        let earlier_shards =
            self.peers.range(..primary).filter(|(_, node)| node.is_voter() && node.has_failed());
        began
            + if unheard { SIBLING_WAIT_MS } else { 0 }
            + RANK_DELAY_MS * siblings().filter(ahead).count() as Millis
            + SHARD_DELAY_MS * earlier_shards.count() as Millis
    }

    fn request_votes(&mut self, primary: NodeId, cause: Cause) {
        let Some(election) = &mut self.election else { return };
        self.current_epoch = self.current_epoch.next();
        let longest = (2 * self.settings.node_timeout_ms).max(2000);
        let wait = (FIRST_RETRY_MS << election.rounds.min(16)).min(longest);
        election.next_round = self.now + wait + self.rng.u64(..wait);
        election.rounds += 1;
        election.ballot = Some((self.current_epoch, BTreeSet::new()));
        info!("Standing for election in place of {primary}, at epoch {}", self.current_epoch);
        self.changed();
        for voter in self.peer_ids(Node::is_voter) {
            let Some(link) = self.link_to(voter) else { continue };
            if cause == Cause::PrimaryFailed {
                self.send(link, Body::Fail(primary));
            }
            let header = Header { forced: cause != Cause::PrimaryFailed, ..self.header() };
            self.send_message(link, Message { header, body: Body::VoteRequest });
        }
    }

    pub(crate) fn handle_vote_request(&mut self, link: LinkId, request: &Header, fresh: bool) {
        if fresh {
            self.learn_role_and_slots(link, request, None);
        }
        let Some(primary) = request.primary.filter(|_| self.me.is_voter()) else { return };
        if let Some(objection) = self.objection(request, primary) {
            return debug!("No vote for {}: {objection}", request.sender);
        }
        info!("Voting for {} at epoch {}", request.sender, self.current_epoch);
        self.last_vote = self.current_epoch;
        let vote = Some((request.sender, self.now));
        if let Some(primary) = self.node_mut(primary) {
            primary.voted_for = vote;
        }
        self.changed();
        self.send(link, Body::Vote);
    }

    fn objection(&self, request: &Header, primary: NodeId) -> Option<&'static str> {
        let Some(primary) = self.node(primary) else { return Some("its primary is unknown") };
        let rival = |(candidate, at): (NodeId, Millis)| {
            candidate != request.sender && self.now - at < 2 * self.settings.node_timeout_ms
        };
        // A candidate that has won, or is down, is no longer a rival.
        let running = |&(candidate, _): &(NodeId, Millis)| {
            self.node(candidate)
                .is_some_and(|node| node.is_up() && node.primary() == Some(primary.id))
        };
        if request.current_epoch < self.current_epoch || self.last_vote >= self.current_epoch {
            Some("that epoch is over")
        } else if !primary.has_failed() && !request.forced {
            Some("its primary has not failed")
        } else if !request.forced && primary.voted_for.filter(running).is_some_and(rival) {
            Some("another replica of its primary has our vote")
        } else if self
            .later_claims(request)
            .any(|node| node.slots != request.slots || node.id != primary.id)
        {
            Some("its list of slots is out of date")
        } else {
            None
        }
    }

    pub(crate) fn handle_vote(&mut self, vote: &Header) {
        // A switchover's time may have run out, and its primary be about to take writes again.
        self.review_switchover();
        let quorum = self.quorum();
        let counts = self.peers.get(&vote.sender).is_some_and(Node::is_voter)
            && self.cause_to_stand().is_some();
        if let Some(Election { ballot: Some((epoch, voters)), .. }) = &mut self.election
            && counts
            && vote.current_epoch == *epoch
        {
            voters.insert(vote.sender);
            if voters.len() >= quorum {
                let epoch = *epoch;
                self.promote(epoch);
            }
        }
    }
}
