//! The FAILOVER command: a primary pauses writes, waits for a replica to have them all, and swaps
//! roles with it.

use std::io;

use redoubt_engine::command::prelude::*;
use redoubt_engine::config::Address;
use redoubt_engine::{PauseReason, Paused};
use redoubt_replication::HistoryId;
use tracing::{info, warn};

use super::Replication;
use super::replicas::Replica;
use crate::node::Node;

pub(super) enum Failover {
    WaitingForSync {
        target: Option<Address>,
        deadline: Option<i64>,
        is_forced: bool,
    },
    /// This server has become a replica, and its PSYNC asks the other to become the primary.
    HandingOver,
}

fn address_of(replica: &Replica) -> Address {
    Address { host: replica.host().into(), port: replica.follower.announced.port }
}

impl Replication {
    pub(super) fn failover_state(&self) -> &'static str {
        match self.failover {
            None => "no-failover",
            Some(Failover::WaitingForSync { .. }) => "waiting-for-sync",
            Some(Failover::HandingOver) => "failover-in-progress",
        }
    }
}

pub(super) fn failover(node: &mut Node, cx: &mut Context, mut args: Args) -> Result<()> {
    if cx.config.cluster_enabled {
        return Err(Error::new(
            "FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
        ));
    }
    if args.len() == 1 && args.flag("ABORT") {
        node.replication.failover.as_ref().ok_or(Error::fixed("ERR No failover in progress."))?;
        node.abort_failover(cx, "Failover manually aborted");
        cx.reply.ok();
        return Ok(());
    }
    let (mut target, mut deadline, mut is_forced) = (None, None, false);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "TO" if target.is_none() && args.len() >= 2 => {
                let host = String::from_utf8_lossy(args.bytes()?).into_owned();
                target = Some(Address { host, port: args.parse::<i64>()?.try_into().unwrap_or(0) });
            }
            "TIMEOUT" if deadline.is_none() => match args.parse::<i64>()? {
                millis @ 1.. => deadline = Some(cx.now().saturating_add(millis)),
                _ => return Err(Error::new("FAILOVER timeout must be greater than 0")),
            },
            "FORCE" if !is_forced => is_forced = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    let replication = &node.replication;
    let named = target
        .as_ref()
        .map(|target| replication.replicas.iter().find(|replica| address_of(replica) == *target));
    let refusal = match named {
        _ if replication.failover.is_some() => Some("FAILOVER already in progress."),
        _ if replication.is_replica() => Some("FAILOVER is not valid when server is a replica."),
        _ if replication.replicas.is_empty() => Some("FAILOVER requires connected replicas."),
        _ if is_forced && (deadline.is_none() || target.is_none()) => {
            Some("FAILOVER with force option requires both a timeout and target HOST and IP.")
        }
        Some(None) => Some("FAILOVER target HOST and PORT is not a replica."),
        Some(Some(replica)) if !replica.is_online() => {
            Some("FAILOVER target replica is not online.")
        }
        _ => None,
    };
    refusal.map_or(Ok(()), |refusal| Err(Error::new(refusal)))?;
    node.drain_effects(cx);
    node.replication.append_command(&["REPLCONF", "GETACK", "*"]);
    node.replication.failover = Some(Failover::WaitingForSync { target, deadline, is_forced });
    cx.pause(PauseReason::Failover, Paused::Writes, i64::MAX);
    cx.reply.ok();
    Ok(())
}

impl Node {
    pub(super) fn drive_failover(&mut self, cx: &mut Context) {
        let replication = &self.replication;
        let Some(Failover::WaitingForSync { target, deadline, is_forced }) = &replication.failover
        else {
            return;
        };
        let in_sync = replication.replicas.iter().filter(|replica| {
            replica.is_online() && replica.follower.applied == replication.offset()
        });
        let ready = in_sync
            .map(address_of)
            .find(|address| target.as_ref().is_none_or(|target| target == address));
        let successor = match (ready, target) {
            (Some(ready), _) => ready,
            _ if deadline.is_none_or(|deadline| cx.now() < deadline) => return,
            (None, Some(target)) if *is_forced => {
                warn!(
                    "FAILOVER to {}:{}: time out exceeded, failing over.",
                    target.host, target.port
                );
                target.clone()
            }
            _ => return self.abort_failover(cx, "Replica never caught up before timeout"),
        };
        self.replication.failover = Some(Failover::HandingOver);
        self.replicate(cx, successor);
    }

    pub(super) fn abort_failover(&mut self, cx: &mut Context, reason: &str) {
        warn!("FAILOVER aborted: {reason}");
        if let Some(Failover::HandingOver) = self.replication.failover.take() {
            self.become_primary(cx);
        }
        cx.unpause(PauseReason::Failover);
    }

    /// The primary has agreed to send the stream with this id. Fails if this server must keep its own data instead.
    pub(super) fn check_copy(&mut self, cx: &mut Context, history: HistoryId) -> io::Result<()> {
        if self.durability.quorum.may_copy(history) {
            return Ok(());
        }
        // A successor has taken the role by answering. It can be elected only if it may fetch from this server.
        self.finish_failover(cx);
        Err(io::Error::other("it has not been elected by this server's group"))
    }

    /// The new primary has taken over.
    pub(super) fn finish_failover(&mut self, cx: &mut Context) {
        if self.replication.failover.take().is_some() {
            info!("FAILOVER is complete");
            cx.unpause(PauseReason::Failover);
        }
    }
}
