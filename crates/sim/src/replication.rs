//! Replication links. The real `History` decides between a partial and a full sync, and keeps the
//! stream. A link is a run of deliveries, and a gap in it or a long silence breaks it.

use redoubt_cluster::{Millis, NodeId};
use redoubt_replication::quorum::{Claim, MemberId};
use redoubt_replication::{History, HistoryId, Offset, Position};

use crate::network::Event;
use crate::{Data, Machine, World};

const HEARTBEAT_MS: Millis = 100;
const RETRY_MS: Millis = 100;
/// A replica counts as streaming for this long after its latest delivery.
pub const STREAM_TIMEOUT_MS: Millis = 500;

/// A replica's attempt or link.
#[derive(Clone, Copy)]
pub struct Upstream {
    primary: NodeId,
    session: u64,
    is_linked: bool,
    heard: Millis,
}

/// A primary's end of a link.
pub struct Downstream {
    session: u64,
    sent: Offset,
    sent_at: Millis,
    arrival: Millis,
}

pub enum Message {
    Psync(Option<Position>, Option<(MemberId, bool)>),
    Acknowledge(MemberId, Claim),
    Continue(HistoryId),
    Snapshot(Position, Data),
    /// The bytes that follow an offset.
    Stream(Offset, Vec<u8>),
}

impl Machine {
    /// Its primary, or the member that it fetches from.
    fn followed(&self) -> Option<NodeId> {
        self.process.as_ref()?.myself().primary().or_else(|| self.member.as_ref()?.source)
    }

    pub(crate) fn is_streaming(&self, now: Millis) -> bool {
        let primary = self.followed();
        self.upstream.is_some_and(|link| {
            link.is_linked && Some(link.primary) == primary && now - link.heard < STREAM_TIMEOUT_MS
        })
    }
}

impl World {
    fn post(&mut self, [from, to]: [usize; 2], session: u64, message: Message, at: Millis) {
        if !self.network.is_cut(from, to) {
            self.network.schedule(at, Event::Replicate { from, to, session, message });
        }
    }

    /// Does what a machine's role calls for.
    pub(crate) fn replicate(&mut self, i: usize) {
        if self.machines[i].is_bystander {
            return;
        }
        let (is_primary, primary) =
            (self.cluster(i).myself().is_primary(), self.machines[i].followed());
        let machine = &mut self.machines[i];
        if is_primary && primary.is_none() && machine.upstream.take().is_some() {
            machine.history.branch(HistoryId::random(&mut self.rng));
            machine.downstreams.clear();
        }
        if let Some(primary) = primary {
            // A member may be copied by a candidate, and so keeps its links as a real replica does.
            machine.downstreams.retain(|_, _| machine.member.is_some());
            self.reach_primary(i, primary);
            self.acknowledge(i);
        }
        for to in self.machines[i].downstreams.keys().copied().collect::<Vec<_>>() {
            self.feed(i, to);
        }
    }

    fn acknowledge(&mut self, i: usize) {
        let at = self.arrival();
        let machine = &mut self.machines[i];
        let (Some(member), Some(link)) =
            (&mut machine.member, machine.upstream.filter(|link| link.is_linked))
        else {
            return;
        };
        if let Some(claim) = member
            .quorum
            .acknowledgement()
            .filter(|claim| member.acknowledged.replace(*claim) != Some(*claim))
        {
            let message = Message::Acknowledge(member.quorum.id(), claim);
            self.post([i, self.by_id[&link.primary]], link.session, message, at);
        }
    }

    fn reach_primary(&mut self, i: usize, primary: NodeId) {
        let (now, at) = (self.now, self.arrival());
        let machine = &mut self.machines[i];
        let is_alive = |link: Upstream| {
            link.primary == primary
                && now - link.heard < if link.is_linked { STREAM_TIMEOUT_MS } else { RETRY_MS }
        };
        if machine.upstream.is_some_and(is_alive) {
            return;
        }
        let may_copy = machine
            .running()
            .is_some_and(|cluster| cluster.may_copy_primary() || cluster.myself().is_primary());
        let session = self.rng.u64(..);
        machine.upstream = Some(Upstream {
            primary,
            session,
            is_linked: false,
            heard: if may_copy { now } else { 0 },
        });
        if may_copy {
            let position = machine.history.best_known_position();
            let member = machine
                .member
                .as_ref()
                .map(|member| (member.quorum.id(), member.quorum.is_bound()));
            self.post([i, self.by_id[&primary]], session, Message::Psync(position, member), at);
        }
    }

    fn feed(&mut self, from: usize, to: usize) {
        let arrival = self.arrival();
        let Machine { history, downstreams, .. } = &mut self.machines[from];
        let Some(link) = downstreams.get_mut(&to) else { return };
        if link.sent != history.offset() || self.now - link.sent_at >= HEARTBEAT_MS {
            let message =
                Message::Stream(link.sent, history.read(link.sent).flatten().copied().collect());
            (link.sent, link.sent_at, link.arrival) =
                (history.offset(), self.now, arrival.max(link.arrival));
            let (session, at) = (link.session, link.arrival);
            self.post([from, to], session, message, at);
        }
    }

    pub(crate) fn deliver(&mut self, [from, to]: [usize; 2], session: u64, message: Message) {
        if self.machines[to].running().is_none() || self.network.is_cut(from, to) {
            return;
        }
        // As in the server, the clock and the bus come first.
        self.call(to, |_| ());
        match message {
            Message::Psync(position, member) if self.may_copy([to, from], member) => {
                self.answer_psync([to, from], session, position)
            }
            Message::Psync(..) => {}
            Message::Acknowledge(id, claim) => {
                self.machines[to].member.iter_mut().for_each(|it| it.quorum.acknowledged(id, claim))
            }
            message => self.take_from_primary(to, session, message),
        }
        self.call(to, |_| ());
    }

    fn may_copy(
        &mut self,
        [primary, replica]: [usize; 2],
        asker: Option<(MemberId, bool)>,
    ) -> bool {
        let is_fit =
            self.cluster(primary).myself().is_primary() && self.cluster(primary).may_be_copied();
        let address = self.machines[replica].address();
        let (Some(member), Some((id, is_bound))) = (&mut self.machines[primary].member, asker)
        else {
            return is_fit;
        };
        if member.quorum.has_promised(id) {
            return true;
        }
        member.quorum.introduce(id, address, is_bound);
        let is_durable = member.is_wanted || member.quorum.roster().is_some() || is_bound;
        is_fit && (!is_durable || member.quorum.is_followed_by(id))
    }

    fn answer_psync(
        &mut self,
        [primary, replica]: [usize; 2],
        session: u64,
        position: Option<Position>,
    ) {
        let arrival = self.arrival();
        let machine = &mut self.machines[primary];
        let history = &mut machine.history;
        history.start_recording(HistoryId::random(&mut self.rng));
        let (sent, answer) = match position.filter(|&position| history.can_continue(position)) {
            Some(position) => (position.offset, Message::Continue(history.id())),
            None => {
                let position = Position { id: history.id(), offset: history.offset() };
                (position.offset, Message::Snapshot(position, machine.data.clone()))
            }
        };
        machine
            .downstreams
            .insert(replica, Downstream { session, sent, sent_at: self.now, arrival });
        self.post([primary, replica], session, answer, arrival);
    }

    fn take_from_primary(&mut self, i: usize, session: u64, message: Message) {
        let machine = &mut self.machines[i];
        let Some(link) = machine.upstream.filter(|link| link.session == session) else { return };
        let may_copy = |id| machine.member.as_ref().is_none_or(|member| member.quorum.may_copy(id));
        match (message, link.is_linked) {
            (Message::Continue(id), false) if may_copy(id) => {
                if machine.history.follow(Some(id)) {
                    machine.downstreams.clear();
                }
            }
            (Message::Snapshot(position, data), false) if may_copy(position.id) => {
                (machine.history, machine.data) = (History::at(position), data);
                machine.downstreams.clear();
            }
            (Message::Stream(offset, bytes), true) if offset == machine.history.offset() => {
                machine.apply(&bytes)
            }
            _ => {
                return machine.upstream =
                    Some(Upstream { is_linked: false, heard: 0, session: !session, ..link });
            }
        }
        machine.offset = machine.history.offset().0;
        machine.upstream = Some(Upstream { is_linked: true, heard: self.now, ..link });
        machine.fed = Some((link.primary, self.now));
    }
}
