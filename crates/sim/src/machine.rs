//! One server: the real cluster state machine, with a model of the rest.
//!
//! A slot's keys are a set of numbers, one for each write. The replication stream and a migration's
//! are lists of (slot, write) records.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use redoubt_cluster::{
    Address, Cluster, JobId, MigrationStep, Millis, NodeId, Replication, Restored, Settings, Slot,
    SlotSet, Upstream,
};

use redoubt_replication::{History, HistoryId};

use crate::durable::Member;
use crate::replication::{self, Downstream};

pub type Data = Rc<BTreeSet<(Slot, u64)>>;

const RECORD_BYTES: usize = 10;
/// In place of a write's number, it empties the slot.
const DROP: u64 = u64::MAX;

pub struct Machine {
    pub settings: Settings,
    pub ip: String,
    /// `None` while the process is not running.
    pub process: Option<Cluster>,
    pub conf: Option<String>,
    pub data: Data,
    pub offset: u64,
    /// Stopped as by SIGSTOP.
    pub stopped: bool,
    /// It belongs to another cluster. It speaks on the bus, and holds no data.
    pub(crate) is_bystander: bool,
    /// How many connections it has taken from machines that are not bystanders.
    pub(crate) calls_from_members: usize,
    pub(crate) run: u32,
    pub(crate) clock_skew: Millis,
    pub(crate) tick_at: Option<Millis>,
    /// Who last replicated to this machine, and when.
    pub(crate) fed: Option<(NodeId, Millis)>,
    /// The disk has a log of the data. As with an AOF, a crash loses the place in the stream.
    pub(crate) has_log: bool,
    pub(crate) history: History,
    /// Its part in `durability replicated`, in the histories that have that.
    pub(crate) member: Option<Box<Member>>,
    pub(crate) upstream: Option<replication::Upstream>,
    pub(crate) downstreams: BTreeMap<usize, Downstream>,
    /// What each running export has yet to send.
    exports: BTreeMap<JobId, (SlotSet, Vec<u8>)>,
}

impl Machine {
    pub(crate) fn new(ip: String, node_timeout_ms: Millis, clock_skew: Millis) -> Self {
        let address = Address { host: String::new(), port: 6379, bus_port: 16379 };
        Self {
            settings: Settings {
                node_timeout_ms,
                allow_replica_migration: false,
                ..Settings::new(address)
            },
            ip,
            process: None,
            conf: None,
            data: Data::default(),
            offset: 0,
            stopped: false,
            is_bystander: false,
            calls_from_members: 0,
            run: 0,
            clock_skew,
            tick_at: None,
            fed: None,
            has_log: false,
            history: History::new(HistoryId::NONE),
            member: None,
            upstream: None,
            downstreams: BTreeMap::new(),
            exports: BTreeMap::new(),
        }
    }

    pub(crate) fn start(&mut self, seed: [u8; 32], now: Millis) {
        let (settings, now) = (self.settings.clone(), now + self.clock_skew);
        let mut cluster = match &self.conf {
            Some(conf) => Cluster::load(conf.as_bytes(), settings, seed, now).expect(conf),
            None => Cluster::new(settings, seed, now),
        };
        cluster.restored(if self.has_log { Restored::Log } else { Restored::Nothing });
        if let Some(member) = &mut self.member {
            member.start(u64::from_le_bytes(std::array::from_fn(|i| seed[i])), now, self.has_log);
        }
        (self.has_log, self.history, self.offset) = (true, History::new(HistoryId::NONE), 0);
        (self.upstream, self.downstreams) = Default::default();
        (self.process, self.stopped, self.fed) = (Some(cluster), false, None);
        self.exports.clear();
        self.run += 1;
    }

    /// The process, if it is there and not stopped.
    pub fn running(&self) -> Option<&Cluster> {
        self.process.as_ref().filter(|_| !self.stopped)
    }

    /// Whether a client's write to the slot would be carried out now.
    pub fn serves(&self, slot: Slot) -> bool {
        self.running().is_some_and(|cluster| {
            !self.is_bystander
                && cluster.health().is_ok()
                && cluster.myself().slots.contains(slot)
                && !cluster.writes_paused()
                && !cluster.frozen_slots().is_some_and(|frozen| frozen.contains(slot))
                && !cluster.is_pledged_away(slot)
                && self.member.as_ref().is_none_or(|member| member.admits())
        })
    }

    pub(crate) fn write(&mut self, slot: Slot, write: u64) {
        self.apply(&record(&(slot, write)));
        for (_, pending) in self.exports.values_mut().filter(|(slots, _)| slots.contains(slot)) {
            pending.extend(record(&(slot, write)));
        }
    }

    /// Changes the data by records, and adds them to the replication stream.
    pub(crate) fn apply(&mut self, records: &[u8]) {
        for &[high, low, write @ ..] in records.as_chunks::<RECORD_BYTES>().0 {
            let data = Rc::make_mut(&mut self.data);
            match (Slot::from_be_bytes([high, low]), u64::from_be_bytes(write)) {
                (dropped, DROP) => data.retain(|(slot, _)| *slot != dropped),
                key => _ = data.insert(key),
            }
        }
        self.history.append(records);
        self.offset = self.history.offset().0;
    }

    pub(crate) fn drop_strays(&mut self) {
        let Some(cluster) = &mut self.process else { return };
        let slots = cluster.slots_to_drop().clone();
        if !slots.is_empty() && self.member.as_ref().is_none_or(|member| member.admits()) {
            cluster.slots_dropped(&slots);
            self.drop_slots(&slots);
        }
    }

    fn drop_slots(&mut self, slots: &SlotSet) {
        let used: BTreeSet<_> =
            self.data.iter().map(|(slot, _)| *slot).filter(|&slot| slots.contains(slot)).collect();
        used.into_iter().for_each(|slot| self.apply(&record(&(slot, DROP))));
    }

    pub(crate) fn report(&mut self, now: Millis) {
        let upstream = if self.is_streaming(now) { Upstream::Streaming } else { Upstream::Down };
        let Some(cluster) = &mut self.process else { return };
        cluster.set_replication(Replication { offset: self.offset, upstream });
    }

    pub(crate) fn migration_step(&mut self, job: JobId, step: MigrationStep, now: Millis) {
        match step {
            MigrationStep::Export(slots) => {
                let snapshot = self.data.iter().filter(|(slot, _)| slots.contains(*slot));
                let snapshot = snapshot.flat_map(record).collect();
                self.exports.insert(job, (slots, snapshot));
            }
            MigrationStep::Apply(_) | MigrationStep::Import(_)
                if self.member.as_ref().is_some_and(|it| !it.may_write()) =>
            {
                self.process
                    .iter_mut()
                    .for_each(|cluster| cluster.fail_migration(job, "not leading"));
            }
            MigrationStep::Store
                if self.member.as_ref().is_some_and(|member| member.quorum.roster().is_some()) =>
            {
                self.member
                    .iter_mut()
                    .for_each(|member| member.storing.push((job, self.history.offset())));
            }
            MigrationStep::Import(slots) => self.drop_slots(&slots),
            MigrationStep::Apply(bytes) => self.apply(&bytes),
            MigrationStep::Store => {
                self.report(now);
                self.process.iter_mut().for_each(|cluster| cluster.import_stored(job));
            }
            MigrationStep::End => _ = self.exports.remove(&job),
        }
    }

    /// Sends a little of each export, so that faults have time to strike in the middle.
    pub(crate) fn pump_exports(&mut self) {
        let Some(cluster) = &mut self.process else { return };
        for (&job, (_, pending)) in &mut self.exports {
            let piece: Vec<_> = pending.drain(..pending.len().min(8 * RECORD_BYTES)).collect();
            cluster.export_data(job, &piece);
            if pending.is_empty() {
                cluster.export_caught_up(job);
            }
        }
    }
}

fn record((slot, write): &(Slot, u64)) -> Vec<u8> {
    [&slot.to_be_bytes()[..], &write.to_be_bytes()].concat()
}
