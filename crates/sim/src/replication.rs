//! Replication links. The real `History` decides between a partial and a full sync, and keeps the
//! stream. A link is a run of deliveries, and a gap in it or a long silence breaks it.

use redoubt_cluster::{Cluster, Millis, NodeId};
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
    Psync(Option<Position>),
    Continue(HistoryId),
    Snapshot(Position, Data),
    /// The bytes that follow an offset.
    Stream(Offset, Vec<u8>),
}

impl Machine {
    pub(crate) fn is_streaming(&self, now: Millis) -> bool {
        let primary = self.process.as_ref().and_then(|cluster| cluster.myself().primary());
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
        let (is_primary, primary) =
            (self.cluster(i).myself().is_primary(), self.cluster(i).myself().primary());
        let machine = &mut self.machines[i];
        if is_primary && machine.upstream.take().is_some() {
            machine.history.branch(HistoryId::random(&mut self.rng));
        }
        if let Some(primary) = primary {
            machine.downstreams.clear();
            self.reach_primary(i, primary);
        }
        for to in self.machines[i].downstreams.keys().copied().collect::<Vec<_>>() {
            self.feed(i, to);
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
        let may_copy = machine.running().is_some_and(Cluster::may_copy_primary);
        let session = self.rng.u64(..);
        machine.upstream = Some(Upstream {
            primary,
            session,
            is_linked: false,
            heard: if may_copy { now } else { 0 },
        });
        if may_copy {
            let position = machine.history.best_known_position();
            self.post([i, self.by_id[&primary]], session, Message::Psync(position), at);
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
            Message::Psync(position) => self.answer_psync([to, from], session, position),
            message => self.take_from_primary(to, session, message),
        }
        self.call(to, |_| ());
    }

    fn answer_psync(
        &mut self,
        [primary, replica]: [usize; 2],
        session: u64,
        position: Option<Position>,
    ) {
        if !self.cluster(primary).myself().is_primary() || !self.cluster(primary).may_be_copied() {
            return;
        }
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
        match (message, link.is_linked) {
            (Message::Continue(id), false) => _ = machine.history.follow(Some(id)),
            (Message::Snapshot(position, data), false) => {
                (machine.history, machine.data) = (History::at(position), data)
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
