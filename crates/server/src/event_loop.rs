//! The data thread's loop.
//!
//! A turn reads every ready connection and runs its requests, does a slice of background work,
//! writes the AOF, feeds the replicas, and only then writes each connection's replies, once.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use mio::{Events, Poll, Token, Waker};
use redoubt_engine::{ClientId, ClientKind, Context};
use redoubt_replication::HistoryId;
use redoubt_store::allocator;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook_mio::v1_0::Signals;
use tracing::{debug, warn};

use crate::background::Background;
use crate::busy::Busy;
use crate::cluster::Member;
use crate::container::Container;
use crate::crowd::Crowd;
use crate::durability::Durability;
use crate::metrics::Scrapes;
use crate::net::{
    self, Connection, Connections, InputPool, IoThreads, Listeners, Socket, Tls, Transport,
};
use crate::node::{Node, Traffic};
use crate::persistence::Persistence;
use crate::replication::Replication;
use crate::replies::Replies;
use crate::requests::Batch;
use crate::sentinel::Watcher;
use crate::settings::Settings;
use crate::shutdown::Shutdown;
use crate::{commands, process, stopwatch};

const CHORES_INTERVAL_MS: i64 = 100;
const ACCEPTS_PER_TURN: usize = 64;

const PROTECTED_MODE_REFUSAL: &[u8] = b"-DENIED This server is in protected mode: it has no password, so it accepts \
    only connections from its own machine. Set a password with requirepass, or, if the network is trusted, set \
    protected-mode to no.\r\n";

pub struct Server {
    pub cx: Box<Context>,
    pub node: Node,
    pub connections: Connections,
    pub pool: InputPool,
    pub batch: Batch,
    pub replies: Replies,
    /// Connections that may have input to read or to run.
    pub scheduled: VecDeque<ClientId>,
    pub busy: Busy,
    pub crowd: Crowd,
    container: Container,
    pub io_threads: IoThreads,
    pub poll: Poll,
    pub may_accept: bool,
    scrapes: Option<Scrapes>,
    signals: Signals,
    may_have_signals: bool,
    last_chores: i64,
    chore_rounds: u64,
}

impl Server {
    pub fn start(settings: Settings) -> Result<Server> {
        let Settings { config, file: config_file, commands, users, sentinel } = settings;
        let tls = Tls::load(&config).context("Failed to configure TLS")?;
        let poll = Poll::new()?;
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
        poll.registry().register(&mut signals, net::SIGNALS, mio::Interest::READABLE)?;
        let listeners = Listeners::open(&config, poll.registry().try_clone()?)?;
        // Scripts connect as soon as they see this line, as they can with Redis.
        let (version, pid) = (crate::VERSION, std::process::id());
        tracing::info!("Redoubt {version} is starting. PID: {pid}, port: {}", config.port);
        let seed = getrandom::u64()
            .map_err(|error| anyhow::anyhow!("There is no random source: {error}"))?;
        let mut cx = Box::new(Context::new(config, commands, seed, stopwatch::read));
        let users =
            if cx.config.aclfile.is_empty() { users } else { commands::read_acl_file(&cx)? };
        cx.replace_users(users);
        cx.set_time(process::unix_nanos());
        let container = Container::find();
        cx.headroom.container_bytes = container.limit_bytes();
        let background = Background::new(Waker::new(poll.registry(), net::WAKER)?)?;
        let cluster = match cx.config.cluster_enabled {
            true => Some(Box::new(Member::open(
                &cx.config,
                tls.as_ref(),
                poll.registry().try_clone()?,
                &background,
            )?)),
            false => None,
        };
        let scrapes = Scrapes::serve(&cx.config, &background)?;
        let io_threads = IoThreads::start(&cx, &background)?;
        cx.status.is_sentinel = sentinel.is_some();
        let sentinel = sentinel.zip(config_file.clone()).map(|(protocol, file)| {
            Watcher::open(protocol, file, poll.registry().try_clone()?, &cx)
        });

        let mut node = Node {
            sentinel: sentinel.transpose()?.map(Box::new),
            persistence: Persistence::new(&cx),
            replication: Replication::new(&mut cx)?,
            durability: Durability::open(&cx.config, &background)?,
            cluster,
            migrate_targets: Default::default(),
            shutdown: Shutdown::default(),
            listeners,
            tls,
            oom_score: Default::default(),
            footprint: Default::default(),
            halted: Default::default(),
            client_eviction: Default::default(),
            background,
            traffic: Traffic::default(),
            config_file,
            run_id: HistoryId::random(&mut cx.random),
            started_at: cx.now(),
            startup_bytes: allocator::used_bytes(),
            peak_bytes: 0,
        };
        // A replica must know that it is one before it loads, to keep its place in the stream.
        node.settle_cluster(&mut cx);
        if node.sentinel.is_none() {
            node.begin_loading(&mut cx)?;
        }
        let (connections, pool, batch, replies, scheduled) = Default::default();
        let (may_accept, last_chores, chore_rounds) = (true, 0, 0);
        Ok(Server {
            cx,
            node,
            connections,
            pool,
            batch,
            replies,
            scheduled,
            busy: Busy::default(),
            crowd: Crowd::default(),
            container,
            io_threads,
            poll,
            scrapes,
            signals,
            may_have_signals: false,
            may_accept,
            last_chores,
            chore_rounds,
        })
    }

    pub fn run(&mut self) -> Result<()> {
        let mut events = Events::with_capacity(1024);
        let mut wake_at = 0;
        while !self.node.shutdown.is_complete() {
            let timeout = Duration::from_millis(
                (wake_at - self.cx.now()).clamp(0, CHORES_INTERVAL_MS) as u64,
            );
            match self.poll.poll(&mut events, Some(timeout)) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                    return Err(error.into());
                }
                _ => self.cx.set_time(process::unix_nanos()),
            }
            events.iter().for_each(|event| self.note(event));
            self.hear_io_threads();
            wake_at = self.turn()?;
            self.io_threads.wake();
        }
        self.io_threads.stop();
        Ok(())
    }

    #[inline]
    pub fn note(&mut self, event: &mio::event::Event) {
        match event.token() {
            net::WAKER => {}
            net::LISTENERS => self.may_accept = true,
            net::SIGNALS => self.may_have_signals = true,
            token if token >= net::BUS => {
                if let Some(member) = &mut self.node.cluster {
                    member.bus.note(token);
                } else if let Some(watcher) = &mut self.node.sentinel {
                    watcher.note(token);
                }
            }
            Token(index) => {
                let Some(connection) = self.connections.at(index) else { return };
                connection.writable |= event.is_writable();
                let client = connection.client;
                self.stir(client, event.is_readable(), event.is_read_closed() || event.is_error());
            }
        }
    }

    #[inline]
    pub fn hear_io_threads(&mut self) {
        if self.io_threads.is_empty() {
            return;
        }
        for notice in self.io_threads.take_notices() {
            if let Some(connection) = self.connections.get(notice.client) {
                connection.writable = true;
                self.stir(notice.client, notice.is_readable, notice.has_hung_up);
            }
        }
    }

    #[inline]
    fn stir(&mut self, client: ClientId, is_readable: bool, has_hung_up: bool) {
        let Some(connection) = self.connections.get(client) else { return };
        if !connection.output.is_empty() {
            self.cx.clients.notify(client);
        }
        connection.hung_up |= has_hung_up;
        connection.readable |= is_readable || connection.hung_up;
        if connection.readable {
            self.schedule(client);
        }
    }

    #[inline]
    pub fn schedule(&mut self, client: ClientId) {
        if let Some(connection) = self.connections.get(client)
            && !std::mem::replace(&mut connection.scheduled, true)
        {
            self.scheduled.push_back(client);
        }
    }

    /// Returns the time of the next turn, unless an event comes sooner.
    fn turn(&mut self) -> Result<i64> {
        self.node.traffic.turns += 1;
        if std::mem::take(&mut self.may_have_signals) {
            for signal in self.signals.pending().filter(|signal| *signal != SIGHUP) {
                self.node.on_signal(&mut self.cx, signal);
            }
        }
        // Before requests, so that a server with little to load is ready for its first one.
        let mut is_busy = self.drive_loading()?;
        self.node.hear_cluster(&mut self.cx);
        self.node.drive_quorum(&mut self.cx);
        self.node.hear_sentinel(&self.cx);
        if self.may_accept && !self.node.persistence.is_loading_briefly(&self.cx) {
            is_busy |= self.accept_some();
        }
        self.cx.clients.take_resumed().into_iter().for_each(|client| self.schedule(client));
        self.serve_scheduled();
        if !(0..CHORES_INTERVAL_MS).contains(&(self.cx.now() - self.last_chores)) {
            self.do_chores();
        }
        self.adopt_primary_link();
        if let Some(reason) = self.node.replication.reason_to_exit(&self.cx) {
            bail!("Stopping as propagation-error-behavior says: {reason}");
        }
        // A postponed request may be a script.
        let mut wake_at =
            self.hosting(|cx, host| cx.tick(host)).min(self.last_chores + CHORES_INTERVAL_MS);
        self.end_busy(None);
        let (node, cx) = (&mut self.node, &mut self.cx);
        node.drain_effects(cx);
        node.note_claim(cx);
        is_busy |= node.drive_persistence(cx);
        wake_at = wake_at.min(node.drive_cluster(cx));
        wake_at = wake_at.min(node.drive_quorum(cx)).min(node.drive_replication(cx));
        wake_at = wake_at.min(node.footprint.drive(cx, &node.background));
        wake_at = wake_at.min(node.drive_sentinel(cx));
        is_busy |= self.feed_replicas();
        self.send_replies();
        self.node.evict_clients_if_grown(&mut self.cx);
        wake_at = wake_at.min(self.tend_headroom());
        let (node, cx) = (&mut self.node, &mut self.cx);
        node.drive_shutdown(cx);
        self.scrapes.iter().for_each(|scrapes| scrapes.answer(node, cx));
        if let Some(garbage) = cx.take_garbage() {
            node.background.free(garbage);
        }
        is_busy |= self.may_have_signals
            || !self.scheduled.is_empty()
            || cx.needs_tick()
            || !cx.effects.is_empty();
        Ok(if is_busy { 0 } else { wake_at })
    }

    fn do_chores(&mut self) {
        self.last_chores = self.cx.now();
        if self.node.halted.chores {
            return;
        }
        self.chore_rounds += 1;
        stopwatch::calibrate();
        // Accepting may have failed for want of descriptors, and no new event will say so.
        self.may_accept = true;
        let (node, cx) = (&mut self.node, &mut self.cx);
        node.peak_bytes = node.peak_bytes.max(allocator::used_bytes());
        node.traffic.sample(cx);
        // It is tried again each round. CONFIG SET reports a failure.
        _ = node.oom_score.follow(cx);
        node.persistence_chores(cx);
        node.replication_chores(cx);
        node.migrate_targets.close_idle(cx.now());
        node.update_status(cx);
        node.evict_clients(cx);
        if self.chore_rounds.is_multiple_of(10) {
            self.cx.headroom.container_bytes = self.container.limit_bytes();
            self.review_connections();
        }
    }

    /// Returns whether more are waiting.
    pub fn accept_some(&mut self) -> bool {
        for _ in 0..ACCEPTS_PER_TURN {
            match self.node.listeners.accept(self.node.tls.as_ref()) {
                Ok(Some(socket)) => {
                    if let Err(error) = self.welcome(socket) {
                        debug!("A new connection failed: {error}");
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                outcome => {
                    if let Err(error) = outcome {
                        warn!("Cannot accept a connection: {error}");
                    }
                    self.may_accept = false;
                    return false;
                }
            }
        }
        true
    }

    fn welcome(&mut self, mut socket: Socket) -> io::Result<()> {
        let peer = socket.peer()?;
        let refusal = if self.cx.clients.count() >= self.cx.config.maxclients {
            &b"-ERR max number of clients reached\r\n"[..]
        } else if self.cx.config.protected_mode
            && !self.cx.default_user_has_password()
            && !peer.is_local
        {
            PROTECTED_MODE_REFUSAL
        } else {
            self.node.traffic.connections += 1;
            debug!("Accepted {}", peer.address);
            return self.add_connection(socket, ClientKind::Normal).map(drop);
        };
        self.node.traffic.rejected_connections += 1;
        socket.write_all(refusal)
    }

    pub fn add_connection(&mut self, mut socket: Socket, kind: ClientKind) -> io::Result<ClientId> {
        socket.tune(self.cx.config.tcp_keepalive)?;
        let client = self.cx.connect(kind, socket.peer()?);
        let transport = if kind == ClientKind::Normal && !self.io_threads.is_empty() {
            Transport::Remote(self.io_threads.hand_over(client, socket).into())
        } else {
            socket
                .register(self.poll.registry(), Token(client.index))
                .inspect_err(|_| self.cx.disconnect(client))?;
            Transport::Direct(socket)
        };
        self.connections.insert(Connection::new(client, transport));
        Ok(client)
    }

    pub fn close(&mut self, client: ClientId) {
        if self.connections.remove(client).is_some() {
            self.node.forget_client(&mut self.cx, client);
            self.cx.disconnect(client);
        }
    }
}
