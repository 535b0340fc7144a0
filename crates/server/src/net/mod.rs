//! Sockets and their buffers.

mod dial;
mod encrypted;
mod input;
mod listeners;
mod output;
mod socket;
mod threads;
mod tls;
mod transport;

pub use dial::{Dialed, Dialer};
pub use input::{Input, InputPool};
pub use listeners::{Listeners, bind_all};
use mio::Token;
pub use output::{Barrier, Hold, Output};
use redoubt_engine::ClientId;
use redoubt_resp::Parser;
pub use socket::Socket;
pub use threads::{Ahead, IoThreads, Remote};
pub use tls::Tls;
pub use transport::Transport;

/// A connection's token is its client's index. The others count down from the top.
pub const WAKER: Token = Token(usize::MAX);
pub const SIGNALS: Token = Token(usize::MAX - 1);
pub const LISTENERS: Token = Token(usize::MAX - 2);
/// The cluster bus has the tokens from here up to those.
pub const BUS: Token = Token(usize::MAX / 2);

pub struct Connection {
    pub client: ClientId,
    pub socket: Transport,
    pub input: Input,
    pub parser: Parser,
    pub output: Output,
    /// The socket may have more to read. Its events are edge-triggered, so this is remembered.
    pub readable: bool,
    /// No write has found the socket full since its last event.
    pub writable: bool,
    /// The other side has closed, so a short read does not mean that all has been seen.
    pub hung_up: bool,
    /// It is in the list of those to read from in this turn or the next.
    pub scheduled: bool,
    /// All that has been read and written, by which its pace is judged.
    pub moved_bytes: u64,
}

impl Connection {
    pub fn new(client: ClientId, socket: Transport) -> Connection {
        let (input, parser, output) = Default::default();
        Connection {
            client,
            socket,
            input,
            parser,
            output,
            readable: false,
            writable: true,
            hung_up: false,
            scheduled: false,
            moved_bytes: 0,
        }
    }
}

/// Connections by their clients' indexes.
#[derive(Default)]
pub struct Connections(Vec<Option<Connection>>);

impl Connections {
    pub fn insert(&mut self, connection: Connection) {
        let index = connection.client.index;
        if self.0.len() <= index {
            self.0.resize_with(index + 1, || None);
        }
        self.0[index] = Some(connection);
    }

    #[inline]
    pub fn at(&mut self, index: usize) -> Option<&mut Connection> {
        self.0.get_mut(index)?.as_mut()
    }

    #[inline]
    pub fn get(&mut self, client: ClientId) -> Option<&mut Connection> {
        self.at(client.index).filter(|connection| connection.client == client)
    }

    #[inline]
    pub fn peek(&self, client: ClientId) -> Option<&Connection> {
        self.0.get(client.index)?.as_ref().filter(|connection| connection.client == client)
    }

    pub fn remove(&mut self, client: ClientId) -> Option<Connection> {
        self.0.get_mut(client.index)?.take_if(|connection| connection.client == client)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Connection> {
        self.0.iter_mut().flatten()
    }
}
