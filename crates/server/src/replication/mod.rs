//! Replication, joined to sockets and threads: this server's replicas, and its link to a primary.

mod commands;
mod failover;
mod history_file;
mod info;
mod link;
mod replicas;
mod spool;
mod stop;
mod sync;
mod upstream;
mod waits;

use std::collections::BTreeMap;

pub use commands::GROUP;
use failover::Failover;
use history_file::Standing;
use redoubt_engine::config::Address;
use redoubt_engine::{ClientId, Context, Effect, Error, Role};
use redoubt_replication::{Announcement, History, HistoryId, Offset, Position};
use redoubt_resp::encode_request;
use replicas::Replica;
use stop::Stop;
use upstream::Upstream;
pub use upstream::{LinkState, announced};
use waits::Waiter;

use crate::node::Node;
use crate::persistence::Restored;

pub struct Replication {
    history: History,
    /// The database that this primary's stream has selected.
    selected: Option<usize>,
    /// The database that was selected where this primary's history began. It counts if the former
    /// history is taken up again before anything has been written.
    inherited_database: usize,
    /// Where the last write ends. Heartbeats move the offset past it.
    last_write: Offset,
    replicas: Vec<Replica>,
    /// From clients that have yet to send PSYNC.
    announcements: BTreeMap<ClientId, Announcement>,
    upstream: Option<Upstream>,
    stop: Option<Stop>,
    waiters: Vec<Waiter>,
    failover: Option<Failover>,
    /// This server started with no keys and has copied none, so its data may be an accident.
    started_empty: bool,
    standing: Option<Standing>,
    cannot_note_standing: bool,
    wants_acknowledgements: bool,
    last_heartbeat_at: i64,
    last_had_replicas_at: i64,
    pub syncs: SyncCounts,
}

#[derive(Default)]
pub struct SyncCounts {
    pub full: u64,
    pub partial: u64,
    pub partial_refused: u64,
}

impl Replication {
    pub fn new(cx: &mut Context) -> anyhow::Result<Replication> {
        let is_on_hold = cx.config.start_on_hold && !cx.config.cluster_enabled;
        let no_one = is_on_hold.then(|| Address { host: String::new(), port: 0 });
        Ok(Replication {
            standing: Standing::read(cx)?,
            cannot_note_standing: false,
            history: History::new(HistoryId::random(&mut cx.random)),
            selected: None,
            inherited_database: 0,
            last_write: Offset(0),
            replicas: Vec::new(),
            announcements: BTreeMap::new(),
            upstream: no_one.or(cx.config.replicaof.clone()).map(Upstream::new),
            stop: None,
            waiters: Vec::new(),
            failover: None,
            started_empty: false,
            wants_acknowledgements: false,
            last_heartbeat_at: cx.now(),
            last_had_replicas_at: cx.now(),
            syncs: SyncCounts::default(),
        })
    }

    #[inline]
    pub fn offset(&self) -> Offset {
        self.history.offset()
    }

    /// Whether the data is at a known place in a stream.
    pub fn has_history(&self) -> bool {
        self.history.position().is_some()
    }

    /// Makes the data's place in a stream known from now on, and returns it.
    pub fn record(&mut self, cx: &mut Context) -> Position {
        if !self.has_history() {
            self.history.start_recording(HistoryId::random(&mut cx.random));
            cx.effects.wanted |= self.records_effects();
        }
        Position { id: self.history.id(), offset: self.offset() }
    }

    /// What each replica has said of itself.
    pub fn announcements(&self) -> impl Iterator<Item = (ClientId, &Announcement)> {
        self.replicas.iter().map(|replica| (replica.client, &replica.follower.announced))
    }

    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
    }

    pub fn role(&self) -> Role {
        self.link_state()
            .map_or(Role::Primary, |state| Role::Replica { link_up: state == LinkState::Streaming })
    }

    pub fn has_replicas(&self) -> bool {
        !self.replicas.is_empty()
    }

    /// A replica passes on its primary's bytes instead.
    #[inline]
    pub fn records_effects(&self) -> bool {
        self.upstream.is_none() && self.history.position().is_some()
    }

    #[inline]
    pub fn append(&mut self, effect: Effect) {
        if self.records_effects() && effect.audience.replicas {
            effect.append_to(&mut self.selected, |bytes| self.history.append(bytes));
            self.last_write = self.history.offset();
        }
    }

    fn append_command(&mut self, words: &[&str]) {
        let mut bytes = Vec::new();
        encode_request(&mut bytes, words);
        self.history.append(&bytes);
    }

    /// Where the data is, and the database that the stream has selected there. Drain effects first.
    pub fn resume_point(&self, cx: &Context) -> Option<(Position, usize)> {
        let database = self
            .upstream
            .as_ref()
            .map_or(self.selected.unwrap_or(self.inherited_database), |upstream| {
                upstream.database(cx)
            });
        self.history.position().map(|position| (position, database))
    }

    /// Takes up the history of data that was loaded from disk.
    pub fn restore(
        &mut self,
        cx: &mut Context,
        point: Option<(Position, usize)>,
        restored: Restored,
    ) {
        if self.history.position().is_some() {
            return;
        }
        self.started_empty =
            restored == Restored::Nothing || (point.is_none() && cx.db.keyspace.key_count() == 0);
        let Some((position, database)) = point else { return };
        (self.history, self.last_write, self.selected) =
            (History::at(position), position.offset, None);
        (self.last_had_replicas_at, self.inherited_database) = (cx.now(), database);
        match &mut self.upstream {
            Some(upstream) => upstream.stream_database = database,
            // Replicas may have gone further under the old id than the file did.
            None => self.history.branch(HistoryId::random(&mut cx.random)),
        }
    }

    /// Gives the data a new history, from which no replica can continue.
    pub fn break_history(&mut self, cx: &mut Context) {
        let Position { id, offset } =
            Position { id: HistoryId::random(&mut cx.random), offset: self.offset() };
        self.drop_replicas(cx);
        match self.history.position() {
            Some(_) => self.history = History::at(Position { id, offset }),
            None => self.history.stop_recording(id),
        }
    }

    pub fn request_acknowledgements(&mut self) {
        self.wants_acknowledgements = true;
    }

    pub fn write_refusal(&self, cx: &Context) -> Option<Error> {
        let is_checked = !self.is_replica() && cx.config.min_replicas_max_lag > 0;
        (is_checked && self.good_replica_count(cx) < cx.config.min_replicas_to_write)
            .then_some(Error::fixed("NOREPLICAS Not enough good replicas to write."))
    }

    pub fn memory_bytes(&self) -> usize {
        self.history.memory_bytes()
    }

    /// What slow replicas keep beyond the backlog's size.
    pub fn excess_bytes(&self, cx: &Context) -> usize {
        self.memory_bytes().saturating_sub(cx.config.repl_backlog_size)
    }
}

impl Node {
    /// Call it after draining effects. Returns the time by which it wants to be called again.
    pub fn drive_replication(&mut self, cx: &mut Context) -> i64 {
        if self.replication.upstream.is_some() {
            self.drive_upstream(cx);
        }
        if self.replication.failover.is_some() {
            self.drive_failover(cx);
        }
        let replication = &mut self.replication;
        // A pause for a hand-over needs the offset to stand still.
        if replication.wants_acknowledgements
            && (cx.paused().is_none() || self.shutdown.deadline().is_some())
        {
            replication.wants_acknowledgements = false;
            if !replication.is_replica() && !replication.replicas.is_empty() {
                replication.append_command(&["REPLCONF", "GETACK", "*"]);
            }
        }
        self.serve_waiters(cx)
    }

    pub fn replication_chores(&mut self, cx: &mut Context) {
        self.drain_effects(cx);
        let replication = &mut self.replication;
        let now = cx.now();
        replication.review_replicas(cx, &mut self.traffic);
        replication.note_standing(cx, false);
        if replication.is_replica() || !replication.replicas.is_empty() {
            replication.last_had_replicas_at = now;
        }
        let period_ms = i64::from(cx.config.repl_ping_replica_period) * 1000;
        if !(0..period_ms).contains(&(now - replication.last_heartbeat_at)) && cx.paused().is_none()
        {
            replication.last_heartbeat_at = now;
            if !replication.is_replica() && !replication.replicas.is_empty() {
                replication.append_command(&["PING"]);
            }
        }
        let ttl_ms = i64::from(cx.config.repl_backlog_ttl) * 1000;
        // A cluster compares offsets to find the best copy, so there they never stop counting.
        let is_unused = ttl_ms > 0
            && now - replication.last_had_replicas_at > ttl_ms
            && !cx.config.cluster_enabled
            && self.durability.quorum.roster().is_none();
        if is_unused && replication.history.position().is_some() {
            replication.history.stop_recording(HistoryId::random(&mut cx.random));
        }
    }

    /// Call it before the engine forgets a client whose connection has closed.
    pub fn forget_client(&mut self, cx: &mut Context, client: ClientId) {
        let replication = &mut self.replication;
        replication.announcements.remove(&client);
        replication.waiters.retain(|waiter| waiter.client != client);
        if replication.link_of(client).is_some() {
            tracing::warn!("Connection with master lost");
            self.drop_link(cx);
        } else if replication.remove_replica(cx, client) {
            self.update_status(cx);
        }
    }
}
