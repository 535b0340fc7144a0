//! The server's state outside the engine and the connections. Hosted commands work on this.

use std::any::Any;
use std::path::PathBuf;

use redoubt_engine::{Admission, Context, Error, Gate, Host, Result, Routing};
use redoubt_replication::HistoryId;

use crate::background::Background;
use crate::client_eviction::ClientEviction;
use crate::cluster::Member;
use crate::commands::MigrateTargets;
use crate::durability::Durability;
use crate::event_loop::Server;
use crate::footprint::Footprint;
use crate::net::{Listeners, Tls};
use crate::oom_score::OomScore;
use crate::persistence::Persistence;
use crate::replication::Replication;
use crate::sentinel::Watcher;
use crate::shutdown::Shutdown;

pub struct Node {
    pub persistence: Persistence,
    pub replication: Replication,
    pub durability: Durability,
    pub cluster: Option<Box<Member>>,
    pub sentinel: Option<Box<Watcher>>,
    pub migrate_targets: MigrateTargets,
    pub shutdown: Shutdown,
    pub listeners: Listeners,
    pub tls: Option<Tls>,
    pub oom_score: OomScore,
    pub footprint: Footprint,
    pub halted: Halted,
    pub client_eviction: ClientEviction,
    pub background: Background,
    pub traffic: Traffic,
    pub config_file: Option<PathBuf>,
    pub run_id: HistoryId,
    pub started_at: i64,
    /// `used_memory` before any data was loaded, and the most that it has been.
    pub startup_bytes: usize,
    pub peak_bytes: usize,
}

/// Routine work that DEBUG has turned off.
#[derive(Default)]
pub struct Halted {
    pub chores: bool,
    pub buffer_shrinking: bool,
}

/// Counters that CONFIG RESETSTAT clears.
#[derive(Default)]
pub struct Traffic {
    pub connections: u64,
    pub rejected_connections: u64,
    pub evicted_clients: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub replication_input_bytes: u64,
    pub replication_output_bytes: u64,
    pub reads: u64,
    pub writes: u64,
    pub turns: u64,
    pub input_limit_disconnections: u64,
    pub output_limit_disconnections: u64,
    /// The time, and the commands, input and output until then, over the last moments.
    pub samples: std::collections::VecDeque<(i64, [u64; 3])>,
}

impl Traffic {
    pub fn sample(&mut self, cx: &Context) {
        const KEPT: usize = 16;
        self.samples.truncate(KEPT - 1);
        self.samples
            .push_front((cx.now(), [cx.stats.total_calls(), self.input_bytes, self.output_bytes]));
    }

    /// Commands, input bytes and output bytes per second.
    pub fn rates(&self) -> [f64; 3] {
        let Some(((end, last), (start, first))) = self.samples.front().zip(self.samples.back())
        else {
            return [0.0; 3];
        };
        std::array::from_fn(|index| {
            last[index].saturating_sub(first[index]) as f64 * 1000.0 / (end - start).max(1) as f64
        })
    }
}

/// Makes a `fn(&mut Node, &mut Context, Args)` the handler of a `Command::hosted`.
macro_rules! on_node {
    ($handler:expr) => {
        |host, cx, args| $handler($crate::node::Node::of(host), cx, args)
    };
}

pub(crate) use on_node;

impl Node {
    pub fn of(host: &mut dyn Host) -> &mut Node {
        let host = host as &mut dyn Any;
        let node = match host.is::<Server>() {
            true => host.downcast_mut().map(|server: &mut Server| &mut server.node),
            false => host.downcast_mut(),
        };
        node.expect("this server's commands are hosted by its node")
    }

    /// Hands the effects of finished commands to the AOF's buffer and to the replication stream.
    pub fn drain_effects(&mut self, cx: &mut Context) {
        if cx.effects.is_empty() {
            return;
        }
        let mut transfers = self
            .cluster
            .as_mut()
            .map(|member| &mut member.transfers)
            .filter(|jobs| jobs.is_active());
        if cx.config.aof_timestamp_enabled {
            self.persistence.aof.stamp(cx.now() / 1000);
        }
        cx.effects.drain(|effect| {
            self.persistence.aof.append(effect);
            self.replication.append(effect);
            if let Some(transfers) = &mut transfers {
                transfers.append(effect);
            }
        });
    }

    /// Tells the engine what follows from the state of the disk and of replication.
    pub fn update_status(&self, cx: &mut Context) {
        cx.effects.wanted = self.persistence.aof.is_logging()
            || self.replication.records_effects()
            || self.cluster.as_ref().is_some_and(|member| member.transfers.is_active());
        cx.status.role = self.replication.role();
        if let Gate::Shut = std::mem::replace(&mut cx.status.gate, Gate::Open) {
            cx.retry_postponed();
        }
        cx.status.gate = self.gate(cx);
        cx.status.loading = self.persistence.is_loading();
        cx.status.is_vouching = self.is_durable(cx);
        // A write of its own would change the copy that a member vouches for.
        let is_copy =
            cx.status.is_vouching && self.replication.is_replica() && !cx.config.replica_read_only;
        cx.status.write_refusal = self
            .persistence
            .write_refusal(cx)
            .or_else(|| self.replication.write_refusal(cx))
            .or_else(|| self.cluster.as_ref()?.write_refusal())
            .or(is_copy.then_some(Error::READ_ONLY));
        crate::log::set_is_replica(self.replication.is_replica());
        cx.refresh();
    }
}

impl Host for Node {
    fn route(&mut self, cx: &mut Context, routing: Routing) -> Result<Admission> {
        self.cluster.as_mut().map_or(Ok(Admission::Now), |member| member.route(cx, routing))
    }

    fn broadcast(&mut self, channel: &[u8], message: &[u8], sharded: bool) {
        if let Some(member) = &mut self.cluster {
            member.protocol.publish(channel, message, sharded);
        }
    }
}
