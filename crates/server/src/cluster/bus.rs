//! The sockets of the cluster bus.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use anyhow::{Context as _, Result};
use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};
use redoubt_cluster::{Cluster, Ending, LinkId};
use redoubt_engine::config::Config;
use tracing::{debug, warn};

use crate::background::{Background, Task};
use crate::net::{self, Dialer, Hold, Output, Socket, Tls};
use crate::replies::unless_full;

/// The most that one link gives in a turn, which bounds how long an import keeps clients waiting.
const READ_BYTES: usize = 256 << 10;
const ACCEPTS_PER_TURN: usize = 64;
const KEEPALIVE_SECONDS: u32 = 60;

pub struct Bus {
    pub port: u16,
    /// Links that were closed for passing `cluster-link-sendbuf-limit`.
    pub overflows: u64,
    registry: Registry,
    background: Background,
    listeners: Vec<TcpListener>,
    dialer: Dialer,
    tls: Option<Tls>,
    may_accept: bool,
    is_silent: bool,
    lookups: BTreeMap<LinkId, Task<SocketAddr>>,
    dials: BTreeMap<LinkId, TcpStream>,
    links: BTreeMap<LinkId, Link>,
    /// Dials and links that may have something to read.
    stirred: BTreeSet<LinkId>,
    unflushed: BTreeSet<LinkId>,
    backed_up: BTreeSet<LinkId>,
    /// What the protocol has yet to be told of.
    ended: Vec<(LinkId, Ending)>,
    buffer: Box<[u8]>,
}

struct Link {
    socket: Socket,
    output: Output,
}

/// The listeners have the first of the bus's tokens, since link ids start at 1.
fn token(link: LinkId) -> Token {
    Token(net::BUS.0 + link.0 as usize)
}

/// The addresses of the other end and of this one.
fn ends(stream: &TcpStream) -> io::Result<[String; 2]> {
    Ok([stream.peer_addr()?, stream.local_addr()?].map(|end| end.ip().to_canonical().to_string()))
}

impl Bus {
    pub fn open(
        config: &Config,
        port: u16,
        registry: Registry,
        background: Background,
    ) -> Result<Bus> {
        let mut listeners = net::bind_all(config, port).context("Cannot open the cluster bus")?;
        for listener in &mut listeners {
            registry.register(listener, net::BUS, Interest::READABLE)?;
        }
        Ok(Bus {
            port,
            overflows: 0,
            registry,
            background,
            listeners,
            dialer: Dialer::new(config, None),
            tls: None,
            may_accept: true,
            is_silent: false,
            lookups: BTreeMap::new(),
            dials: BTreeMap::new(),
            links: BTreeMap::new(),
            stirred: BTreeSet::new(),
            unflushed: BTreeSet::new(),
            backed_up: BTreeSet::new(),
            ended: Vec::new(),
            buffer: vec![0; READ_BYTES].into(),
        })
    }

    /// Links that are open keep the certificates that they began with.
    pub fn configure(&mut self, config: &Config, tls: Option<&Tls>) {
        self.tls = tls.filter(|_| config.tls_cluster).cloned();
        self.dialer = Dialer::new(config, self.tls.as_ref());
    }

    /// Takes note of an event for one of the bus's tokens.
    pub fn note(&mut self, token: Token) {
        match LinkId((token.0 - net::BUS.0) as u64) {
            LinkId(0) => self.may_accept = true,
            link => {
                self.stirred.insert(link);
                self.unflushed.insert(link);
            }
        }
    }

    pub fn is_busy(&self) -> bool {
        self.may_accept || !self.stirred.is_empty() || !self.ended.is_empty()
    }

    /// How many bytes wait to be sent on a link.
    pub fn queued_bytes(&self, link: LinkId) -> usize {
        self.links.get(&link).map_or(0, |link| link.output.len())
    }

    /// A silent bus has no links, and makes none.
    pub fn set_silent(&mut self, is_silent: bool, protocol: &mut Cluster) {
        self.is_silent = is_silent;
        if is_silent {
            let open = self.lookups.keys().chain(self.dials.keys()).chain(self.links.keys());
            open.for_each(|&link| protocol.closed(link, Ending::Broken));
            (self.lookups, self.dials, self.links) = Default::default();
        }
    }

    /// Tells the protocol of all that has happened to the sockets.
    pub fn receive(&mut self, protocol: &mut Cluster) {
        if self.may_accept {
            self.accept_some(protocol);
        }
        if !self.lookups.is_empty() {
            self.collect_lookups();
        }
        for link in std::mem::take(&mut self.stirred) {
            if let Err(error) =
                self.finish_dial(link, protocol).and_then(|()| self.read(link, protocol))
            {
                self.end(link, &error);
            }
        }
        self.ended.drain(..).for_each(|(link, ending)| protocol.closed(link, ending));
    }

    fn accept_some(&mut self, protocol: &mut Cluster) {
        for _ in 0..ACCEPTS_PER_TURN {
            let Some((mut stream, _)) =
                self.listeners.iter().find_map(|listener| listener.accept().ok())
            else {
                return self.may_accept = false;
            };
            let (Ok([peer, local]), false) = (ends(&stream), self.is_silent) else { continue };
            let link = protocol.accepted(&peer, &local);
            if let Err(error) =
                self.register(link, &mut stream).and_then(|()| self.welcome(link, stream))
            {
                self.end(link, &error);
            }
        }
    }

    fn register(&self, link: LinkId, stream: &mut TcpStream) -> io::Result<()> {
        self.registry.register(stream, token(link), Interest::READABLE | Interest::WRITABLE)
    }

    fn welcome(&mut self, link: LinkId, stream: TcpStream) -> io::Result<()> {
        let socket = match &self.tls {
            Some(tls) => tls.accept(stream)?,
            None => Socket::Tcp(stream),
        };
        self.adopt(link, socket)
    }

    fn adopt(&mut self, link: LinkId, socket: Socket) -> io::Result<()> {
        socket.tune(KEEPALIVE_SECONDS)?;
        self.links.insert(link, Link { socket, output: Output::default() });
        Ok(())
    }

    pub fn dial(&mut self, link: LinkId, host: String, port: u16) {
        if self.is_silent {
            self.ended.push((link, Ending::Broken));
        } else if let Ok(ip) = host.parse::<IpAddr>() {
            self.connect(link, Ok(SocketAddr::new(ip, port)));
        } else {
            let look_up = move || {
                let first = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
                first.ok_or(io::ErrorKind::AddrNotAvailable.into())
            };
            self.lookups.insert(link, self.background.spawn("lookup", look_up));
        }
    }

    fn collect_lookups(&mut self) {
        let found = self.lookups.iter().filter_map(|(&link, task)| Some((link, task.poll()?)));
        for (link, address) in found.collect::<Vec<_>>() {
            self.lookups.remove(&link);
            self.connect(link, address);
        }
    }

    fn connect(&mut self, link: LinkId, address: io::Result<SocketAddr>) {
        let stream = address.and_then(|address| self.dialer.begin(address));
        match stream.and_then(|mut stream| self.register(link, &mut stream).map(|()| stream)) {
            Ok(stream) => _ = self.dials.insert(link, stream),
            Err(error) => self.end(link, &error),
        }
    }

    fn finish_dial(&mut self, link: LinkId, protocol: &mut Cluster) -> io::Result<()> {
        let Some(stream) = self.dials.remove(&link) else { return Ok(()) };
        if let Some(error) = stream.take_error()? {
            return Err(error);
        }
        match ends(&stream) {
            Err(error) if error.kind() == io::ErrorKind::NotConnected => {
                _ = self.dials.insert(link, stream)
            }
            other => {
                let [peer, local] = other?;
                self.adopt(link, self.dialer.established(stream)?)?;
                protocol.connected(link, &peer, &local);
            }
        }
        Ok(())
    }

    fn read(&mut self, id: LinkId, protocol: &mut Cluster) -> io::Result<()> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        match link.socket.read(&mut self.buffer) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(count) => protocol.receive(id, &self.buffer[..count]),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        // Events are edge-triggered, so it is read again until it has nothing.
        self.stirred.insert(id);
        Ok(())
    }

    pub fn send(&mut self, id: LinkId, mut bytes: Vec<u8>) {
        if let Some(link) = self.links.get_mut(&id) {
            link.output.push(&mut bytes, 0, Hold::default());
            self.unflushed.insert(id);
        }
    }

    /// Writes what the sockets take, and ends the links that still have more than `limit_bytes`.
    pub fn flush(&mut self, limit_bytes: usize) {
        while let Some(id) = self.unflushed.pop_first() {
            let Some(link) = self.links.get_mut(&id) else { continue };
            if let Err(error) = link.flush() {
                // What it sent before it closed may be the news of why.
                debug!("Cannot write to a cluster bus link: {error}");
                link.output = Output::default();
                self.stirred.insert(id);
            } else if limit_bytes > 0 && link.output.len() > limit_bytes {
                warn!("Closing a cluster bus link that passed cluster-link-sendbuf-limit");
                self.end_overflowing(id);
            } else if link.output.is_empty() {
                self.backed_up.remove(&id);
            } else {
                self.backed_up.insert(id);
            }
        }
    }

    pub fn end_overflowing(&mut self, link: LinkId) {
        self.overflows += 1;
        self.end(link, &io::ErrorKind::OutOfMemory.into());
    }

    /// The memory of the links whose sockets have not taken all that was sent.
    pub fn unsent_by_link(&self) -> impl Iterator<Item = (usize, LinkId)> {
        self.backed_up
            .iter()
            .filter_map(|id| Some((self.links.get(id)?.output.memory_bytes(), *id)))
    }

    pub fn unsent_bytes(&self) -> usize {
        self.unsent_by_link().map(|(bytes, _)| bytes).sum()
    }

    /// Releases a link that the protocol has given up.
    pub fn close(&mut self, id: LinkId) {
        self.backed_up.remove(&id);
        self.lookups.remove(&id);
        self.dials.remove(&id);
        if let Some(mut link) = self.links.remove(&id) {
            _ = link.flush();
        }
    }

    fn end(&mut self, link: LinkId, error: &io::Error) {
        debug!("A cluster bus link ended: {error}");
        self.close(link);
        let was_refused = error.kind() == io::ErrorKind::ConnectionRefused;
        self.ended.push((link, if was_refused { Ending::Refused } else { Ending::Broken }));
    }
}

impl Link {
    fn flush(&mut self) -> io::Result<()> {
        while unless_full(self.output.write_to(&mut self.socket, Hold::default()))? > 0 {}
        Ok(())
    }
}
