//! Clients that swap and read the values of a few keys, and keep a history.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::history::{self, Request};
use crate::peers::{Client, Reply};

const CLIENTS: usize = 8;
const KEYS: usize = 24;
const TIMEOUT: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(4);
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Target {
    /// Where clients start, and start again when a server fails them.
    pub entries: Vec<String>,
    pub password: Option<String>,
    pub is_cluster: bool,
}

struct Roamer<'a> {
    target: &'a Target,
    clock: &'a AtomicI64,
    /// Each client has its own, so some go on asking a primary that has been replaced.
    routes: [Option<String>; KEYS],
    connections: HashMap<String, Client>,
    requests: Vec<Request>,
}

impl Roamer<'_> {
    fn connection(&mut self, address: &str) -> Result<&mut Client> {
        Ok(match self.connections.entry(address.to_owned()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(free) => {
                let mut client = Client::connect_within(address, TIMEOUT)?;
                if let Some(password) = &self.target.password {
                    client.expect(&["AUTH", password])?;
                }
                free.insert(client)
            }
        })
    }

    /// Returns whether the request was answered. One that is refused must not have run, so it leaves no trace.
    fn attempt(&mut self, key: usize, writes: bool) -> Result<bool> {
        let entry = || fastrand::choice(&self.target.entries).cloned();
        let address = self.routes[key].take().or_else(entry).context("no address to start from")?;
        let (clock, name) = (self.clock, format!("register:{key}"));
        // A replica outside a cluster would answer GET, and is outside the promise.
        let read = if self.target.is_cluster { "GET" } else { "GETEX" };
        let Ok(client) = self.connection(&address) else { return Ok(false) };
        let called = clock.fetch_add(1, SeqCst);
        let mut request = Request { key, written: writes.then_some(called), called, reply: None };
        let reply = match request.written {
            Some(value) => client.call(&["SET", &name, &value.to_string(), "GET"]),
            None => client.call(&[read, &name]),
        };
        let before = match reply {
            Ok(Reply::Null(_)) => None,
            Ok(Reply::Text(b'$', value)) => Some(str::from_utf8(&value)?.parse()?),
            Ok(Reply::Text(b'-', error)) => {
                match str::from_utf8(&error)?.split(' ').collect::<Vec<_>>()[..] {
                    ["MOVED", _, owner] => self.routes[key] = Some(owner.to_owned()),
                    ["CLUSTERDOWN" | "TRYAGAIN" | "LOADING", ..] => {}
                    ["READONLY" | "OOM", ..] if !self.target.is_cluster => {}
                    _ => bail!("{address} said {}", error.escape_ascii()),
                }
                return Ok(false);
            }
            Ok(other) => bail!("{address} said {other}"),
            Err(_) => {
                self.connections.remove(&address);
                self.requests.push(request);
                return Ok(false);
            }
        };
        request.reply = Some((clock.fetch_add(1, SeqCst), before));
        self.requests.push(request);
        self.routes[key] = Some(address);
        Ok(true)
    }

    fn read_all(&mut self) -> Result<()> {
        let started = Instant::now();
        for key in 0..KEYS {
            while !self.attempt(key, false)? {
                ensure!(started.elapsed() < RECOVERY_TIMEOUT, "key {key} is still not served");
                thread::sleep(PAUSE);
            }
        }
        Ok(())
    }
}

/// Runs clients beside `faults`, reads every key after it, and checks all that they saw.
pub fn watch(target: &Target, faults: impl FnOnce() -> Result<()>) -> Result<Result<String>> {
    let (clock, is_done) = (AtomicI64::new(0), AtomicBool::new(false));
    let roam = || {
        let (routes, connections, requests) = Default::default();
        let mut roamer = Roamer { target, clock: &clock, routes, connections, requests };
        while !is_done.load(SeqCst) {
            roamer.attempt(fastrand::usize(..KEYS), fastrand::bool())?;
            thread::sleep(PAUSE);
        }
        roamer.read_all().map(|()| roamer.requests)
    };
    let requests = thread::scope(|scope| {
        let clients = Vec::from_iter((0..CLIENTS).map(|_| scope.spawn(roam)));
        let outcome = faults();
        is_done.store(true, SeqCst);
        let joined = clients.into_iter().map(|it| it.join().ok().context("a client panicked")?);
        outcome.and(joined.collect::<Result<Vec<_>>>())
    })?;
    let requests = requests.concat();
    let unanswered = requests.iter().filter(|request| request.reply.is_none()).count();
    Ok(history::check(&requests).map(|()| {
        format!("{} requests, {unanswered} of them unanswered, are linearizable", requests.len())
    }))
}
