//! Drives the real quorum on a machine, as the server's `durability` module does.

use redoubt_cluster::{Durability, JobId, Millis, NodeId};
use redoubt_replication::quorum::{
    Address, Claim, Flaw, Quorum, Reply, Request, Situation, Stored,
};
use redoubt_replication::{HistoryId, Offset};

use crate::network::Event;
use crate::{Data, Machine, World};

pub struct Member {
    pub quorum: Quorum,
    pub is_wanted: bool,
    pub flaw: Option<Flaw>,
    /// Its clock's rate, in thousandths of the true one.
    pub rate: Millis,
    pub stored: Option<Stored>,
    /// The claim in its log, and the log as it was last synced.
    pub logged: Claim,
    pub synced: (Data, Claim),
    /// Its note, apart from the log, of the group and of what it last held.
    pub noted: Option<(u64, Claim)>,
    /// Its log may lack what it has acknowledged.
    pub has_lost_power: bool,
    pub source: Option<NodeId>,
    pub acknowledged: Option<Claim>,
    /// Imports that wait for a majority to hold an offset.
    pub storing: Vec<(JobId, Offset)>,
}

impl Member {
    pub fn new(is_wanted: bool, flaw: Option<Flaw>, rate: Millis) -> Member {
        let (stored, logged, synced, has_lost_power, source, acknowledged, storing) =
            Default::default();
        let quorum = Quorum::new(0, 0);
        Member {
            quorum,
            is_wanted,
            flaw,
            rate,
            stored,
            logged,
            synced,
            noted: None,
            has_lost_power,
            source,
            acknowledged,
            storing,
        }
    }

    fn clock(&self, now: Millis) -> Millis {
        now / 1000 * self.rate + now % 1000 * self.rate / 1000
    }

    pub fn start(&mut self, seed: u64, now: Millis, has_log: bool) {
        self.quorum = Quorum::new(seed, self.clock(now));
        self.quorum.flaw = self.flaw;
        if !has_log {
            (self.logged, self.synced) = Default::default();
        }
        if let Some(stored) = self.stored.clone() {
            let claim = has_log.then_some(self.logged);
            self.quorum.restore(stored, claim, !self.has_lost_power, self.noted);
            self.stored = Some(self.quorum.state().clone());
        }
        (self.has_lost_power, self.source, self.acknowledged, self.storing) = Default::default();
    }

    pub fn admits(&self) -> bool {
        self.quorum.obstacle().is_none()
    }

    pub fn may_write(&self) -> bool {
        self.admits() || self.quorum.is_leading()
    }

    pub fn describe(&self) -> String {
        let quorum = &self.quorum;
        let obstacle = quorum.obstacle().filter(|_| quorum.is_nominated());
        format!("quorum: {obstacle:?}, claim {}, {:?}\n", quorum.claim(), quorum.state())
    }

    fn store(&mut self) {
        if let Some(stored) = self.quorum.unstored() {
            self.stored = Some(stored.clone());
            self.quorum.stored();
            tracing::info!("{}", self.describe().trim_end());
        }
    }
}

pub struct Letter {
    from: usize,
    to: usize,
    /// A connection does not outlast the process that it leads to.
    run: u32,
    content: Box<Content>,
}

enum Content {
    Request(Request, u32),
    Reply(Reply),
    Refused(Address),
}

impl Machine {
    pub(crate) fn address(&self) -> Address {
        Address { host: self.ip.clone(), port: 6379 }
    }
}

impl World {
    fn post_letter(&mut self, from: usize, to: usize, run: u32, content: Content) {
        let at = self.arrival();
        self.network.schedule(at, Event::Quorum(Letter { from, to, run, content: content.into() }));
    }

    /// Returns how long it can wait for its next turn.
    pub(crate) fn drive_quorum(&mut self, i: usize) -> Millis {
        let (now, is_streaming, address) =
            (self.now, self.machines[i].is_streaming(self.now), self.machines[i].address());
        let replicas = self.machines[i].downstreams.keys().map(|replica| &self.machines[*replica]);
        let replicas =
            replicas.filter(|replica| replica.process.is_some() && replica.is_streaming(now));
        let replicas = replicas.filter_map(|it| {
            Some((
                it.member.as_ref()?.quorum.id(),
                it.address(),
                it.member.as_ref()?.quorum.is_bound(),
            ))
        });
        let replicas = Vec::from_iter(replicas);
        let Machine {
            member: Some(member),
            process: Some(cluster),
            history,
            upstream,
            data,
            clock_skew,
            ..
        } = &mut self.machines[i]
        else {
            return Millis::MAX;
        };
        if cluster.take_departure() && member.quorum.roster().is_some() {
            member.quorum.leave();
        }
        let (me, local_now) = (cluster.myself(), member.clock(now + *clock_skew));
        if history.position().is_none() {
            history.start_recording(HistoryId::random(&mut self.rng));
        }
        // The server changes roles in one step, and this model in two.
        let is_between_roles = me.is_primary() && member.source.is_none() && upstream.is_some();
        let situation = Situation {
            is_wanted: member.is_wanted,
            is_nominated: me.is_primary(),
            position: history.position(),
            is_streaming: is_streaming || is_between_roles,
            is_syncing: false,
        };
        let quorum = &mut member.quorum;
        quorum.set_address(address);
        quorum.update(local_now, situation);
        if let Some(pledges) = cluster.take_pledges() {
            quorum.set_pledges(pledges);
        }
        replicas
            .into_iter()
            .for_each(|(id, address, is_bound)| quorum.introduce(id, address, is_bound));
        let wait = quorum.review().saturating_sub(local_now);
        member.logged = quorum.claim();
        member.noted = quorum.roster().map(|roster| (roster.group, member.logged));
        quorum.set_held(member.logged);
        if self.rng.u8(..50) == 0 {
            member.synced = (data.clone(), member.logged);
        }
        member.store();

        let quorum = &mut member.quorum;
        let durability = cluster.set_durability(quorum);
        cluster.reunite_shard(quorum);
        let committed = quorum.committed();
        for (job, _) in member.storing.extract_if(.., |(_, offset)| {
            committed >= Some(*offset) || durability == Durability::Off
        }) {
            cluster.import_stored(job);
        }
        let (source, requests) = (
            quorum.source().cloned(),
            Vec::from_iter(std::iter::from_fn(|| quorum.poll_request())),
        );
        if source.is_some() {
            cluster.abandon_migrations("fetching");
        }
        self.follow_source(i, source);
        for (address, request) in requests {
            if let Some(to) = self.machine_at(&address) {
                self.post_letter(
                    i,
                    to,
                    self.machines[to].run,
                    Content::Request(request, self.machines[i].run),
                );
            }
        }
        self.release_replies(i);
        wait
    }

    fn machine_at(&self, address: &Address) -> Option<usize> {
        self.machines.iter().position(|machine| machine.address() == *address)
    }

    fn follow_source(&mut self, i: usize, source: Option<Address>) {
        let machine = source.and_then(|address| self.machine_at(&address));
        let node =
            self.by_id.iter().filter(|(_, at)| Some(**at) == machine).map(|(node, _)| *node).min();
        self.machines[i].member.iter_mut().for_each(|member| member.source = node);
    }

    pub(crate) fn deliver_letter(&mut self, letter: Letter) {
        let Letter { from, to, run, .. } = letter;
        let is_there = self.machines[to].process.is_some() && self.machines[to].run == run;
        if is_there && (self.machines[to].stopped || self.network.cuts.contains(&(from, to))) {
            // TCP delivers it late, unless the sender has given up on the connection by then.
            if self.rng.u8(..20) > 0 {
                self.network.schedule(self.now + 40, Event::Quorum(letter));
            }
            return;
        }
        if !is_there {
            if let Content::Request(_, run) = *letter.content {
                self.post_letter(to, from, run, Content::Refused(self.machines[to].address()));
            }
            return;
        }
        self.call(to, |_| ());
        let Some(member) = &mut self.machines[to].member else { return };
        match *letter.content {
            Content::Request(request, run) => {
                let reply = member.quorum.answer(request);
                member.store();
                self.post_letter(to, from, run, Content::Reply(reply));
            }
            Content::Reply(reply) => member.quorum.receive(reply),
            Content::Refused(address) => member.quorum.lost(&address),
        }
        self.call(to, |_| ());
    }
}
