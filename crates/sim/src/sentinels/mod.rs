//! Real Sentinels around model servers, with a network that can be cut and disks that can fail.
//!
//! Hosts are numbered: the servers come first, with server 0 as the primary, and then the Sentinels.
//! Every step checks that no epoch has two leaders, and that no Sentinel votes twice in one.

mod server;

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;

use fastrand::Rng;
use redoubt_resp::{Limits, Parser, Reply, Request};
use redoubt_sentinel::{Address, Epoch, HELLO_CHANNEL, LinkId, Millis, Output, Sentinel};

pub use server::Server;

pub const GROUP: &str = "group";
pub const DOWN_AFTER_MS: Millis = 2000;
pub const FAILOVER_TIMEOUT_MS: Millis = 8000;
const STEP_MS: Millis = 50;
const SERVER_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;

fn ip_of(host: usize) -> IpAddr {
    Ipv4Addr::new(127, 0, 0, host as u8).into()
}

fn host_at(ip: IpAddr) -> usize {
    if let IpAddr::V4(ip) = ip { ip.octets()[3].into() } else { usize::MAX }
}

#[derive(Default)]
pub struct Host {
    pub is_up: bool,
    /// Hosts reach only those on their own side.
    pub side: u8,
    pub disk_fails: bool,
    pub server: Server,
    pub sentinel: Option<Sentinel>,
    file: Vec<Vec<String>>,
    /// The epoch in which it last voted for itself.
    candidacy: Epoch,
}

#[derive(Default)]
struct Connection {
    to: usize,
    is_open: bool,
    is_broken: bool,
    is_subscribed: bool,
    requests: VecDeque<Vec<u8>>,
    replies: Vec<u8>,
}

pub struct World {
    pub now: Millis,
    pub random: Rng,
    pub hosts: Vec<Host>,
    pub servers: Range<usize>,
    pub sentinels: Range<usize>,
    /// Each with its time and host.
    pub events: Vec<(Millis, usize, String)>,
    pub leaders: BTreeMap<Epoch, usize>,
    connections: BTreeMap<(usize, LinkId), Connection>,
    votes: BTreeMap<(usize, Epoch), String>,
    seed: u64,
}

impl World {
    /// Runs until all Sentinels know all hosts.
    pub fn new(seed: u64, servers: usize, sentinels: usize) -> World {
        let (hosts, events, leaders, connections, votes) = Default::default();
        let (random, all) = (Rng::with_seed(seed), servers + sentinels);
        let mut world = World {
            now: 1 << 40,
            random,
            hosts,
            servers: 0..servers,
            sentinels: servers..all,
            events,
            leaders,
            connections,
            votes,
            seed,
        };
        let file = [
            format!("monitor {GROUP} {} {SERVER_PORT} {}", ip_of(0), sentinels / 2 + 1),
            format!("down-after-milliseconds {GROUP} {DOWN_AFTER_MS}"),
            format!("failover-timeout {GROUP} {FAILOVER_TIMEOUT_MS}"),
        ];
        for host in 0..all {
            let server = Server {
                saved_follows: (host > 0).then_some(0),
                priority: 100,
                ..Server::default()
            };
            let file =
                file.iter().map(|line| line.split(' ').map(String::from).collect()).collect();
            world.hosts.push(Host { server, file, ..Host::default() });
            world.start(host);
        }
        let summary = format!("slaves={},sentinels={sentinels}", servers - 1);
        world.run_until("all are known", 30_000, |world| {
            world
                .running()
                .all(|one| one.groups().all(|group| one.summarise(group).ends_with(&summary)))
        });
        world.run_for(2000);
        world
    }

    fn running(&self) -> impl Iterator<Item = &Sentinel> {
        self.hosts.iter().filter_map(|host| host.sentinel.as_ref())
    }

    pub fn start(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        if std::mem::replace(&mut host.is_up, true) {
            return;
        }
        let server = &mut host.server;
        (server.follows, server.run) = (server.saved_follows, self.random.u64(..));
        (server.is_linked, server.linked_at, server.hand_over) = (false, None, None);
        if self.sentinels.contains(&index) {
            let mut sentinel = Sentinel::new(self.random.u64(..), self.now);
            sentinel.introduce(SENTINEL_PORT, "");
            sentinel.load(&host.file, |_| false).expect("a Sentinel reads what it stored");
            host.sentinel = Some(sentinel);
        }
    }

    pub fn crash(&mut self, index: usize) {
        (self.hosts[index].is_up, self.hosts[index].sentinel) = (false, None);
        self.connections.retain(|(from, _), _| *from != index);
        self.connections
            .values_mut()
            .for_each(|connection| connection.is_broken |= connection.to == index);
    }

    pub fn heal(&mut self) {
        for index in 0..self.hosts.len() {
            (self.hosts[index].side, self.hosts[index].disk_fails) = (0, false);
            self.start(index);
        }
    }

    /// The server that every running Sentinel names, if it is the only primary that is up and the others follow it.
    pub fn settled_primary(&self) -> Option<usize> {
        let mut named =
            self.running().flat_map(|one| one.groups().map(|group| one.primary_address(group)));
        let first = named.next()?;
        let primary = host_at(first.host.parse().ok()?);
        let is_in_place = |index: usize| match &self.hosts[index] {
            host if index == primary => host.is_up && host.server.takes_writes(),
            host => !host.is_up || host.server.follows == Some(primary),
        };
        (named.all(|other| other == first) && self.servers.clone().all(is_in_place))
            .then_some(primary)
    }

    pub fn run_for(&mut self, span: Millis) {
        (0..span / STEP_MS).for_each(|_| self.step());
    }

    #[track_caller]
    pub fn run_until(&mut self, what: &str, limit: Millis, mut holds: impl FnMut(&World) -> bool) {
        let deadline = self.now + limit;
        while !holds(self) {
            self.require(self.now < deadline, &format!("it never happened that {what}"));
            self.step();
        }
    }

    #[track_caller]
    fn require(&self, holds: bool, problem: &str) {
        let latest = &self.events[self.events.len().saturating_sub(60)..];
        let lines =
            || latest.iter().map(|(at, host, text)| format!("{} {host}: {text}\n", at - self.now));
        assert!(holds, "seed {}: {problem}\n{}", self.seed, String::from_iter(lines()));
    }

    fn step(&mut self) {
        self.now += STEP_MS;
        self.replicate();
        self.hosts
            .iter_mut()
            .filter_map(|host| host.sentinel.as_mut())
            .for_each(|one| one.set_time(self.now));
        let mut keys = Vec::from_iter(self.connections.keys().copied());
        self.random.shuffle(&mut keys);
        // What is passed over in this step arrives late.
        keys.truncate(keys.len() - keys.len() / 4);
        keys.into_iter().for_each(|key| self.carry(key));
        self.sentinels.clone().for_each(|index| self.drive(index));
    }

    fn replicate(&mut self) {
        self.servers.clone().for_each(|index| self.hosts[index].server.replicas.clear());
        for index in self.servers.clone() {
            let Host { is_up: true, side, ref server, .. } = self.hosts[index] else { continue };
            let is_near =
                |other: &usize| self.hosts[*other].is_up && self.hosts[*other].side == side;
            let source = server
                .follows
                .filter(is_near)
                .filter(|&to| self.hosts[to].server.follows.is_none());
            let copied =
                source.map(|to| (self.hosts[to].server.offset, self.hosts[to].server.histories));
            let server = &mut self.hosts[index].server;
            server.offset += u64::from(server.takes_writes());
            server.hand_over.take_if(|(_, deadline)| *deadline < self.now);
            server.is_linked = copied.is_some();
            let Some((to, copied)) = source.zip(copied) else { continue };
            ((server.offset, server.histories), server.linked_at) = (copied, Some(self.now));
            let primary = &mut self.hosts[to].server;
            primary.replicas.push(index);
            if primary.hand_over.is_some_and(|(successor, _)| successor == index) {
                primary.follow(Some(index), 0);
                self.hosts[index].server.follow(None, self.random.u64(..));
            }
        }
    }

    fn carry(&mut self, key @ (from, link): (usize, LinkId)) {
        let Some(connection) = self.connections.get_mut(&key) else { return };
        let to = connection.to;
        if self.hosts[from].side != self.hosts[to].side {
            return;
        }
        let is_lost = connection.is_broken || !self.hosts[to].is_up;
        let Some(sentinel) = &mut self.hosts[from].sentinel else { return };
        if is_lost {
            self.connections.remove(&key);
            return sentinel.closed(link);
        }
        if !std::mem::replace(&mut connection.is_open, true) {
            sentinel.connected(link, ip_of(from));
        }
        sentinel.receive(link, &std::mem::take(&mut connection.replies));
        for request in std::mem::take(&mut connection.requests) {
            let mut spans = Vec::new();
            _ = Parser::default().parse(&request, 0, Limits::WIDEST, &mut spans);
            let words =
                Request::new(&request, &spans).iter().filter_map(|word| str::from_utf8(word).ok());
            let reply = self.serve(key, to, &Vec::from_iter(words));
            self.connections
                .entry(key)
                .and_modify(|connection| connection.replies.extend(reply.bytes));
        }
    }

    fn serve(&mut self, key: (usize, LinkId), to: usize, words: &[&str]) -> Reply {
        let (host, mut reply) = (&mut self.hosts[to], Reply::default());
        match (&mut host.sentinel, words) {
            (Some(sentinel), ["PUBLISH", _, hello]) => {
                sentinel.hear_hello(hello);
                reply.count(1);
            }
            (Some(sentinel), ["SENTINEL", _, ip, port, epoch, candidate]) => {
                let address = Address::parse(ip, port).expect("a Sentinel names an address");
                let opinion = sentinel.opinion(&address, epoch.parse().unwrap_or(0), candidate);
                if opinion.vote.leader.is_some() && !host.store() {
                    reply.error("ERR Failed to save config file");
                    return reply;
                }
                let leader = opinion.vote.leader.unwrap_or("*".into());
                reply.bulks([
                    &u8::from(opinion.is_down).to_string(),
                    &leader,
                    &opinion.vote.epoch.to_string(),
                ]);
                if leader != "*" {
                    let first = self
                        .votes
                        .entry((to, opinion.vote.epoch))
                        .or_insert(leader.clone())
                        .clone();
                    self.require(first == leader, "a Sentinel voted twice in one epoch");
                }
            }
            (None, ["PUBLISH", _, hello]) => {
                reply.bulks(["message", HELLO_CHANNEL, hello]);
                let listeners = self
                    .connections
                    .values_mut()
                    .filter(|other| other.to == to && other.is_subscribed);
                listeners.for_each(|listener| listener.replies.extend(&reply.bytes));
                reply.bytes.clear();
                reply.count(1);
            }
            (None, ["SUBSCRIBE", channel]) => {
                self.connections
                    .entry(key)
                    .and_modify(|connection| connection.is_subscribed = true);
                reply.bulks(["subscribe", channel, "1"]);
            }
            _ => host.server.answer(words, self.now, self.random.u64(..), &mut reply),
        }
        reply
    }

    fn drive(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        host.sentinel.iter_mut().for_each(Sentinel::tick);
        host.store();
        while let Some(output) = self.hosts[index].sentinel.as_mut().and_then(Sentinel::poll_output)
        {
            match output {
                Output::Dial(link, address) => {
                    self.connections.insert(
                        (index, link),
                        Connection { to: host_at(address.ip()), ..Connection::default() },
                    );
                }
                Output::Send(link, bytes) => {
                    self.connections
                        .entry((index, link))
                        .and_modify(|connection| connection.requests.push_back(bytes));
                }
                Output::Close(link) => _ = self.connections.remove(&(index, link)),
                Output::Announce(event) => self.note(index, event.name, &event.text),
                Output::Crash => self.crash(index),
                // Names never resolve here, as with a DNS server that hangs.
                Output::LookUp(_) | Output::RunScript(_) => {}
            }
        }
    }

    fn note(&mut self, index: usize, name: &str, text: &str) {
        self.events.push((self.now, index, format!("{name} {text}")));
        let host = &mut self.hosts[index];
        let own_vote = host.sentinel.as_ref().and_then(|sentinel| text.strip_prefix(sentinel.id()));
        if let Some(epoch) = own_vote.filter(|_| name == "+vote-for-leader") {
            host.candidacy = epoch.trim().parse().unwrap_or(0);
        } else if name == "+elected-leader" {
            let earlier = self.leaders.insert(host.candidacy, index);
            self.require(earlier.is_none(), "an epoch has two leaders");
        }
    }
}

impl Host {
    /// Returns whether the Sentinel's state is on disk.
    fn store(&mut self) -> bool {
        let Some(sentinel) = self.sentinel.as_mut().filter(|sentinel| sentinel.needs_storing())
        else {
            return true;
        };
        if !self.disk_fails {
            self.file = sentinel.directives();
            sentinel.stored();
        }
        !self.disk_fails
    }
}
