//! Making replication and waiting clients follow this node's place in the cluster.

use redoubt_cluster::{Health, NodeId, SlotSet};
use redoubt_engine::command::WRITE;
use redoubt_engine::config::Address;
use redoubt_engine::{ClientFlags, Context, Error, PauseReason, Paused, Result};

use super::routing::Demand;
use crate::node::Node;

/// The state that the server was last brought in line with.
#[derive(Default)]
pub(super) struct Applied {
    primary: Option<NodeId>,
    health: Option<Health>,
    shard_slots: SlotSet,
    frozen: Option<SlotSet>,
    writes_paused: bool,
}

impl Node {
    pub(super) fn apply_view(&mut self, cx: &mut Context) {
        let has_new_role = self.apply_role(cx);
        let Some(member) = &mut self.cluster else { return };
        let (protocol, applied) = (&member.protocol, &mut member.applied);
        if applied.writes_paused != protocol.writes_paused() {
            applied.writes_paused ^= true;
            match applied.writes_paused {
                true => cx.pause(PauseReason::Failover, Paused::Writes, i64::MAX),
                false => cx.unpause(PauseReason::Failover),
            }
        }
        let slots = &protocol.shard_leader().slots;
        let has_new_slots = applied.shard_slots != *slots;
        if has_new_slots {
            applied.shard_slots.clone_from(slots);
            cx.close_shard_channels(|slot| !slots.contains(slot));
        }
        if applied.frozen.as_ref() != protocol.frozen_slots() {
            applied.frozen = protocol.frozen_slots().cloned();
            cx.retry_postponed();
        }
        if has_new_role
            | has_new_slots
            | (applied.health.replace(protocol.health()) != applied.health)
        {
            cx.retry_postponed();
            self.redirect_blocked_clients(cx);
        }
    }

    /// Returns whether this node has another primary than before, or none.
    fn apply_role(&mut self, cx: &mut Context) -> bool {
        let Some(member) = &mut self.cluster else { return false };
        if member.protocol.take_departure() {
            self.durability.leave();
        }
        let primary = member.protocol.primary();
        let id = primary.map(|primary| primary.id);
        let has_changed = std::mem::replace(&mut member.applied.primary, id) != id;
        let port_of = |node| member.protocol.port_of(node, cx.config.tls_replication);
        match (
            primary.map(|primary| (&primary.address.host, port_of(primary))),
            self.replication.primary_address(),
        ) {
            (Some(wanted), Some(followed))
                if !has_changed && wanted == (&followed.host, followed.port) => {}
            (Some((host, port)), _) => {
                let address = Address { host: host.clone(), port };
                self.replicate(cx, address);
            }
            (None, Some(_))
                if member.protocol.myself().is_primary() && !self.replication.is_fetching() =>
            {
                self.become_primary(cx)
            }
            (None, _) => {}
        }
        has_changed
    }

    /// A client that waits for a key which is no longer served here would wait for ever.
    fn redirect_blocked_clients(&mut self, cx: &mut Context) {
        let Some(member) = &self.cluster else { return };
        for (id, slot) in cx.blocked_clients() {
            let (Some(slot), Some(client)) = (slot, cx.clients.get(id)) else { continue };
            let demand = Demand {
                writes: client.last_command.is_some_and(|command| command.has(WRITE)),
                accepts_replica: client.flags.contains(ClientFlags::READS_FROM_REPLICA),
                is_channel: false,
                audience: super::audience::Audience::of(&cx.config, &client.peer),
            };
            let outcome =
                member.check_health(&cx.config, slot, demand).and_then(|()| {
                    match member.protocol.importing().contains_key(&slot) {
                        true => Ok(()),
                        false => member.check_owner(&cx.config, slot, demand),
                    }
                });
            if let Err(error) = outcome {
                cx.unblock(id, Some(error));
            }
        }
    }

    /// Whether this replica may connect to its primary now.
    pub fn may_copy_primary(&self) -> bool {
        self.cluster.as_ref().is_none_or(|member| member.protocol.may_copy_primary())
    }

    /// Refuses a replica that would only be given this node's emptiness.
    pub fn check_may_be_copied(&self) -> Result<()> {
        match &self.cluster {
            Some(member) if !member.protocol.may_be_copied() => Err(Error::fixed(
                "NOMASTERLINK Can't SYNC until the cluster has confirmed that this node has its shard's data",
            )),
            _ => Ok(()),
        }
    }

    /// Prepares for a shutdown. With `hands_over`, a primary asks a replica to take its place.
    pub fn begin_leaving_cluster(&mut self, hands_over: bool) {
        let Some(member) = &mut self.cluster else { return };
        member.protocol.abandon_migrations("The node is shutting down");
        member.protocol.save();
        if hands_over {
            member.protocol.hand_over();
        }
    }

    pub fn stay_in_cluster(&mut self) {
        if let Some(member) = &mut self.cluster {
            member.protocol.stay();
        }
    }

    pub fn is_handing_over(&self) -> bool {
        self.cluster.as_ref().is_some_and(|member| member.protocol.awaits_successor())
    }
}
