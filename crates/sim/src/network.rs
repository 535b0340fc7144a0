//! TCP as the bus sees it: each direction keeps its order, and a cut holds bytes until it heals.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use redoubt_cluster::{LinkId, Millis};

/// One end of a connection: a machine, which start of its process, and that process's name for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct End {
    pub machine: usize,
    pub run: u32,
    pub link: LinkId,
}

pub enum Packet {
    Established,
    Bytes(Vec<u8>),
    Closed,
    Refused,
}

/// The packets on their way to one end.
pub struct Pipe {
    pub from: usize,
    pub packets: VecDeque<Packet>,
    last_arrival: Millis,
}

pub enum Event {
    Tick { machine: usize },
    Dial { from: End, host: String },
    Arrival(End),
    Quorum(crate::durable::Letter),
    Replicate { from: usize, to: usize, session: u64, message: crate::replication::Message },
}

#[derive(Default)]
pub struct Network {
    /// Pairs of machines between which nothing passes, in that direction.
    pub cuts: BTreeSet<(usize, usize)>,
    pub peers: HashMap<End, End>,
    pub pipes: HashMap<End, Pipe>,
    events: BTreeMap<(Millis, u64), Event>,
    scheduled: u64,
}

impl Network {
    pub fn schedule(&mut self, at: Millis, event: Event) {
        self.scheduled += 1;
        self.events.insert((at, self.scheduled), event);
    }

    pub fn next_event(&mut self, until: Millis) -> Option<(Millis, Event)> {
        let entry = self.events.first_entry().filter(|entry| entry.key().0 <= until)?;
        Some((entry.key().0, entry.remove()))
    }

    pub fn is_cut(&self, a: usize, b: usize) -> bool {
        self.cuts.contains(&(a, b)) || self.cuts.contains(&(b, a))
    }

    pub fn send(&mut self, from: usize, to: End, packet: Packet, at: Millis) {
        let new = || Pipe { from, packets: VecDeque::new(), last_arrival: 0 };
        let pipe = self.pipes.entry(to).or_insert_with(new);
        pipe.packets.push_back(packet);
        pipe.last_arrival = pipe.last_arrival.max(at);
        let at = pipe.last_arrival;
        self.schedule(at, Event::Arrival(to));
    }

    /// Closes one end. The other learns of it after whatever was sent before.
    pub fn close(&mut self, end: End, at: Millis) {
        if let Some(other) = self.peers.remove(&end) {
            self.peers.remove(&other);
            self.send(end.machine, other, Packet::Closed, at);
        }
    }
}
