//! A Sentinel's connections to servers and to other Sentinels.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::net::SocketAddr;

use mio::{Registry, Token};
use redoubt_sentinel::{LinkId, Sentinel};
use tracing::debug;

use crate::net::{self, Dialer, Hold, Output, Socket};
use crate::replies::unless_full;

const READ_BYTES: usize = 16 * 1024;

pub struct Links {
    registry: Registry,
    links: BTreeMap<LinkId, Link>,
    /// Those that may have something to tell.
    stirred: BTreeSet<LinkId>,
    unflushed: BTreeSet<LinkId>,
}

struct Link {
    socket: Socket,
    output: Output,
    is_connected: bool,
}

impl Links {
    pub fn new(registry: Registry) -> Links {
        let (links, stirred, unflushed) = Default::default();
        Links { registry, links, stirred, unflushed }
    }

    /// A Sentinel has no cluster bus, so its links take those tokens.
    pub fn note(&mut self, token: Token) {
        let id = LinkId((token.0 - net::BUS.0) as u64);
        self.stirred.insert(id);
        self.unflushed.insert(id);
    }

    pub fn is_busy(&self) -> bool {
        !self.stirred.is_empty()
    }

    pub fn dial(&mut self, id: LinkId, address: SocketAddr, dialer: &Dialer) {
        let opened = dialer.begin(address).and_then(|stream| {
            let mut socket = dialer.established(stream)?;
            socket.register(&self.registry, Token(net::BUS.0 + id.0 as usize))?;
            Ok(Link { socket, output: Output::default(), is_connected: false })
        });
        match opened {
            Ok(link) => _ = self.links.insert(id, link),
            Err(error) => self.end(id, &error),
        }
    }

    pub fn send(&mut self, id: LinkId, mut bytes: Vec<u8>) {
        if let Some(link) = self.links.get_mut(&id) {
            link.output.push(&mut bytes, 0, Hold::default());
            self.unflushed.insert(id);
        }
    }

    pub fn close(&mut self, id: LinkId) {
        self.links.remove(&id);
    }

    /// The protocol is told when it next hears.
    fn end(&mut self, id: LinkId, error: &io::Error) {
        debug!("A Sentinel's link ended: {error}");
        self.close(id);
        self.stirred.insert(id);
    }

    pub fn flush(&mut self) {
        while let Some(id) = self.unflushed.pop_first() {
            if let Some(Err(error)) = self.links.get_mut(&id).map(Link::flush) {
                self.end(id, &error);
            }
        }
    }

    pub fn receive(&mut self, protocol: &mut Sentinel) {
        for id in std::mem::take(&mut self.stirred) {
            match self.links.get_mut(&id).map(|link| link.read(id, protocol)) {
                None => protocol.closed(id),
                // Events are edge-triggered, so it is read again until it has nothing.
                Some(Ok(())) => _ = self.stirred.insert(id),
                Some(Err(error)) => match error.kind() {
                    io::ErrorKind::WouldBlock | io::ErrorKind::NotConnected => {}
                    _ => self.end(id, &error),
                },
            }
        }
    }
}

impl Link {
    fn read(&mut self, id: LinkId, protocol: &mut Sentinel) -> io::Result<()> {
        if let Some(stream) = self.socket.tcp().filter(|_| !self.is_connected) {
            stream.take_error()?.map_or_else(|| stream.peer_addr(), Err)?;
            protocol.connected(id, stream.local_addr()?.ip().to_canonical());
            self.is_connected = true;
        }
        let mut buffer = [0; READ_BYTES];
        match self.socket.read(&mut buffer)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => protocol.receive(id, &buffer[..count]),
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        while unless_full(self.output.write_to(&mut self.socket, Hold::default()))? > 0 {}
        Ok(())
    }
}
