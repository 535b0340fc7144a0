//! `durability replicated`: the protocol of `redoubt_replication::quorum`, joined to the stream, the AOF and the clients.

mod claim_notes;
mod commands;
mod couriers;
mod held_file;
mod state_file;

use std::io;

use anyhow::{Context as _, Result};
pub use claim_notes::ClaimNotes;
pub use commands::GROUP;
use couriers::{Couriers, Errand};
use held_file::HeldFile;
use redoubt_engine::config::{Address, Config, Durability as Wanted};
use redoubt_engine::{Context, Error, Gate};
use redoubt_replication::Credentials;
use redoubt_replication::quorum::{Claim, Millis, Obstacle, Quorum, Situation, Term};
use state_file::{Basis, State};
use tracing::{info, warn};

use crate::background::Background;
use crate::net::Dialer;
use crate::node::Node;
use crate::process;
use crate::replication::LinkState;

/// How long commands wait for a majority before they are refused. It covers a lease and an election.
const PATIENCE_MS: Millis = 3000;
/// How long replies are held with no progress before their connections are closed.
const HOLD_MS: Millis = 5000;
/// With more held than this, commands wait.
const MAX_HELD_BYTES: usize = 64 << 20;
const STORE_RETRY_MS: Millis = 100;
const RELOAD_RETRY_MS: Millis = 5000;
const INTRODUCE_MS: Millis = 100;

/// What replies that may show the data wait for, in the terms of [`crate::net::Hold::majority`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holding {
    Nothing,
    Until {
        needed: u64,
        passed: u64,
    },
    /// This server has stopped being the primary, so what it has not sent may not be true.
    InVain,
}

pub struct Durability {
    pub quorum: Quorum,
    couriers: Couriers,
    /// What the file said, until the data has been loaded.
    found: Option<State>,
    found_held: Option<(u64, Claim)>,
    held_file: HeldFile,
    cannot_note_held: bool,
    /// The data in memory is gone, so the next load says what this member has.
    awaits_load: bool,
    reload_failed_at: Option<Millis>,
    boot_id: Option<String>,
    /// As the file has it. It is never stronger than that of any acknowledgement.
    basis: Basis,
    /// The claim that must be kept in a stronger way before the file may say so.
    strengthening: Option<Claim>,
    store_failed_at: Option<Millis>,
    /// What keeps clients waiting, since when anything has, and whether that has been too long.
    obstacle: Option<(Obstacle, Millis, bool)>,
    held_bytes: usize,
    /// What had passed when replies began to wait for more, and when that was.
    progress: (u64, Millis),
    introduced_at: Millis,
    led_in: Option<Term>,
    logged_doubt: Option<&'static str>,
}

impl Durability {
    pub fn open(config: &Config, background: &Background) -> Result<Durability> {
        let seed = getrandom::u64()
            .map_err(|error| anyhow::anyhow!("There is no random source: {error}"))?;
        Ok(Durability {
            quorum: Quorum::new(seed, process::lease_millis()),
            couriers: Couriers::new(background),
            found: state_file::read(&config.durability_file)?,
            found_held: held_file::read(config)
                .with_context(|| format!("Cannot read {}", held_file::path(config)))?,
            held_file: HeldFile::default(),
            cannot_note_held: false,
            awaits_load: true,
            reload_failed_at: None,
            boot_id: state_file::boot_id(),
            basis: Basis::Disk,
            strengthening: None,
            store_failed_at: None,
            obstacle: None,
            held_bytes: 0,
            progress: (0, 0),
            introduced_at: 0,
            led_in: None,
            logged_doubt: None,
        })
    }

    /// Takes what the AOF that has just been loaded says of itself, and how many keys it really gave.
    pub fn restore(&mut self, notes: &ClaimNotes, key_count: usize) {
        if !std::mem::take(&mut self.awaits_load) {
            return;
        }
        let claim = notes.claim(key_count);
        self.quorum.set_ready(process::lease_millis());
        if let Some(State { basis, member, .. }) = self.found.take() {
            let has_outlasted = claim.is_some() && basis.outlasts_restart(self.boot_id.as_ref());
            self.quorum.restore(member, claim, has_outlasted, self.found_held.take());
            self.basis = if has_outlasted { basis } else { Basis::Disk };
        } else {
            self.quorum.load(claim);
        }
    }

    /// The data has been dropped to make room for a full sync.
    pub fn note_discarded(&mut self) {
        self.awaits_load = true;
    }

    /// Returns whether `held` may be acknowledged.
    fn note_held(&mut self, config: &Config, group: u64, held: Claim) -> bool {
        let outcome = self.held_file.write(config, group, held);
        if let (Err(error), false) = (&outcome, self.cannot_note_held) {
            let path = held_file::path(config);
            warn!("Cannot write {path}, and acknowledges nothing meanwhile: {error}");
        }
        self.cannot_note_held = outcome.is_err();
        outcome.is_ok()
    }

    pub fn leave(&mut self) {
        if self.quorum.roster().is_some() {
            info!("Leaving this server's group, whose writes it no longer vouches for");
            self.quorum.leave();
        }
    }

    pub fn is_leading(&self) -> bool {
        self.quorum.is_leading()
    }

    /// Whether word that this server has stepped down may still be on its way.
    pub fn is_releasing(&self) -> bool {
        !self.quorum.is_nominated() && self.couriers.is_busy()
    }

    #[inline]
    fn is_idle(&self, config: &Config) -> bool {
        config.durability == Wanted::Async
            && self.quorum.is_idle()
            && self.couriers.is_empty()
            && self.obstacle.is_none()
    }

    /// Saves what has changed. A weaker basis is saved before anything is acknowledged on it.
    fn store(&mut self, config: &Config) -> io::Result<()> {
        let basis = Basis::of(config, self.boot_id.as_ref());
        let is_weaker = basis < self.basis && self.quorum.roster().is_some();
        match self.quorum.unstored() {
            None if !is_weaker => Ok(()),
            _ => self.store_with(config, basis.min(self.basis.clone())),
        }
    }

    fn store_with(&mut self, config: &Config, basis: Basis) -> io::Result<()> {
        let now = process::lease_millis();
        if self.store_failed_at.is_some_and(|at| now - at < STORE_RETRY_MS) {
            return Err(io::Error::other("the last attempt failed"));
        }
        // The folder may have changed.
        self.held_file = HeldFile::default();
        let outcome = state_file::write(&config.durability_file, &basis, self.quorum.state());
        match (
            &outcome,
            std::mem::replace(&mut self.store_failed_at, outcome.is_err().then_some(now)),
        ) {
            (Ok(()), _) => (self.basis, _) = (basis, self.quorum.stored()),
            (Err(error), None) => warn!(
                "Cannot write {}, and acknowledges nothing meanwhile: {error}",
                config.durability_file
            ),
            (Err(_), Some(_)) => {}
        }
        outcome
    }
}

impl Node {
    /// It has been made a primary, whatever it is doing to become one.
    pub fn is_nominated(&self) -> bool {
        !self.replication.is_replica() || self.replication.is_fetching()
    }

    pub fn is_durable(&self, cx: &Context) -> bool {
        cx.config.durability == Wanted::Replicated || self.durability.quorum.roster().is_some()
    }

    /// For [`Node::update_status`].
    pub fn gate(&self, cx: &Context) -> Gate {
        let Durability { quorum, obstacle, held_bytes, .. } = &self.durability;
        let code = if cx.config.cluster_enabled { "CLUSTERDOWN" } else { "TRYAGAIN" };
        match obstacle {
            _ if !self.is_durable(cx) || !self.is_nominated() || self.sentinel.is_some() => {
                Gate::Open
            }
            Some((obstacle, _, true)) => Gate::Refusing(Error::coded(code, obstacle.explanation())),
            None if quorum.is_leading()
                && !self.replication.is_replica()
                && *held_bytes <= MAX_HELD_BYTES =>
            {
                Gate::Watched
            }
            _ => Gate::Shut,
        }
    }

    fn update_quorum(&mut self, cx: &mut Context) {
        self.drain_effects(cx);
        let link = self.replication.link_state();
        let situation = Situation {
            is_wanted: cx.config.durability == Wanted::Replicated,
            is_nominated: self.is_nominated(),
            position: (!self.persistence.is_loading() && self.is_durable(cx))
                .then(|| self.replication.record(cx)),
            is_streaming: link == Some(LinkState::Streaming),
            is_syncing: link == Some(LinkState::Syncing),
        };
        self.durability.quorum.update(process::lease_millis(), situation);
    }

    /// Call it before the AOF is written.
    #[inline]
    pub fn note_claim(&mut self, cx: &mut Context) {
        if self.durability.quorum.roster().is_some() && !self.persistence.is_loading() {
            self.update_quorum(cx);
            let key_count = cx.db.keyspace.key_count();
            self.persistence.aof.note_claim(self.durability.quorum.claim(), key_count);
        }
    }

    /// The AOF has been synced, and nothing more will be acknowledged.
    pub fn note_clean_exit(&mut self, cx: &Context) {
        let durability = &mut self.durability;
        if durability.quorum.roster().is_some()
            && self.persistence.aof.kept_claim(true) == Some(durability.quorum.claim())
        {
            _ = durability.store_with(&cx.config, Basis::Disk);
        }
    }

    /// Runs at both ends of a turn. Returns the time by which it wants to be called again.
    #[inline]
    pub fn drive_quorum(&mut self, cx: &mut Context) -> i64 {
        if self.durability.is_idle(&cx.config)
            || self.persistence.restored.is_none()
            || self.sentinel.is_some()
        {
            return i64::MAX;
        }
        self.drive_busy_quorum(cx)
    }

    fn drive_busy_quorum(&mut self, cx: &mut Context) -> i64 {
        let now = process::lease_millis();
        self.reload_discarded(cx, now);
        self.update_quorum(cx);
        self.review_held_claim(cx);
        self.log_doubts();
        let Durability { quorum, couriers, introduced_at, .. } = &mut self.durability;
        while let Some(outcome) = couriers.poll(now) {
            match outcome {
                Ok(reply) => quorum.receive(reply),
                Err(address) => quorum.lost(&address),
            }
        }
        if let Some(pledges) =
            self.cluster.as_mut().and_then(|member| member.protocol.take_pledges())
        {
            quorum.set_pledges(pledges);
        }
        let next = quorum.review();
        if now - *introduced_at >= INTRODUCE_MS || quorum.obstacle().is_some() {
            *introduced_at = now;
            for (client, replica) in self.replication.announcements() {
                let local_address =
                    cx.clients.get(client).map_or("", |client| &client.peer.local_address);
                Node::introduce(quorum, cx, local_address, replica);
            }
            if let Some(member) = &mut self.cluster {
                member.protocol.reunite_shard(quorum);
            }
        }
        _ = self.durability.store(&cx.config);
        while let Some((address, request)) = self.durability.quorum.poll_request() {
            let dialer =
                Dialer::new(&cx.config, self.tls.as_ref().filter(|_| cx.config.tls_replication));
            let credentials = Credentials {
                user: cx.config.masteruser.clone(),
                password: cx.config.masterauth.clone(),
            };
            self.durability.couriers.send(address, Errand { request, dialer, credentials }, now);
        }
        self.follow_source(cx);
        self.review_gate(cx, now);
        cx.now() + next.saturating_sub(now) as i64
    }

    /// A member with no data can promise nothing, so when its full sync fails or holds up an election, it goes back to what its files hold.
    fn reload_discarded(&mut self, cx: &mut Context, now: Millis) {
        self.durability.awaits_load &= self.persistence.is_loading();
        if self.persistence.data_is_discarded
            && self.durability.quorum.roster().is_some()
            && (self.replication.link_state() != Some(LinkState::Syncing)
                || self.durability.quorum.is_needed())
            && self.durability.reload_failed_at.is_none_or(|at| now - at >= RELOAD_RETRY_MS)
        {
            info!(
                "The full sync has not finished, so the data that was dropped for it is loaded again"
            );
            // An attempt that has failed keeps its rest.
            if self.replication.link_state() != Some(LinkState::Down) {
                self.drop_link(cx);
            }
            if let Err(error) = self.begin_loading(cx) {
                warn!(
                    "The data that was dropped for a full sync cannot be loaded again: {error:#}"
                );
                self.durability.reload_failed_at = Some(now);
            }
        }
    }

    fn log_doubts(&mut self) {
        let Durability { quorum, logged_doubt, .. } = &mut self.durability;
        let doubt = quorum.doubt();
        if std::mem::replace(logged_doubt, doubt) != doubt {
            doubt.inspect(|doubt| warn!("{doubt}"));
        }
    }

    /// Tells the quorum how far this member's data is kept, in the way that the file says or a stronger one.
    fn review_held_claim(&mut self, cx: &Context) {
        let durability = &mut self.durability;
        let Some(group) = durability.quorum.roster().map(|roster| roster.group) else { return };
        if durability.store(&cx.config).is_err() || self.persistence.is_loading() {
            return;
        }
        let (basis, claim) =
            (Basis::of(&cx.config, durability.boot_id.as_ref()), durability.quorum.claim());
        let held = if basis == Basis::Memory {
            Some(claim)
        } else {
            self.persistence.aof.kept_claim(basis == Basis::Disk)
        };
        let is_noted =
            |held: &Claim| basis == Basis::Memory || durability.note_held(&cx.config, group, *held);
        let Some(held) = held.filter(is_noted) else { return };
        durability.quorum.set_held(held);
        if basis == durability.basis {
            durability.strengthening = None;
        } else if held >= *durability.strengthening.get_or_insert(claim) {
            _ = durability.store_with(&cx.config, basis);
        }
    }

    fn follow_source(&mut self, cx: &mut Context) {
        let wanted = self
            .durability
            .quorum
            .source()
            .map(|source| Address { host: source.host.clone(), port: source.port });
        match wanted {
            Some(source) if self.replication.primary_address() != Some(&source) => {
                info!(
                    "Fetching the last writes from {}:{} before serving",
                    source.host, source.port
                );
                if let Some(member) = &mut self.cluster {
                    member.protocol.abandon_migrations("Another member had later writes");
                }
                self.fetch_from(cx, source);
            }
            None if self.replication.is_fetching() => self.become_primary(cx),
            _ => {}
        }
    }

    /// Opens or shuts the way to the data, and tells the cluster what this node may undertake.
    fn review_gate(&mut self, cx: &mut Context, now: Millis) {
        let (is_nominated, Durability { quorum, obstacle: noted, .. }) =
            (self.is_nominated(), &mut self.durability);
        let obstacle = quorum.obstacle().filter(|_| is_nominated);
        if let Some(member) = &mut self.cluster {
            member.protocol.set_durability(quorum);
        }
        let since = noted.map_or(now, |(_, since, _)| since);
        let obstacle = obstacle.map(|obstacle| (obstacle, since, now - since >= PATIENCE_MS));
        let has_changed = std::mem::replace(noted, obstacle) != obstacle;
        if has_changed
            || std::mem::discriminant(&self.gate(cx)) != std::mem::discriminant(&cx.status.gate)
        {
            if let Some((obstacle, _, true)) = obstacle {
                warn!("Refusing clients: {}", obstacle.explanation());
            }
            self.update_status(cx);
        }
    }

    #[inline]
    pub fn holding(&mut self, cx: &mut Context) -> Holding {
        if !self.is_durable(cx) || self.sentinel.is_some() {
            return Holding::Nothing;
        }
        if self.replication.is_replica() {
            return Holding::InVain;
        }
        // The lease must still hold after the commands have run.
        self.update_quorum(cx);
        let passed = self.durability.quorum.committed().map_or(0, |offset| offset.0 + 1);
        Holding::Until { needed: self.replication.offset().0 + 1, passed }
    }

    /// Returns whether those replies have waited for too long.
    pub fn note_held_replies(&mut self, cx: &mut Context, bytes: usize, passed: u64) -> bool {
        let (now, durability) = (process::lease_millis(), &mut self.durability);
        if durability.held_bytes == 0 || passed > durability.progress.0 {
            durability.progress = (passed, now);
        }
        let is_overdue = now - durability.progress.1 > HOLD_MS;
        if (std::mem::replace(&mut durability.held_bytes, bytes) > MAX_HELD_BYTES)
            != (bytes > MAX_HELD_BYTES)
        {
            self.update_status(cx);
        }
        is_overdue
    }
}
