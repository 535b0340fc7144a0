//! All that a command can reach, and what the engine asks of its host.

use std::sync::Arc;
use std::time::Duration;

use redoubt_resp::{Reply, Request};
use redoubt_store::{Garbage, Keyspace, UnixMillis};

use crate::acl::User;
use crate::command::{Catalog, Registered};
use crate::config::Config;
use crate::key_index::KeyIndex;
use crate::script::Scripts;
use crate::state::acl::Acl;
use crate::state::command_log::CommandLog;
use crate::state::dispatch::Outcome;
use crate::state::eviction::Eviction;
use crate::state::expiry::ExpiryCycle;
use crate::state::hot_keys::HotKeys;
use crate::state::latency::DelaysByEvent;
use crate::state::pause::Pauses;
use crate::state::pubsub::Subscribers;
use crate::state::tracking::Trackers;
use crate::state::waiting::Waiting;
use crate::{
    Args, BadEffect, Client, ClientFlags, ClientId, ClientKind, Clients, Db, Effects, Error,
    Headroom, Peer, Result, Stats,
};

pub type PlainHandler = fn(&mut Context, Args) -> Result<()>;
pub type HostedHandler = fn(&mut dyn Host, &mut Context, Args) -> Result<()>;

#[derive(Clone, Copy)]
pub(crate) enum Handler<H> {
    Plain(PlainHandler),
    Hosted(HostedHandler),
    Delegated(H),
}

/// A server's commands, each with its handler.
pub struct CommandTable {
    pub(crate) catalog: Catalog,
    /// By [`Registered::id`].
    pub(crate) handlers: Box<[Handler<usize>]>,
}

/// The server around the engine. The defaults are those of a server that has nothing else.
pub trait Host {
    /// Carries out one of the host's own commands.
    fn run(&mut self, _: &mut Context, _number: usize, _: Args) -> Result<()> {
        Err(Error::new("That command cannot run here"))
    }

    /// In a cluster, decides whether a client's command on one slot runs here. An error redirects it.
    fn route(&mut self, _: &mut Context, _: Routing) -> Result<Admission> {
        Ok(Admission::Now)
    }

    /// A client has published a message, which in a cluster must reach other nodes.
    fn broadcast(&mut self, _channel: &[u8], _message: &[u8], _sharded: bool) {}

    /// A script is overdue, and no client is entered. A host with other clients serves them once,
    /// without waiting, so that they are told BUSY and can end it.
    fn serve_while_busy(&mut self, _: &mut Context) {}

    /// Stops the whole server for a time, after hanging up on the clients that have been killed.
    fn sleep(&mut self, _: &Context, _: Duration) {}
}

/// The host of an engine that stands alone.
pub struct NoHost;

impl Host for NoHost {}

/// What the engine reads of the world in the middle of a command.
#[derive(Clone, Copy)]
pub struct Gauges {
    /// Nanoseconds from any fixed moment.
    pub stopwatch_nanos: fn() -> u64,
    /// All memory that this server has allocated.
    pub used_bytes: fn() -> usize,
}

impl Gauges {
    /// No time passes, and no memory is used.
    pub const STILL: Gauges = Gauges { stopwatch_nanos: || 0, used_bytes: || 0 };
}

#[derive(Clone, Copy)]
pub struct Routing<'a> {
    pub slot: u16,
    /// For EXEC, whether any queued command writes.
    pub writes: bool,
    pub command: &'static Registered,
    /// Give it to [`Context::for_each_routed_key`] to see the keys.
    pub request: Request<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Now,
    /// The client waits until [`Context::retry_postponed`].
    Later,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Primary,
    Replica {
        link_up: bool,
    },
}

/// Whether commands may touch the data, as far as the other members of the shard are concerned.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Gate {
    #[default]
    Open,
    /// They may, and their clients get [`ClientFlags::SAW_DATA`], so that the host can hold the replies.
    Watched,
    /// They wait for [`Context::retry_postponed`].
    Shut,
    Refusing(Error),
}

impl Gate {
    pub fn admits(&self) -> bool {
        matches!(self, Gate::Open | Gate::Watched)
    }
}

/// What the host tells the engine about the server. Call [`Context::refresh`] after a change.
#[derive(Debug, Default)]
pub struct Status {
    pub role: Role,
    pub gate: Gate,
    pub loading: bool,
    /// A full sync is on its way to replace data of another history, which is therefore not served.
    pub is_superseded: bool,
    pub is_sentinel: bool,
    /// Clients are answered on the strength of its copy, so it may skip none of its primary's commands.
    pub is_vouching: bool,
    /// Why writes cannot be accepted now, such as a full disk.
    pub write_refusal: Option<Error>,
    /// Buffers that evicting keys would only enlarge, and that `maxmemory` therefore leaves out.
    pub uncounted_bytes: usize,
    pub active_expiry_off: bool,
    /// Some client may have sent CLIENT IMPORT-SOURCE.
    pub(crate) is_importing: bool,
    pub(crate) may_evict: bool,
    pub payload_checksums_off: bool,
    /// FLUSHALL has run. The host clears this when it has acted on it.
    pub was_emptied: bool,
    /// The entered client had to be obeyed, and could not be. The host takes this after each such request.
    pub bad_effect: Option<BadEffect>,
}

impl Status {
    /// As HELLO and INFO name it.
    pub fn mode(&self, is_cluster: bool) -> &'static str {
        match (self.is_sentinel, is_cluster) {
            (true, _) => "sentinel",
            (_, true) => "cluster",
            _ => "standalone",
        }
    }
}

pub struct Context {
    pub db: Db,
    /// The entered client's output.
    pub reply: Reply,
    /// The entered client, or a blank one.
    pub client: Box<Client>,
    pub clients: Clients,
    /// Call [`Context::refresh`] after a change.
    pub config: Config,
    pub status: Status,
    pub headroom: Headroom,
    pub stats: Stats,
    pub effects: Effects,
    pub commands: &'static CommandTable,
    pub random: fastrand::Rng,
    pub acl: Acl,
    pub scripts: Scripts,
    pub trackers: Trackers,
    /// The slot of the running command's keys, in a cluster.
    pub slot: Option<u16>,
    pub(crate) outcome: Outcome,
    /// How many commands that run other commands are under way.
    pub(crate) nesting: u32,
    /// Some rare condition holds, so commands need the full set of checks.
    pub(crate) guarded: bool,
    /// Memory was over its limit, with nothing to evict, when the running command was admitted.
    pub(crate) is_out_of_memory: bool,
    pub(crate) delays: DelaysByEvent,
    pub(crate) watchers: KeyIndex<Vec<ClientId>>,
    pub(crate) waiting: Waiting,
    pub(crate) pauses: Pauses,
    pub(crate) subscribers: Subscribers,
    pub(crate) monitors: Vec<ClientId>,
    /// By `Excess`.
    pub(crate) command_logs: [CommandLog; 3],
    /// The last session of HOTKEYS.
    pub hot_keys: Option<Box<HotKeys>>,
    pub(crate) eviction: Eviction,
    pub(crate) expiry_cycle: ExpiryCycle,
    /// Each lot of garbage holds a clone until it has been freed.
    pub(crate) garbage_token: Arc<()>,
    /// The blank client, while a real one is entered.
    blank: Option<Box<Client>>,
    pub gauges: Gauges,
    /// The stopwatch's last reading.
    pub(crate) nanos: u64,
    unix_nanos_at_zero: u64,
}

impl Context {
    /// Follow this with [`Context::set_time`].
    pub fn new(
        config: Config,
        commands: &'static CommandTable,
        seed: u64,
        gauges: Gauges,
    ) -> Context {
        let database_count =
            if config.cluster_enabled { config.cluster_databases } else { config.databases };
        let mut cx = Context {
            db: Db::new(Keyspace::new(database_count, config.cluster_enabled), seed),
            reply: Reply::default(),
            client: Box::default(),
            clients: Clients::default(),
            acl: Acl::new(User::initial_default(commands, &config)),
            scripts: Scripts::default(),
            trackers: Trackers::default(),
            is_out_of_memory: false,
            delays: DelaysByEvent::new(),
            config,
            status: Status::default(),
            headroom: Headroom::default(),
            stats: Stats::new(commands),
            effects: Effects::default(),
            commands,
            random: fastrand::Rng::with_seed(seed),
            slot: None,
            outcome: Outcome::Unchanged,
            nesting: 0,
            guarded: false,
            watchers: KeyIndex::default(),
            waiting: Waiting::default(),
            pauses: Pauses::default(),
            subscribers: Subscribers::default(),
            monitors: Vec::new(),
            command_logs: Default::default(),
            hot_keys: None,
            eviction: Eviction::default(),
            expiry_cycle: ExpiryCycle::default(),
            garbage_token: Arc::new(()),
            blank: None,
            gauges,
            nanos: 0,
            unix_nanos_at_zero: 0,
        };
        cx.refresh();
        cx
    }

    /// Makes a change to the configuration or the status take effect.
    pub fn refresh(&mut self) {
        let Status { role, gate, loading, write_refusal, .. } = &self.status;
        self.guarded = *role != Role::Primary
            || !matches!(gate, Gate::Open)
            || *loading
            || write_refusal.is_some()
            || self.config.maxmemory > 0
            || self.paused().is_some()
            || self.is_busy();
        self.is_out_of_memory &= self.config.maxmemory > 0;
        self.status.may_evict =
            *role == Role::Primary && gate.admits() && !loading && self.paused().is_none();
        self.db.configure(&self.config);
        let imports = |client: &Client| client.flags.contains(ClientFlags::IMPORT_SOURCE);
        self.status.is_importing = self.status.is_importing && self.all_clients().any(imports);
        self.db.removes_expired = self.status.may_evict && !self.status.is_importing;
    }

    pub fn set_time(&mut self, unix_nanos: u64) {
        self.unix_nanos_at_zero = unix_nanos.wrapping_sub((self.gauges.stopwatch_nanos)());
        self.read_stopwatch();
    }

    /// Moves the time on, except inside a transaction, where no key may expire half-way.
    #[inline]
    pub fn read_stopwatch(&mut self) -> u64 {
        self.nanos = (self.gauges.stopwatch_nanos)();
        if self.nesting == 0 {
            self.db.now = (self.unix_nanos() / 1_000_000) as UnixMillis;
        }
        self.nanos
    }

    #[inline]
    pub fn used_bytes(&self) -> usize {
        (self.gauges.used_bytes)()
    }

    pub fn last_stopwatch_reading(&self) -> u64 {
        self.nanos
    }

    #[inline]
    pub fn unix_nanos(&self) -> u64 {
        self.unix_nanos_at_zero.wrapping_add(self.nanos)
    }

    #[inline]
    pub fn now(&self) -> UnixMillis {
        self.db.now
    }

    pub fn connect(&mut self, kind: ClientKind, peer: Peer) -> ClientId {
        let mut client = Client {
            kind,
            peer,
            created: self.now(),
            last_active: self.now(),
            ..Client::default()
        };
        Context::log_out(&self.acl, &mut client);
        self.clients.add(client)
    }

    /// The error for a command that may not run while a script does.
    pub fn busy_error(&self) -> Option<Error> {
        self.scripts.running.as_ref().map(|running| running.busy_error())
    }

    /// Whether a script is overdue, so that other clients are told BUSY.
    pub fn is_busy(&self) -> bool {
        self.scripts.running.as_ref().is_some_and(|running| running.overdue.is_some())
    }

    /// Forgets a client that is not entered.
    pub fn disconnect(&mut self, id: ClientId) {
        self.as_client(id, |cx| {
            cx.stop_waiting();
            cx.reset_client();
        });
        self.clients.remove(id);
    }

    /// Has the host close a client's connection, without its unsent output unless it is entered.
    pub fn kill(&mut self, id: ClientId) {
        if self.client.id == id {
            self.client.flags.insert(ClientFlags::CLOSE_AFTER_REPLY);
        } else if let Some(client) = self.clients.notify(id) {
            client.flags.insert(ClientFlags::CLOSE_NOW);
        }
    }

    /// Makes `id` the client whose commands run, until [`Context::leave`]. Returns whether it exists.
    #[inline]
    pub fn enter(&mut self, id: ClientId) -> bool {
        self.leave();
        let Some(mut client) = self.clients.lend(id) else { return false };
        std::mem::swap(&mut self.reply, &mut client.reply);
        self.db.selected = client.database;
        self.blank = Some(std::mem::replace(&mut self.client, client));
        self.apply_client_flags();
        true
    }

    #[inline]
    pub fn leave(&mut self) {
        let Some(blank) = self.blank.take() else { return };
        let mut client = std::mem::replace(&mut self.client, blank);
        std::mem::swap(&mut self.reply, &mut client.reply);
        client.reply.bytes.append(&mut client.held_pushes);
        client.database = self.db.selected;
        self.clients.give_back(client);
        self.apply_client_flags();
    }

    #[inline]
    pub(crate) fn apply_client_flags(&mut self) {
        self.db.ignores_expiry = self.client.replays_writes();
        self.db.records_use = !self.client.flags.contains(ClientFlags::NO_TOUCH);
    }

    /// Runs `act` with `id` entered, and then enters the former client again.
    pub fn as_client<T>(&mut self, id: ClientId, act: impl FnOnce(&mut Context) -> T) -> Option<T> {
        let former = self.client.id;
        if former == id {
            return Some(act(self));
        }
        let held_pushes = std::mem::take(&mut self.client.held_pushes);
        let result = self.enter(id).then(|| act(self));
        self.enter(former);
        self.client.held_pushes = held_pushes;
        result
    }

    /// Any client, entered or not.
    pub fn client_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        if self.client.id == id { Some(&mut self.client) } else { self.clients.get_mut(id) }
    }

    /// Every client, entered or not.
    pub fn all_clients(&self) -> impl Iterator<Item = &Client> {
        self.clients.iter().chain(self.blank.is_some().then_some(&*self.client))
    }

    /// Sends a client something that it did not ask for, such as a published message.
    #[inline]
    pub(crate) fn push_to(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) {
        if self.client.id == id {
            let mut held = Reply {
                bytes: std::mem::take(&mut self.client.held_pushes),
                ..Reply::new(self.reply.protocol)
            };
            write(&mut held);
            self.client.held_pushes = held.bytes;
        } else if self.clients.push_to(id, write) {
            self.review_receiver(id);
        }
    }

    /// What takes long to free, for the host to drop on another thread.
    pub fn take_garbage(&mut self) -> Option<Garbage> {
        let keyspace = &mut self.db.keyspace;
        let garbage = keyspace.has_garbage().then(|| keyspace.take_garbage())?;
        self.stats.lazily_freed += garbage.len() as u64;
        Some(Box::new((garbage, self.garbage_token.clone())))
    }

    pub(crate) fn free_later(&mut self, large: impl Send + 'static) {
        self.db.keyspace.add_garbage(Box::new(large));
    }

    /// How many lots of garbage have yet to be freed.
    pub fn garbage_pending(&self) -> usize {
        usize::from(self.db.keyspace.has_garbage()) + Arc::strong_count(&self.garbage_token) - 1
    }

    /// Whether something has come up since the last tick that the host must not sleep on.
    pub fn needs_tick(&self) -> bool {
        self.clients.need_attention() || self.waiting.has_work() || self.trackers.has_news()
    }

    /// Does timed work: time-outs, and a slice each of expiry, eviction and tidying. Call it once a
    /// turn with no client entered. Returns the time by which it wants to be called again.
    pub fn tick(&mut self, host: &mut dyn Host) -> UnixMillis {
        let pause_ends = self.end_lapsed_pauses();
        let next_timeout = self.serve_waiting(host);
        let more = self.timed("expire-cycle", Context::expire_slice)
            | self.timed("eviction-cycle", Context::evict_in_background)
            | self.expire_local_keys()
            | self.db.keyspace.tidy()
            | (!self.trackers.is_empty() && self.tend_trackers());
        if more {
            self.now()
        } else {
            pause_ends.min(next_timeout).min(self.expiry_cycle.next_start)
        }
    }
}
