//! Being a replica: reaching the primary, taking its data, and changing roles.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redoubt_engine::config::{Address, Config};
use redoubt_engine::{ClientKind, Context, Error};
use redoubt_replication::{Credentials, History, HistoryId, Introduction};
use tracing::{debug, info, warn};

use super::Replication;
use super::link::Link;
use super::spool::Spool;
use super::stop::Retry;
use super::sync::{Attempt, Established, Outcome, Shared};
use crate::background::Task;
use crate::event_loop::Server;
use crate::net::Dialer;
use crate::node::Node;
use crate::persistence::{Distrust, Import};

const FIRST_RETRY_MS: i64 = 25;
const LONGEST_RETRY_MS: i64 = 1000;
/// A snapshot that cannot be used has cost the primary a fork, and the next will be the same.
const LONGEST_REST_MS: i64 = 64_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    Down,
    Connecting,
    Handshake,
    /// A full sync is being received, or the stream that came with it is being applied.
    Syncing,
    Streaming,
}

pub(super) struct Upstream {
    pub address: Address,
    pub stage: Stage,
    /// The database that the stream had selected when the link was lost.
    pub stream_database: usize,
    pub down_since: Option<i64>,
    /// A person named this primary, and no sync with it has happened since.
    is_newly_chosen: bool,
    /// This server has been made a primary, and first copies what a member has beyond its own data.
    is_fetch: bool,
    /// The run of a primary that started empty, whose data this replica has taken.
    trusted_start: Option<HistoryId>,
    failures: u32,
    pub unusable_snapshots: u32,
    pub last_failure: String,
}

pub(super) enum Stage {
    Idle { retry_at: i64 },
    Connecting(Task<Established>, Arc<Shared>),
    Linked(Link),
}

impl Upstream {
    pub fn new(address: Address) -> Upstream {
        let (stream_database, down_since, is_newly_chosen, trusted_start, failures, last_failure) =
            Default::default();
        let stage = Stage::Idle { retry_at: 0 };
        Upstream {
            address,
            stage,
            stream_database,
            down_since,
            is_newly_chosen,
            is_fetch: false,
            trusted_start,
            failures,
            unusable_snapshots: 0,
            last_failure,
        }
    }

    #[inline]
    pub fn link_mut(&mut self) -> Option<&mut Link> {
        if let Stage::Linked(link) = &mut self.stage { Some(link) } else { None }
    }

    pub fn database(&self, cx: &Context) -> usize {
        match &self.stage {
            Stage::Linked(link) if cx.client.id == link.client => cx.db.selected,
            Stage::Linked(link) => cx.clients.get(link.client).map_or(0, |client| client.database),
            _ => self.stream_database,
        }
    }
}

/// The host, if one is configured, and the port at which the other members of the shard reach this server.
pub fn announced(config: &Config) -> (Option<&String>, u16) {
    let hosts = [
        Some(&config.replica_announce_ip),
        config.cluster_enabled.then_some(&config.cluster_announce_ip),
    ];
    let listening =
        if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
    let port = Some(config.replica_announce_port).filter(|port| *port != 0).unwrap_or(listening);
    (hosts.into_iter().flatten().find(|host| !host.is_empty()), port)
}

/// The memory use at which a full sync drops the old data, or 0 for never.
fn room_for_both_copies(cx: &Context) -> usize {
    let limits = [Some(cx.config.maxmemory).filter(|bytes| *bytes > 0), cx.headroom.brim_bytes()];
    limits.into_iter().flatten().min().unwrap_or(0)
}

impl Replication {
    /// `None` on a primary.
    pub fn link_state(&self) -> Option<LinkState> {
        Some(match &self.upstream.as_ref()?.stage {
            Stage::Idle { .. } => LinkState::Down,
            Stage::Connecting(_, shared) if shared.is_transferring.load(Relaxed) => {
                LinkState::Syncing
            }
            Stage::Connecting(_, shared) if shared.is_connected() => LinkState::Handshake,
            Stage::Connecting(..) => LinkState::Connecting,
            Stage::Linked(link) if link.is_catching_up() => LinkState::Syncing,
            Stage::Linked(_) => LinkState::Streaming,
        })
    }

    pub fn is_fetching(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.is_fetch)
    }

    /// Ends the rest after a failed attempt.
    pub fn retry_now(&mut self) {
        if let Some(Upstream { stage: Stage::Idle { retry_at }, failures, .. }) = &mut self.upstream
        {
            (*retry_at, *failures) = (0, 0);
        }
    }

    pub fn primary_address(&self) -> Option<&Address> {
        self.upstream.as_ref().map(|upstream| &upstream.address)
    }
}

impl Node {
    /// Follows the primary at `address`. The data stays until that primary's replaces it.
    pub fn replicate(&mut self, cx: &mut Context, address: Address) {
        self.drain_effects(cx);
        // Writes of an open transaction would be in the data but not in the stream.
        if cx.effects.byte_len() > 0 {
            self.replication.break_history(cx);
        }
        self.drop_link(cx);
        info!("Replicating {}:{}", address.host, address.port);
        let stream_database = self.replication.resume_point(cx).map_or(0, |(_, database)| database);
        if !cx.config.cluster_enabled {
            cx.config.replicaof = Some(address.clone());
        }
        let upstream =
            Upstream { stream_database, is_newly_chosen: true, ..Upstream::new(address) };
        let was_primary = self.replication.upstream.replace(upstream).is_none();
        self.replication.retry_stopped(Retry::FromHere);
        self.update_status(cx);
        if was_primary {
            let unblocked = Error::fixed(
                "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
            );
            for (client, _) in cx
                .blocked_clients()
                .into_iter()
                .filter(|_| !cx.config.cluster_enabled)
                .collect::<Vec<_>>()
            {
                cx.unblock(client, Some(unblocked.clone()));
            }
            for waiter in std::mem::take(&mut self.replication.waiters) {
                cx.resume(waiter.client, |_| Err(unblocked.clone()));
            }
        }
    }

    pub fn fetch_from(&mut self, cx: &mut Context, address: Address) {
        self.replicate(cx, address);
        cx.config.replicaof = None;
        self.replication.upstream.iter_mut().for_each(|upstream| upstream.is_fetch = true);
        self.update_status(cx);
    }

    /// Stops following, and goes on from the data as it is. Former siblings can continue from here.
    pub fn become_primary(&mut self, cx: &mut Context) {
        self.drain_effects(cx);
        self.drop_link(cx);
        let replication = &mut self.replication;
        let Some(former) = replication.upstream.take() else { return };
        replication.inherited_database = former.stream_database;
        replication.stop = None;
        info!("This server is now a primary");
        cx.config.replicaof = None;
        replication.history.branch(HistoryId::random(&mut cx.random));
        replication.selected = None;
        replication.drop_replicas(cx);
        if self.persistence.data_is_discarded
            && let Err(error) = self.begin_loading(cx)
        {
            warn!("The data that was dropped for a full sync cannot be loaded again: {error:#}");
        }
        self.update_status(cx);
    }

    /// A person has named the primary again, so its data is taken whatever it looks like.
    pub(super) fn trust_primary(&mut self) {
        if let Some(upstream) = &mut self.replication.upstream {
            upstream.is_fetch = false;
            upstream.is_newly_chosen = !matches!(upstream.stage, Stage::Linked(_));
        }
        self.replication.start_over_if_stopped();
        self.replication.retry_now();
    }

    /// Ends the link or the attempt. Another attempt follows at once.
    pub fn drop_link(&mut self, cx: &mut Context) {
        let Some(upstream) = &mut self.replication.upstream else { return };
        upstream.stream_database = upstream.database(cx);
        match std::mem::replace(&mut upstream.stage, Stage::Idle { retry_at: 0 }) {
            Stage::Idle { .. } => {}
            Stage::Connecting(task, shared) => {
                shared.cancel();
                self.background.free(Box::new(task));
            }
            Stage::Linked(link) => {
                upstream.down_since = Some(cx.now());
                cx.kill(link.client);
            }
        }
        self.update_status(cx);
    }

    pub(super) fn drive_upstream(&mut self, cx: &mut Context) {
        let applied = self.replication.offset();
        let on_disk = self.persistence.aof.durable().map(|(_, offset)| offset);
        self.replication.review_stop(cx);
        let is_stopped = self.replication.retry() == Some(Retry::No);
        let Some(upstream) = &mut self.replication.upstream else { return };
        match &mut upstream.stage {
            Stage::Idle { retry_at } => {
                let is_due = !(1..=LONGEST_REST_MS).contains(&(*retry_at - cx.now()));
                let is_on_hold = upstream.address.host.is_empty() || is_stopped;
                if is_due
                    && !is_on_hold
                    && (!self.persistence.is_loading() || self.persistence.data_is_discarded)
                    && (self.replication.is_fetching() || self.may_copy_primary())
                {
                    self.connect(cx);
                }
            }
            Stage::Connecting(_, shared) => {
                let needs_room = shared.needs_room.load(Relaxed) && cx.db.keyspace.key_count() > 0;
                let offered = shared.offered.get();
                let unchecked =
                    offered.filter(|_| !shared.is_offer_seen.swap(true, Relaxed) || needs_room);
                if let Some(Err(error)) = unchecked.copied().map(|id| self.check_copy(cx, id)) {
                    self.drop_link(cx);
                    self.note_failed_attempt(cx, &error);
                } else if needs_room {
                    self.discard_data(cx);
                }
            }
            Stage::Linked(link)
                if cx.now() - link.heard_at > i64::from(cx.config.repl_timeout) * 1000 =>
            {
                warn!("The primary has sent nothing for repl-timeout seconds");
                self.drop_link(cx);
            }
            Stage::Linked(link) => {
                link.acknowledge(cx, applied, (on_disk, self.durability.quorum.acknowledgement()))
            }
        }
        if cx.status.role != self.replication.role() {
            self.update_status(cx);
        }
    }

    fn connect(&mut self, cx: &mut Context) {
        let starts_over = self.replication.retry() == Some(Retry::WithFullSync);
        let Replication { upstream: Some(upstream), history, failover, .. } = &mut self.replication
        else {
            return;
        };
        let config = &cx.config;
        let (address, port) = announced(config);
        let introduction = Introduction {
            credentials: Credentials {
                user: config.masteruser.clone(),
                password: config.masterauth.clone(),
            },
            address: address.cloned(),
            port,
            position: history.best_known_position().filter(|_| !starts_over),
            hands_over: failover.is_some(),
            member: self.durability.quorum.id(),
            is_bound: self.durability.quorum.is_bound(),
        };
        let mut import = Import::new(cx);
        let is_wary = config.replica_refuse_empty_primary
            && !upstream.is_newly_chosen
            // A member copies only an elected primary, whose emptiness is the shard's own.
            && !self.durability.quorum.is_bound()
            && cx.db.keyspace.key_count() > 0;
        import.distrust = is_wary.then_some(Distrust { except: upstream.trusted_start });
        let shared = Arc::<Shared>::default();
        let attempt = Attempt {
            address: upstream.address.clone(),
            dialer: Dialer::new(config, self.tls.as_ref().filter(|_| config.tls_replication)),
            introduction,
            timeout: Duration::from_secs(config.repl_timeout.into()),
            import,
            room_bytes: room_for_both_copies(cx),
            background: self.background.clone(),
            shared: shared.clone(),
        };
        let spool = Spool::new(config);
        upstream.stage =
            Stage::Connecting(self.background.spawn("sync", move || attempt.run(spool)), shared);
    }

    /// Both copies would not fit. The files keep the old one until the new one is whole.
    fn discard_data(&mut self, cx: &mut Context) {
        warn!("Dropping the old data from memory, because the full sync would pass maxmemory");
        self.cancel_save(cx);
        if cx.config.appendonly {
            self.stop_aof(cx);
        }
        self.replication.drop_replicas(cx);
        self.replication.history.stop_recording(HistoryId::random(&mut cx.random));
        cx.replace_data(Import::new(cx).nothing().keyspace);
        self.persistence.data_is_discarded = true;
        self.durability.note_discarded();
        self.update_status(cx);
    }

    fn note_failed_attempt(&mut self, cx: &mut Context, error: &io::Error) {
        let Some(upstream) = &mut self.replication.upstream else { return };
        let is_unusable = error.kind() == io::ErrorKind::InvalidData
            && matches!(&upstream.stage, Stage::Connecting(_, shared) if shared.is_transferring.load(Relaxed));
        let error = match error.kind() {
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => {
                "Timeout connecting to the MASTER, or waiting for it".into()
            }
            _ => error.to_string(),
        };
        let problem = format!(
            "Cannot sync with {}:{}: {error}",
            upstream.address.host, upstream.address.port
        );
        if std::mem::replace(&mut upstream.last_failure, problem.clone()) == problem {
            debug!("{problem}")
        } else {
            warn!("{problem}")
        }
        let rest_ms = if is_unusable {
            upstream.unusable_snapshots += 1;
            LONGEST_REST_MS.min(LONGEST_RETRY_MS << upstream.unusable_snapshots.min(8))
        } else {
            LONGEST_RETRY_MS.min(FIRST_RETRY_MS << upstream.failures.min(8))
        };
        upstream.stage = Stage::Idle { retry_at: cx.now() + rest_ms };
        upstream.failures = upstream.failures.saturating_add(1);
        if self.replication.failover.is_some() {
            self.abort_failover(cx, "Failover target rejected psync request");
        }
    }

    fn take_outcome(&mut self, cx: &mut Context, outcome: Outcome) {
        self.drain_effects(cx);
        let replication = &mut self.replication;
        let Some(upstream) = &mut replication.upstream else { return };
        (upstream.is_newly_chosen, upstream.failures, upstream.last_failure) =
            (false, 0, String::new());
        upstream.unusable_snapshots = 0;
        replication.started_empty = false;
        match outcome {
            Outcome::Continued(id) => {
                info!("Successful partial resynchronization with master");
                if replication.history.follow(id) {
                    replication.drop_replicas(cx);
                }
            }
            Outcome::Loaded(position, imported) => {
                (upstream.stream_database, upstream.trusted_start) =
                    (imported.stream_database, imported.empty_start);
                replication.drop_replicas(cx);
                replication.stop = None;
                (replication.history, replication.last_write) =
                    (History::at(position), position.offset);
                cx.stats.changes += 1 + imported.keyspace.key_count() as u64;
                self.persistence.data_is_discarded = false;
                imported.install(cx);
                info!("Full sync: Finished with success, with {} keys", cx.db.keyspace.key_count());
                if cx.config.appendonly
                    && let Err(error) = self.restart_aof(cx)
                {
                    warn!(
                        "The AOF cannot be rewritten after the full sync, and that will be tried again: {error}"
                    );
                }
            }
        }
    }
}

impl Server {
    /// Makes the connection of an attempt that has succeeded a client of the loop.
    pub fn adopt_primary_link(&mut self) {
        let Some(Upstream { stage: Stage::Connecting(task, shared), .. }) =
            &self.node.replication.upstream
        else {
            return;
        };
        let Some(result) = task.poll() else { return };
        self.node.traffic.replication_input_bytes += shared.received_bytes.load(Relaxed);
        let adopted = result.and_then(|Established { socket, spool, outcome }| {
            if matches!(outcome, Outcome::Continued(_)) && self.node.persistence.data_is_discarded {
                return Err(io::Error::other("the data to continue from is gone"));
            }
            let history = match &outcome {
                Outcome::Continued(id) => id.unwrap_or(self.node.replication.history.id()),
                Outcome::Loaded(position, _) => position.id,
            };
            self.node.check_copy(&mut self.cx, history)?;
            let client = self.add_connection(socket.into_socket()?, ClientKind::Primary)?;
            self.node.take_outcome(&mut self.cx, outcome);
            Ok(Link::new(client, spool, self.cx.now()))
        });
        let (node, cx) = (&mut self.node, &mut self.cx);
        let (link, Some(upstream)) = (adopted, &mut node.replication.upstream) else { return };
        match link {
            Ok(link) => {
                let client = link.client;
                if let Some(state) = cx.clients.get_mut(client) {
                    state.database = upstream.stream_database;
                }
                upstream.stage = Stage::Linked(link);
                node.finish_failover(cx);
                node.update_status(cx);
                self.schedule(client);
            }
            Err(error) => node.note_failed_attempt(cx, &error),
        }
    }
}
