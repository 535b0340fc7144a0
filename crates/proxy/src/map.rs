//! Which node serves each slot.

use std::net::SocketAddr;
use std::time::Instant;

use redoubt_client::{Address, Layout};
use redoubt_store::SLOT_COUNT;

/// An index into [`SlotMap::nodes`]. A node keeps it for as long as the proxy runs.
pub type NodeId = u32;

pub struct Node {
    pub address: Address,
    pub resolved: Option<SocketAddr>,
    /// Since when no link to it has worked, and when the last one failed.
    pub failing: Option<(Instant, Instant)>,
    pub slotless_since: Option<Instant>,
}

/// Where a request must go.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    Slot(u16),
    Any,
}

pub struct SlotMap {
    pub nodes: Vec<Node>,
    owners: Vec<Option<NodeId>>,
    /// Rises whenever a slot's owner changes.
    pub version: u64,
    /// One slot of each primary, as of the last whole map.
    shards: Vec<u16>,
}

impl SlotMap {
    pub fn new() -> SlotMap {
        SlotMap {
            nodes: Vec::new(),
            owners: vec![None; SLOT_COUNT],
            version: 0,
            shards: Vec::new(),
        }
    }

    pub fn node(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id as usize]
    }

    pub fn id_of(&mut self, address: &Address) -> NodeId {
        let known = self.nodes.iter().position(|node| node.address == *address);
        known.unwrap_or_else(|| {
            let resolved = address.host.parse().ok().map(|ip| SocketAddr::new(ip, address.port));
            let address = address.clone();
            self.nodes.push(Node { address, resolved, failing: None, slotless_since: None });
            self.nodes.len() - 1
        }) as NodeId
    }

    pub fn replace(&mut self, layout: &Layout, now: Instant) {
        let ids = Vec::from_iter(layout.shards.iter().map(|shard| self.id_of(&shard.primary)));
        for (slot, shard) in (0..).zip(layout.owners()) {
            // The last owner is the best guess for a slot that has none.
            shard.into_iter().for_each(|shard| self.assign(slot, ids[shard]));
        }
        self.shards = layout.shards.iter().map(|shard| shard.slots[0].0).collect();
        for (id, node) in (0..).zip(&mut self.nodes) {
            node.slotless_since = (!ids.contains(&id)).then(|| node.slotless_since.unwrap_or(now));
        }
    }

    pub fn assign(&mut self, slot: u16, node: NodeId) {
        self.version += u64::from(self.owners[usize::from(slot)].replace(node) != Some(node));
    }

    #[inline]
    pub fn owner(&self, slot: u16) -> Option<NodeId> {
        self.owners[usize::from(slot)]
    }

    /// A client keeps to one node for what any can do, so that its PUBLISHes stay in order.
    #[inline]
    pub fn resolve(&self, target: Target, client: usize) -> Option<NodeId> {
        let Target::Slot(slot) = target else {
            let count = self.shards.len();
            let mut all =
                (0..count).filter_map(|at| self.owner(self.shards[(client + at) % count]));
            let working = all.clone().find(|id| self.nodes[*id as usize].failing.is_none());
            return working.or_else(|| all.next());
        };
        self.owner(slot)
    }

    /// One target for each primary.
    pub fn shards(&self) -> Vec<Target> {
        let mut seen = vec![false; self.nodes.len() + 1];
        let is_first = |slot: &u16| {
            let node = self.owner(*slot).map_or(0, |id| id as usize + 1);
            !std::mem::replace(&mut seen[node], true)
        };
        (0..SLOT_COUNT as u16).filter(is_first).map(Target::Slot).collect()
    }

    pub fn shard_count(&self) -> usize {
        self.shards.len()
    }

    /// The last of the slots from `first` on that have its owner.
    pub fn end_of_range(&self, first: u16) -> u16 {
        let alike =
            (first..SLOT_COUNT as u16).take_while(|slot| self.owner(*slot) == self.owner(first));
        alike.last().unwrap_or(first)
    }
}
