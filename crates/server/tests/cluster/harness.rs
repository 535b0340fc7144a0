//! Forming a cluster, and a client that writes to it through whatever happens.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use redis::{FromRedisValue, RedisResult};

use crate::support::{Client, Server, eventually};

/// Longer than any test waits, so a failover that needs the time-out fails its test.
pub const ENDLESS: &str = "--cluster-node-timeout 600000";

/// With three shards, these keys are in the first, the second and the third.
pub const KEYS: [&str; 3] = ["bar", "c", "foo"];
pub const FOO_SLOT: u16 = 12182;

pub fn node(arguments: &str) -> Server {
    Server::start(&format!(
        "--cluster-enabled yes --cluster-allow-replica-migration no {ENDLESS} {arguments}"
    ))
}

pub fn id(server: &Server) -> String {
    server.client().ask("CLUSTER MYID")
}

/// A field of CLUSTER INFO.
pub fn state(server: &Server, field: &str) -> String {
    let info: String = server.client().ask("CLUSTER INFO");
    info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap().into()
}

pub fn view(server: &Server) -> String {
    server.client().ask("CLUSTER NODES")
}

pub fn meet(server: &Server, other: &Server) {
    server.client().run(&format!("CLUSTER MEET 127.0.0.1 {}", other.port.number));
}

pub fn await_role(server: &Server, role: &str) {
    server.client().await_info("role", role);
    if role == "slave" {
        server.client().await_info("master_link_status", "up");
    }
    eventually("the cluster was ok", || state(server, "cluster_state") == "ok");
}

/// Waits until all have the same members, roles and slots, and know which replicas have synced.
pub fn settle(servers: &[Server]) {
    eventually("the nodes agreed", || {
        let summary = |server: &Server| -> BTreeSet<String> {
            let line = |line: &str| {
                let words: Vec<_> = line.split(' ').collect();
                format!("{} {} {:?}", words[0], words[3], &words[6..])
            };
            view(server).lines().map(line).collect()
        };
        let is_ready = |server: &Server| {
            let shards = format!("{:?}", server.client().ask::<redis::Value>("CLUSTER SHARDS"));
            state(server, "cluster_state") == "ok" && !shards.contains("loading")
        };
        let first = summary(&servers[0]);
        first.len() == servers.len()
            && servers.iter().all(|server| summary(server) == first && is_ready(server))
    });
}

/// Three primaries, and then `replicas` nodes that follow them in turn from the last.
pub fn form(replicas: usize, arguments: &str) -> Vec<Server> {
    let servers: Vec<_> = (0..3 + replicas).map(|_| node(arguments)).collect();
    for (server, range) in servers.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
        server.client().run(&format!("CLUSTER ADDSLOTSRANGE {range}"));
    }
    servers[1..].iter().for_each(|server| meet(&servers[0], server));
    settle(&servers);
    for (index, replica) in servers[3..].iter().enumerate() {
        replica.client().run(&format!("CLUSTER REPLICATE {}", id(&servers[2 - index % 3])));
        await_role(replica, "slave");
    }
    settle(&servers);
    servers
}

/// A client that follows MOVED, and tries the next node when one is out of reach.
pub struct Roamer {
    ports: Vec<u16>,
    clients: HashMap<u16, Client>,
    present: u16,
}

impl Roamer {
    pub fn new(servers: &[Server]) -> Roamer {
        let ports: Vec<_> = servers.iter().map(|server| server.port.number).collect();
        Roamer { present: ports[0], ports, clients: HashMap::new() }
    }

    fn try_ask<T: FromRedisValue>(&mut self, words: &str) -> RedisResult<T> {
        let mut client = match self.clients.remove(&self.present) {
            Some(client) => client,
            None => Client(redis::Client::open(("127.0.0.1", self.present))?.get_connection()?),
        };
        let outcome = client.try_ask(words);
        if !outcome.as_ref().is_err_and(|error| error.is_io_error()) {
            self.clients.insert(self.present, client);
        }
        outcome
    }

    /// Returns the reply, and adds to `errors` the codes of those before it, other than MOVED.
    pub fn ask<T: FromRedisValue>(&mut self, words: &str, errors: &mut BTreeSet<String>) -> T {
        loop {
            match self.try_ask(words) {
                Ok(value) => return value,
                Err(error) if error.code() == Some("MOVED") => {
                    self.present =
                        error.detail().unwrap().rsplit(':').next().unwrap().parse().unwrap();
                }
                Err(error) => {
                    errors.insert(error.code().unwrap_or("closed").into());
                    self.present = self.ports[fastrand::usize(..self.ports.len())];
                    thread::sleep(Duration::from_millis(2));
                }
            }
        }
    }
}

/// Appends the numbers from 0 to a list in the third shard, until it is stopped.
pub struct Writer {
    written: Arc<AtomicU64>,
    is_stopped: Arc<AtomicBool>,
    thread: JoinHandle<(Roamer, BTreeSet<String>)>,
}

impl Writer {
    pub fn start(servers: &[Server]) -> Writer {
        let (written, is_stopped) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let (count, stop, mut roamer) = (written.clone(), is_stopped.clone(), Roamer::new(servers));
        let thread = thread::spawn(move || {
            let mut errors = BTreeSet::new();
            while !stop.load(Relaxed) {
                roamer
                    .ask::<u64>(&format!("RPUSH {{foo}}log {}", count.load(Relaxed)), &mut errors);
                count.fetch_add(1, Relaxed);
            }
            (roamer, errors)
        });
        let writer = Writer { written, is_stopped, thread };
        writer.await_progress();
        writer
    }

    pub fn await_progress(&self) {
        let goal = self.written.load(Relaxed) + 20;
        eventually("writes went through", || self.written.load(Relaxed) >= goal);
    }

    /// Checks that every acknowledged write is there once and in order, and returns the errors met.
    pub fn finish(self) -> BTreeSet<String> {
        self.await_progress();
        self.is_stopped.store(true, Relaxed);
        let (mut roamer, mut errors) = self.thread.join().unwrap();
        let log: Vec<u64> = roamer.ask("LRANGE {foo}log 0 -1", &mut errors);
        assert!(
            log.iter().copied().eq(0..self.written.load(Relaxed)),
            "writes were lost or repeated"
        );
        errors
    }
}
