//! What the engine knows of each connection.

use std::collections::BTreeSet;
use std::rc::Rc;

use bitflags::bitflags;
use redoubt_resp::Reply;
use redoubt_store::UnixMillis;
use redoubt_store::allocator::rounded_size;

use crate::acl::User;
use crate::client_id::ClientId;
use crate::command::Registered;
use crate::commands::Transaction;
use crate::state::tracking::Tracking;
use crate::state::waiting::Wait;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientKind {
    #[default]
    Normal,
    /// A replica of this server. The host sends it the stream, and its commands get no replies.
    Replica,
    /// This server's primary. Its commands are applied without question and get no replies.
    Primary,
    /// Like a primary, but not a connection: an AOF or a slot import.
    Replay,
}

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ClientFlags: u32 {
        const AUTHENTICATED = 1;
        /// Sent READONLY.
        const READS_FROM_REPLICA = 1 << 1;
        /// Sent ASKING. It lasts for the next command, or for a whole transaction.
        const ASKING = 1 << 2;
        const NO_TOUCH = 1 << 3;
        const NO_EVICT = 1 << 4;
        const MONITOR = 1 << 5;
        const REPLIES_OFF = 1 << 6;
        const SKIP_REPLY = 1 << 7;
        const SKIP_NEXT_REPLY = 1 << 8;
        const WATCH_BROKEN = 1 << 9;
        const CLOSE_AFTER_REPLY = 1 << 10;
        const CLOSE_NOW = 1 << 11;
        /// Is in the list of clients that the host must look at.
        const PENDING = 1 << 12;
        /// Sent ASKING just now.
        const ASKING_NEXT = 1 << 13;
        /// Its user may not do everything.
        const RESTRICTED = 1 << 14;
        /// Sent CLIENT CACHING, which lasts as ASKING does.
        const CACHING = 1 << 15;
        const CACHING_NEXT = 1 << 16;
        /// Its next reply may show the data. The host clears this.
        const SAW_DATA = 1 << 17;
        /// It replays another server's writes, and that server decides when keys expire.
        const IMPORT_SOURCE = 1 << 18;
        /// Its transactions apply whole or not at all, and nothing runs after one of its commands has failed.
        const STRICT = 1 << 19;
        const HAS_FAILED = 1 << 20;
        /// Sent CLIENT CAPA REDIRECT.
        const TAKES_REDIRECTS = 1 << 21;
    }
}

#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    pub descriptor: i32,
    /// Came over loopback or a Unix socket.
    pub is_local: bool,
    pub is_tls: bool,
}

#[derive(Default)]
pub struct Client {
    pub id: ClientId,
    pub kind: ClientKind,
    pub flags: ClientFlags,
    /// Output that the host has yet to send. While the client is entered it is in the context instead.
    pub reply: Reply,
    /// The selected database. While the client is entered it is in the context instead.
    pub database: usize,
    pub last_active: UnixMillis,
    pub last_command: Option<&'static Registered>,
    pub(crate) transaction: Option<Transaction>,
    pub(crate) wait: Option<Box<Wait>>,
    pub(crate) subscription_count: usize,
    pub tracking: Option<Box<Tracking>>,
    /// A primary and an AOF have none, and may do anything.
    pub(crate) user: Option<Rc<User>>,
    /// Messages for this client that its own command caused. They follow that command's reply.
    pub(crate) held_pushes: Vec<u8>,
    /// Unparsed input, as the host last reported it.
    pub input_bytes: usize,
    /// The rest of the buffer that holds it.
    pub spare_input_bytes: usize,
    /// Output that the host has taken and not yet sent.
    pub output_bytes: usize,
    /// The whole of the host's buffers for it, with what has been parsed or sent.
    pub input_buffer_bytes: usize,
    pub output_buffer_bytes: usize,
    /// The names that it watches or subscribes to, with the server's index of them.
    pub(crate) name_bytes: usize,
    /// Its part of [`Clients::buffer_bytes`].
    pub(crate) counted_bytes: usize,
    pub created: UnixMillis,
    pub peer: Peer,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    /// Each with its database, and whether it existed then.
    pub(crate) watched: Vec<(usize, Vec<u8>, bool)>,
    /// By `ChannelKind`.
    pub(crate) subscriptions: [BTreeSet<Vec<u8>>; 3],
}

impl Client {
    /// Whether the host may give it its next request.
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.wait.is_none()
            && !self.flags.intersects(ClientFlags::CLOSE_AFTER_REPLY.union(ClientFlags::CLOSE_NOW))
    }

    pub fn is_waiting(&self) -> bool {
        self.wait.is_some()
    }

    /// Whether the server, and not its own command, has made it wait.
    pub fn is_postponed(&self) -> bool {
        matches!(self.wait.as_deref(), Some(Wait::Postponed(_)))
    }

    pub fn is_subscribed(&self) -> bool {
        self.subscription_count > 0
    }

    /// Memory held by its queued commands.
    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.queued_bytes)
    }

    /// All that a client can make grow. Unlike [`Client::memory_bytes`], it takes constant time.
    #[inline]
    pub fn buffer_bytes(&self) -> usize {
        self.input_buffer_bytes
            + self.transaction.as_ref().map_or(0, |transaction| transaction.allocated_bytes)
            + rounded_size(self.reply.bytes.capacity())
            + self.output_buffer_bytes
            + self.name_bytes
            + self.wait.as_ref().map_or(0, |wait| wait.request_bytes())
    }

    /// What [`Client::name_bytes`] counts for one name.
    pub(crate) fn bytes_for_name(name: &[u8]) -> usize {
        const INDEX_BYTES: usize = 256;
        2 * name.len() + INDEX_BYTES
    }

    pub fn is_watching(&self) -> bool {
        !self.watched.is_empty()
    }

    pub fn memory_bytes(&self) -> usize {
        let name_bytes = |name: &Vec<u8>| size_of::<Vec<u8>>() + name.len();
        size_of::<Client>()
            + self.input_bytes
            + self.spare_input_bytes
            + self.queued_bytes()
            + self.reply.bytes.capacity()
            + self.output_bytes
            + self.subscriptions.iter().flatten().map(name_bytes).sum::<usize>()
            + self.watched.iter().map(|(_, key, _)| name_bytes(key)).sum::<usize>()
            + self
                .tracking
                .iter()
                .flat_map(|tracking| &tracking.prefixes)
                .map(name_bytes)
                .sum::<usize>()
    }

    pub fn is_in_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    /// Whether its writes were already accepted elsewhere, so that none may be refused.
    #[inline]
    pub fn must_be_obeyed(&self) -> bool {
        matches!(self.kind, ClientKind::Primary | ClientKind::Replay)
    }

    /// Its commands were accepted by another server, at another time.
    pub fn replays_writes(&self) -> bool {
        self.must_be_obeyed() || self.flags.contains(ClientFlags::IMPORT_SOURCE)
    }
}

/// Every client but the entered one.
#[derive(Default)]
pub struct Clients {
    places: Vec<Option<Box<Client>>>,
    vacant: Vec<usize>,
    last_serial: u64,
    pending: Vec<ClientId>,
    resumed: Vec<ClientId>,
    buffer_bytes: usize,
}

impl Clients {
    pub(crate) fn add(&mut self, mut client: Client) -> ClientId {
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.places.push(None);
            self.places.len() - 1
        });
        self.last_serial += 1;
        client.id = ClientId { serial: self.last_serial, index };
        let id = client.id;
        self.places[index] = Some(Box::new(client));
        id
    }

    pub(crate) fn remove(&mut self, id: ClientId) {
        if let Some(client) = self.lend(id) {
            self.buffer_bytes -= client.counted_bytes;
            self.vacant.push(id.index);
        }
    }

    #[inline]
    pub(crate) fn lend(&mut self, id: ClientId) -> Option<Box<Client>> {
        self.places.get_mut(id.index)?.take_if(|client| client.id == id)
    }

    #[inline]
    pub(crate) fn give_back(&mut self, mut client: Box<Client>) {
        if !client.reply.bytes.is_empty() || !client.is_ready() {
            mark_pending(&mut self.pending, &mut client);
        }
        recount(&mut self.buffer_bytes, &mut client);
        let index = client.id.index;
        self.places[index] = Some(client);
    }

    #[inline]
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.places.get(id.index)?.as_deref().filter(|client| client.id == id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.places.get_mut(id.index)?.as_deref_mut().filter(|client| client.id == id)
    }

    /// The client, to give it output or close it. The host looks at it before it next sleeps.
    #[inline]
    pub fn notify(&mut self, id: ClientId) -> Option<&mut Client> {
        let client =
            self.places.get_mut(id.index)?.as_deref_mut().filter(|client| client.id == id)?;
        mark_pending(&mut self.pending, client);
        Some(client)
    }

    /// Adds to a client's output, unless it is about to be closed. Returns whether it did.
    #[inline]
    pub(crate) fn push_to(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) -> bool {
        let place = self.places.get_mut(id.index).and_then(|place| place.as_deref_mut());
        let Some(client) = place.filter(|client| client.id == id) else { return false };
        mark_pending(&mut self.pending, client);
        if client.flags.contains(ClientFlags::CLOSE_NOW) {
            return false;
        }
        let capacity = client.reply.bytes.capacity();
        write(&mut client.reply);
        if client.reply.bytes.capacity() != capacity {
            recount(&mut self.buffer_bytes, client);
        }
        true
    }

    /// Changes a client's buffers, and keeps their sum right.
    #[inline]
    pub fn change(&mut self, id: ClientId, change: impl FnOnce(&mut Client)) {
        let place = self.places.get_mut(id.index).and_then(|place| place.as_deref_mut());
        if let Some(client) = place.filter(|client| client.id == id) {
            change(client);
            recount(&mut self.buffer_bytes, client);
        }
    }

    /// The sum of all clients' buffers. The entered one counts as it was before.
    #[inline]
    pub(crate) fn buffer_bytes(&self) -> usize {
        self.buffer_bytes
    }

    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.places.iter().flatten().map(|client| &**client)
    }

    /// With the entered one.
    pub fn count(&self) -> usize {
        self.places.len() - self.vacant.len()
    }

    /// Moves the clients that have new output, or must be closed, into the empty `into`.
    pub fn take_pending(&mut self, into: &mut Vec<ClientId>) {
        std::mem::swap(&mut self.pending, into);
        for &id in into.iter() {
            if let Some(client) = self.get_mut(id) {
                client.flags.remove(ClientFlags::PENDING);
            }
        }
    }

    pub(crate) fn mark_resumed(&mut self, id: ClientId) {
        self.resumed.push(id);
    }

    /// The clients that have stopped waiting, whose buffered requests may now run.
    pub fn take_resumed(&mut self) -> Vec<ClientId> {
        std::mem::take(&mut self.resumed)
    }

    pub(crate) fn need_attention(&self) -> bool {
        !self.pending.is_empty() || !self.resumed.is_empty()
    }
}

#[inline]
fn recount(sum_bytes: &mut usize, client: &mut Client) {
    let bytes = client.buffer_bytes();
    *sum_bytes = *sum_bytes + bytes - std::mem::replace(&mut client.counted_bytes, bytes);
}

#[inline]
fn mark_pending(pending: &mut Vec<ClientId>, client: &mut Client) {
    if !client.flags.contains(ClientFlags::PENDING) {
        client.flags.insert(ClientFlags::PENDING);
        pending.push(client.id);
    }
}
