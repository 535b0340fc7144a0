//! Cluster mode: the protocol of `redoubt_cluster`, joined to sockets, `nodes.conf` and the data.
//!
//! A turn of the loop takes in the time and the bus before it serves any client, so that a node
//! which has been replaced learns it first. Whatever changes the protocol's state is followed by
//! [`Node::settle_cluster`], which saves the change and applies it before the next request runs.

mod audience;
mod bus;
pub mod commands;
mod conf_file;
mod migration;
mod role;
mod routing;
mod traffic;

use std::collections::VecDeque;

use anyhow::{Context as _, Result, ensure};
use mio::Registry;
use redoubt_cluster::{
    Action, Address, Cluster, Millis, Replication, Restored, Settings, Upstream,
};
use redoubt_engine::config::Config;
use redoubt_engine::{ChannelKind, Context, Error};

use self::bus::Bus;
use self::conf_file::ConfFile;
use self::migration::Transfers;
use self::role::Applied;
use self::traffic::SlotTraffic;
use crate::background::Background;
use crate::net::Tls;
use crate::node::Node;
use crate::replication::LinkState;
use crate::{persistence, process};

const BUS_PORT_DISTANCE: u16 = 10_000;

/// This server's part in a cluster.
pub struct Member {
    pub protocol: Cluster,
    pub bus: Bus,
    pub transfers: Transfers,
    pub traffic: SlotTraffic,
    conf_file: ConfFile,
    /// What the protocol has asked for. It is not done in the middle of a client's command.
    actions: VecDeque<Action>,
    applied: Applied,
    /// The bus is left alone until the data has been loaded.
    has_joined: bool,
    /// Its replication has stopped at a command, so it must not be elected.
    is_stopped: bool,
    /// Added to the uptime, it gives a time near Unix time that never steps.
    clock_base: Millis,
}

fn settings(config: &Config, bus_port: u16) -> Settings {
    let or = |announced: u16, actual: u16| if announced == 0 { actual } else { announced };
    let heartbeat_ms = Millis::from(config.repl_ping_replica_period) * 1000;
    let mut ports = [
        or(config.cluster_announce_port, config.port),
        or(config.cluster_announce_tls_port, config.tls_port),
    ];
    if config.tls_cluster {
        ports.reverse();
    }
    let factor = Millis::from(config.cluster_replica_validity_factor);
    Settings {
        announce: Address {
            host: config.cluster_announce_ip.clone(),
            port: ports[0],
            bus_port: or(config.cluster_announce_bus_port, bus_port),
        },
        is_tls: config.tls_cluster,
        other_port: ports[1],
        hostname: config.cluster_announce_hostname.clone(),
        human_name: config.cluster_announce_human_nodename.clone(),
        node_timeout_ms: config.cluster_node_timeout,
        replica_validity_ms: (factor > 0)
            .then(|| heartbeat_ms + factor * config.cluster_node_timeout),
        require_full_coverage: config.cluster_require_full_coverage,
        replica_no_failover: config.cluster_replica_no_failover,
        allow_replica_migration: config.cluster_allow_replica_migration,
        migration_barrier: config.cluster_migration_barrier,
        secret: config.cluster_secret.clone(),
    }
}

impl Member {
    pub fn open(
        config: &Config,
        tls: Option<&Tls>,
        registry: Registry,
        background: &Background,
    ) -> Result<Member> {
        let (name, port) =
            if config.tls_cluster { ("tls-port", config.tls_port) } else { ("port", config.port) };
        ensure!(
            port != 0,
            "A cluster node with tls-cluster {} needs a {name}",
            if config.tls_cluster { "yes" } else { "no" }
        );
        let bus_port = match config.cluster_port {
            0 => port.checked_add(BUS_PORT_DISTANCE).with_context(|| {
                format!("The cluster bus needs the port 10000 above {name}: use at most 55535, or set cluster-port")
            })?,
            port => port,
        };
        let mut seed = [0; 32];
        getrandom::fill(&mut seed)
            .map_err(|error| anyhow::anyhow!("There is no random source: {error}"))?;
        let now = process::unix_nanos() / 1_000_000;
        let (conf_file, protocol) =
            ConfFile::open(&config.cluster_config_file, settings(config, bus_port), seed, now)?;
        let mut bus = Bus::open(config, bus_port, registry, background.clone())?;
        bus.configure(config, tls);
        Ok(Member {
            protocol,
            bus,
            transfers: Transfers::default(),
            traffic: SlotTraffic::default(),
            conf_file,
            actions: VecDeque::new(),
            applied: Applied::default(),
            has_joined: false,
            is_stopped: false,
            clock_base: now.saturating_sub(process::uptime_nanos() / 1_000_000),
        })
    }

    fn now(&self) -> Millis {
        self.clock_base + process::uptime_nanos() / 1_000_000
    }

    /// Takes up whatever CONFIG SET has changed.
    pub fn configure(&mut self, config: &Config, tls: Option<&Tls>) {
        self.bus.configure(config, tls);
        let mut settings = settings(config, self.bus.port);
        settings.replica_no_failover |= self.is_stopped;
        self.protocol.configure(settings);
    }

    pub fn write_refusal(&self) -> Option<Error> {
        let problem = self.conf_file.failure()?;
        Some(Error::coded(
            "MISCONF",
            format_args!(
                "The cluster config file cannot be saved: {problem}. Writes are refused until it can."
            ),
        ))
    }
}

impl Node {
    /// The first half of a turn: the time, and what other nodes have sent.
    #[inline]
    pub fn hear_cluster(&mut self, cx: &mut Context) {
        let Some(member) = &mut self.cluster else { return };
        member.protocol.tick(member.now());
        if !member.has_joined && !self.join_cluster() {
            return;
        }
        self.report_replication(cx);
        if let Some(member) = &mut self.cluster {
            member.bus.receive(&mut member.protocol);
        }
        self.carry_out(cx);
    }

    /// Returns false while the data is still being loaded.
    fn join_cluster(&mut self) -> bool {
        let (Some(member), Some(restored)) = (&mut self.cluster, self.persistence.restored) else {
            return false;
        };
        member.protocol.restored(match restored {
            persistence::Restored::Nothing => Restored::Nothing,
            // Such a file is from before the replica's last full sync, and may be empty.
            persistence::Restored::Snapshot
                if self.replication.is_replica() && !self.replication.has_history() =>
            {
                Restored::Nothing
            }
            persistence::Restored::Snapshot => Restored::Snapshot,
            persistence::Restored::Log => Restored::Log,
        });
        member.has_joined = true;
        true
    }

    /// The second half, after the AOF has been written. Returns the time of the next turn.
    #[inline]
    pub fn drive_cluster(&mut self, cx: &mut Context) -> i64 {
        if !self.cluster.as_ref().is_some_and(|member| member.has_joined) {
            return i64::MAX;
        }
        self.report_replication(cx);
        let is_busy = self.drive_transfers(cx);
        self.carry_out(cx);
        match &self.cluster {
            Some(member) if !is_busy && !member.bus.is_busy() => {
                cx.now() + member.protocol.next_tick().saturating_sub(member.now()) as i64
            }
            _ => 0,
        }
    }

    fn report_replication(&mut self, cx: &mut Context) {
        self.drain_effects(cx);
        let Some(member) = &mut self.cluster else { return };
        if member.is_stopped != self.replication.stop_reason().is_some() {
            member.is_stopped ^= true;
            member.configure(&cx.config, self.tls.as_ref());
        }
        let upstream = match self.replication.link_state() {
            _ if self.persistence.data_is_discarded => Upstream::Loading,
            Some(LinkState::Streaming) => Upstream::Streaming,
            Some(LinkState::Syncing) => Upstream::Syncing,
            _ => Upstream::Down,
        };
        member
            .protocol
            .set_replication(Replication { offset: self.replication.offset().0, upstream });
    }

    /// Saves what has changed in the protocol's state, and makes the server act by it.
    pub fn settle_cluster(&mut self, cx: &mut Context) {
        let Some(member) = &mut self.cluster else { return };
        let (was_failing, now) = (member.conf_file.failure().is_some(), member.now());
        while let Some(action) = member.has_joined.then(|| member.protocol.poll()).flatten() {
            match action {
                Action::Save(text) => member.conf_file.replace(text),
                action => member.actions.push_back(action),
            }
        }
        member.conf_file.write(now);
        let is_failing = member.conf_file.failure().is_some();
        if is_failing != was_failing {
            // Nothing may be said to another node that a restart would take back.
            member.bus.set_silent(is_failing, &mut member.protocol);
            self.update_status(cx);
        }
        self.apply_view(cx);
    }

    fn carry_out(&mut self, cx: &mut Context) {
        loop {
            self.settle_cluster(cx);
            if self.cluster.as_ref().is_none_or(|member| member.actions.is_empty()) {
                break;
            }
            while let Some(member) = &mut self.cluster
                && let Some(action) = member.actions.pop_front()
            {
                match action {
                    Action::Save(text) => member.conf_file.replace(text),
                    Action::Connect { link, host, port } => member.bus.dial(link, host, port),
                    Action::Send { link, bytes } => member.bus.send(link, bytes),
                    Action::Close(link) => member.bus.close(link),
                    Action::Deliver { channel, payload, sharded } => {
                        let kind = if sharded { ChannelKind::Shard } else { ChannelKind::Plain };
                        cx.deliver(kind, &channel, &payload);
                    }
                    Action::Migration(job, step) => self.take_step(cx, job, step),
                }
            }
        }
        if let Some(member) = &mut self.cluster {
            member.bus.flush(cx.config.cluster_link_sendbuf_limit);
        }
    }
}
