//! The machines, the network between them, and the passing of time.

use std::collections::{BTreeSet, HashMap};
use std::ops::RangeInclusive;

use redoubt_cluster::{
    Action, Address, Cluster, Ending, Epoch, Millis, NodeId, SLOT_COUNT, Slot, SlotSet,
};

use crate::Machine;
use crate::network::{End, Event, Network, Packet};

const START: Millis = 1_700_000_000_000;
/// How soon a held packet is tried again.
const RETRANSMIT_MS: Millis = 40;

pub struct World {
    pub seed: u64,
    pub rng: fastrand::Rng,
    pub now: Millis,
    pub machines: Vec<Machine>,
    pub delay_ms: RangeInclusive<Millis>,
    /// The share of bus messages that arrive twice.
    pub duplication: f32,
    /// A machine takes all the packets of one millisecond in one turn, as a busy server does.
    pub batches_packets: bool,
    /// Every write that a client was told had succeeded.
    pub acknowledged: BTreeSet<(Slot, u64)>,
    /// Who took a write for each slot at each epoch.
    owners: HashMap<(Slot, Epoch), NodeId>,
    pub(crate) clients: crate::durable::Clients,
    pub(crate) network: Network,
    pub(crate) by_id: HashMap<NodeId, usize>,
}

impl World {
    /// Machines that are switched off, with empty disks and clocks that disagree.
    pub fn new(seed: u64, machines: usize, node_timeout_ms: Millis) -> Self {
        if std::env::var_os("SIM_LOG").is_some() {
            _ = tracing_subscriber::fmt()
                .without_time()
                .with_target(false)
                .with_test_writer()
                .try_init();
        }
        let mut rng = fastrand::Rng::with_seed(seed);
        let machine = |i| {
            Machine::new(format!("10.0.{}.{}", i / 256, i % 256), node_timeout_ms, rng.u64(..800))
        };
        Self {
            seed,
            machines: (0..machines).map(machine).collect(),
            rng,
            now: START,
            delay_ms: 1..=2,
            duplication: 0.0,
            batches_packets: false,
            acknowledged: BTreeSet::new(),
            owners: HashMap::new(),
            clients: Default::default(),
            network: Network::default(),
            by_id: HashMap::new(),
        }
    }

    /// Starts every machine and makes a cluster. Machine `i` belongs to shard `i % shards`.
    pub fn form(&mut self, shards: usize) {
        let all = 0..self.machines.len();
        all.clone().for_each(|i| self.start(i));
        for i in 0..shards {
            let (first, next) = (i * SLOT_COUNT / shards, (i + 1) * SLOT_COUNT / shards);
            let slots = SlotSet::range(first as Slot, next as Slot - 1);
            self.call(i, |cluster| cluster.add_slots(&slots)).expect("free slots");
        }
        all.clone().skip(1).for_each(|i| self.meet(0, i));
        for i in all.skip(shards) {
            let primary = self.id(i % shards);
            self.wait("an introduction", 60_000, |world| world.cluster(i).node(primary).is_some());
            self.call(i, |cluster| cluster.replicate(primary, false)).expect("an empty node");
        }
        self.settle(120_000);
    }

    pub fn meet(&mut self, from: usize, to: usize) {
        let address =
            Address { host: self.machines[to].ip.clone(), ..self.machines[to].settings.announce };
        self.call(from, |cluster| cluster.meet(address));
    }

    pub fn cluster(&self, i: usize) -> &Cluster {
        self.machines[i].process.as_ref().expect("a running process")
    }

    pub fn id(&self, i: usize) -> NodeId {
        self.cluster(i).myself().id
    }

    pub fn start(&mut self, i: usize) {
        let seed = std::array::from_fn(|_| self.rng.u8(..));
        self.machines[i].start(seed, self.now);
        if !self.machines[i].is_bystander {
            self.by_id.insert(self.id(i), i);
        }
        self.call(i, |_| ());
    }

    /// Ends the process as SIGKILL would. Its disk stays.
    pub fn kill(&mut self, i: usize) {
        tracing::info!("{} ms: killing machine {i}", self.now - START);
        self.machines[i].process = None;
        self.reset_links(i);
    }

    /// Ends the process, and loses its data but not its `nodes.conf`.
    pub fn kill_and_wipe(&mut self, i: usize) {
        self.kill(i);
        (self.machines[i].data, self.machines[i].offset, self.machines[i].has_log) =
            Default::default();
    }

    pub fn reset_links(&mut self, i: usize) {
        let ends: BTreeSet<_> =
            self.network.peers.keys().filter(|end| end.machine == i).copied().collect();
        for end in ends {
            let at = self.arrival();
            self.network.close(end, at);
            self.network.send(i, end, Packet::Closed, self.now);
        }
    }

    /// Stops whatever `from` sends to `to`.
    pub fn cut(&mut self, from: usize, to: usize) {
        self.network.cuts.insert((from, to));
    }

    pub fn isolate(&mut self, group: &[usize]) {
        tracing::info!("{} ms: isolating machines {group:?}", self.now - START);
        for other in (0..self.machines.len()).filter(|other| !group.contains(other)) {
            self.network.cuts.extend(group.iter().flat_map(|&i| [(i, other), (other, i)]));
        }
    }

    pub fn heal(&mut self) {
        tracing::info!("{} ms: healing", self.now - START);
        self.network.cuts.clear();
    }

    /// Offers a write to every node that would take it, and tells whether one did.
    pub fn write(&mut self, slot: Slot) -> bool {
        let mut taken = false;
        for i in 0..self.machines.len() {
            if self.machines[i].serves(slot) {
                // As in the server, the clock comes before the clients.
                self.call(i, |_| ());
            }
            if self.machines[i].serves(slot) {
                let (id, epoch) = (self.id(i), self.cluster(i).myself().epoch);
                let owner = *self.owners.entry((slot, epoch)).or_insert(id);
                assert_eq!(
                    owner, id,
                    "seed {}: slot {slot} has two owners at epoch {epoch}",
                    self.seed
                );
                let write = self.acknowledged.len() as u64;
                self.machines[i].write(slot, write);
                self.acknowledged.insert((slot, write));
                self.call(i, |_| ());
                taken = true;
            }
        }
        taken
    }

    /// Runs until `done`, and tells how long that took. Panics at the deadline.
    pub fn wait(
        &mut self,
        what: &str,
        limit_ms: Millis,
        mut done: impl FnMut(&mut Self) -> bool,
    ) -> Millis {
        let began = self.now;
        while !done(self) {
            let waited = self.now - began;
            assert!(
                waited < limit_ms,
                "seed {}: no {what} in {limit_ms} ms\n{}",
                self.seed,
                self.views()
            );
            self.run(1 + waited / 50);
        }
        self.now - began
    }

    pub fn run(&mut self, duration_ms: Millis) {
        let until = self.now + duration_ms;
        while let Some((at, event)) = self.network.next_event(until) {
            self.now = self.now.max(at);
            self.happen(event);
        }
        self.now = until;
    }

    pub(crate) fn arrival(&mut self) -> Millis {
        self.now + self.rng.u64(self.delay_ms.clone())
    }

    fn is_alive(&self, end: End) -> bool {
        let machine = &self.machines[end.machine];
        machine.process.is_some() && machine.run == end.run
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Tick { machine } if self.machines[machine].tick_at == Some(self.now) => {
                self.machines[machine].tick_at = None;
                if self.machines[machine].running().is_some() {
                    self.call(machine, |_| ());
                } else if self.machines[machine].process.is_some() {
                    self.schedule_tick(machine, self.now + RETRANSMIT_MS);
                }
            }
            Event::Tick { .. } => {}
            Event::Dial { from, host } => self.dial(from, &host),
            Event::Arrival(end) => self.arrive(end),
            Event::Quorum(letter) => self.deliver_letter(letter),
            Event::Replicate { from, to, session, message } => {
                self.deliver([from, to], session, message)
            }
        }
    }

    fn dial(&mut self, from: End, host: &str) {
        let named = |machine: &Machine| machine.ip == host || machine.settings.hostname == host;
        let Some(to) = self.machines.iter().position(named) else { return };
        if !self.is_alive(from)
            || self.network.is_cut(from.machine, to)
            || self.machines[to].stopped
        {
            return;
        }
        let at = self.arrival();
        let (dialer_ip, ip) =
            (self.machines[from.machine].ip.clone(), self.machines[to].ip.clone());
        self.machines[to].calls_from_members +=
            usize::from(!self.machines[from.machine].is_bystander);
        let machine = &mut self.machines[to];
        let Some(cluster) = &mut machine.process else {
            return self.network.send(to, from, Packet::Refused, at);
        };
        cluster.tick(self.now + machine.clock_skew);
        let accepted =
            End { machine: to, run: machine.run, link: cluster.accepted(&dialer_ip, &ip) };
        self.network.peers.extend([(from, accepted), (accepted, from)]);
        self.network.send(to, from, Packet::Established, at);
        self.take_packet(to, |_| ());
    }

    fn take_packet(&mut self, i: usize, input: impl FnOnce(&mut Cluster)) {
        if !self.batches_packets {
            return self.call(i, input);
        }
        let machine = &mut self.machines[i];
        let cluster = machine.process.as_mut().expect("a running process");
        cluster.tick(self.now + machine.clock_skew);
        input(cluster);
        self.schedule_tick(i, self.now);
    }

    fn arrive(&mut self, end: End) {
        let (alive, stopped) = (self.is_alive(end), self.machines[end.machine].stopped);
        let Some(pipe) = self.network.pipes.get_mut(&end) else { return };
        let from = pipe.from;
        if alive && (stopped || self.network.cuts.contains(&(from, end.machine))) {
            return self.network.schedule(self.now + RETRANSMIT_MS, Event::Arrival(end));
        }
        let packet = pipe.packets.pop_front();
        if pipe.packets.is_empty() {
            self.network.pipes.remove(&end);
        }
        let Some(packet) = packet.filter(|_| alive) else { return };
        let (peer_ip, ip) = (self.machines[from].ip.clone(), self.machines[end.machine].ip.clone());
        let split = self.rng.usize(..10_000);
        self.take_packet(end.machine, |cluster| match packet {
            Packet::Established => cluster.connected(end.link, &peer_ip, &ip),
            Packet::Bytes(bytes) => {
                let (head, tail) = bytes.split_at(split.min(bytes.len()));
                cluster.receive(end.link, head);
                cluster.receive(end.link, tail);
            }
            Packet::Closed => cluster.closed(end.link, Ending::Broken),
            Packet::Refused => cluster.closed(end.link, Ending::Refused),
        });
    }

    /// One turn of a machine's loop, with `input` in the middle.
    pub fn call<T>(&mut self, i: usize, input: impl FnOnce(&mut Cluster) -> T) -> T {
        let _span = tracing::info_span!("", ms = self.now - START, machine = i).entered();
        let machine = &mut self.machines[i];
        let local_now = self.now + machine.clock_skew;
        machine.process.as_mut().expect("a running process").tick(local_now);
        machine.report(self.now);
        self.drive_quorum(i);
        let result = input(self.machines[i].process.as_mut().expect("a running process"));
        self.carry_out(i);
        self.replicate(i);
        self.machines[i].pump_exports();
        self.machines[i].drop_strays();
        self.carry_out(i);
        self.replicate(i);
        let wait = self.drive_quorum(i);
        self.carry_out(i);
        self.replicate(i);
        self.schedule_tick(
            i,
            self.now + self.cluster(i).next_tick().saturating_sub(local_now).min(wait).max(1),
        );
        result
    }

    fn schedule_tick(&mut self, machine: usize, at: Millis) {
        if self.machines[machine].tick_at.is_none_or(|scheduled| at < scheduled) {
            self.machines[machine].tick_at = Some(at);
            self.network.schedule(at, Event::Tick { machine });
        }
    }

    fn carry_out(&mut self, i: usize) {
        while let Some(action) = self.machines[i].process.as_mut().and_then(Cluster::poll) {
            let (at, run) = (self.arrival(), self.machines[i].run);
            let end = |link| End { machine: i, run, link };
            match action {
                Action::Save(conf) => self.machines[i].conf = Some(conf),
                Action::Connect { link, host, .. } => {
                    self.network.schedule(at, Event::Dial { from: end(link), host });
                }
                Action::Send { link, mut bytes } => {
                    bytes.shrink_to_fit();
                    if let Some(&to) = self.network.peers.get(&end(link)) {
                        if self.duplication > 0.0 && self.rng.f32() < self.duplication {
                            self.network.send(i, to, Packet::Bytes(bytes.clone()), at);
                        }
                        self.network.send(i, to, Packet::Bytes(bytes), at);
                    }
                }
                Action::Close(link) => self.network.close(end(link), at),
                Action::Deliver { .. } => {}
                Action::Migration(job, step) => {
                    self.machines[i].migration_step(job, step, self.now)
                }
            }
        }
    }
}
