//! What must be true of a cluster once the faults have stopped.

use std::collections::BTreeSet;

use redoubt_cluster::{Cluster, Millis, Node, SLOT_COUNT, Slot};

use crate::World;
use crate::durable::Member;

impl World {
    fn clusters(&self) -> impl Iterator<Item = &Cluster> {
        self.machines.iter().filter_map(|machine| machine.running())
    }

    /// Waits until the running nodes agree and are at rest, and tells how long that took.
    pub fn settle(&mut self, limit_ms: Millis) -> Millis {
        self.wait("agreement", limit_ms, |world| world.is_settled())
    }

    pub fn is_settled(&self) -> bool {
        let owned: usize = self.clusters().map(|cluster| cluster.myself().slots.len()).sum();
        let primaries = || self.clusters().map(Cluster::myself).filter(|node| node.is_primary());
        let epochs: BTreeSet<_> = primaries().map(|node| node.epoch).collect();
        owned == SLOT_COUNT
            && epochs.len() == primaries().count()
            && self.clusters().all(is_at_rest)
            && self.replicas_match()
            && self
                .clusters()
                .all(|viewer| self.clusters().all(|other| knows(viewer, other.myself())))
    }

    /// Whether each running replica has exactly its primary's data.
    fn replicas_match(&self) -> bool {
        self.machines.iter().all(|machine| {
            let primary = machine.running().and_then(|cluster| cluster.myself().primary());
            primary.is_none_or(|primary| machine.data == self.machines[self.by_id[&primary]].data)
        })
    }

    /// The acknowledged writes that their slot's owner does not have.
    pub fn lost_writes(&self) -> BTreeSet<(Slot, u64)> {
        let kept = |write: &(Slot, u64)| {
            self.machines.iter().any(|m| m.serves(write.0) && m.data.contains(write))
        };
        self.acknowledged.iter().filter(|write| !kept(write)).copied().collect()
    }

    /// How many keys lie on primaries that do not own their slot.
    pub fn stray_keys(&self) -> usize {
        let primaries =
            self.machines.iter().filter(|m| m.running().is_some_and(|c| c.myself().is_primary()));
        primaries
            .map(|machine| machine.data.iter().filter(|(slot, _)| !machine.serves(*slot)).count())
            .sum()
    }

    /// What the first few nodes believe, for a failure's message.
    pub fn views(&self) -> String {
        let view = |(i, machine): (usize, &crate::Machine)| match &machine.process {
            Some(cluster) => {
                let (health, strays) = (cluster.health(), cluster.stray_slots());
                let running: Vec<_> =
                    cluster.migrations().into_iter().filter(|job| job.outcome.is_none()).collect();
                format!(
                    "machine {i}: {health:?}, strays {strays:?}, {running:?}\n{}{}",
                    machine.member.as_deref().map(Member::describe).unwrap_or_default(),
                    cluster.describe_nodes()
                )
            }
            None => format!("machine {i}: down\n"),
        };
        self.machines.iter().enumerate().take(12).map(view).collect()
    }
}

fn is_at_rest(cluster: &Cluster) -> bool {
    let me = cluster.myself();
    cluster.health().is_ok()
        && !cluster.writes_paused()
        && cluster.stray_slots().is_empty()
        && cluster.migrations().iter().all(|job| job.outcome.is_some())
        && (me.is_primary() || cluster.primary().is_some_and(Node::is_primary))
}

fn knows(viewer: &Cluster, truth: &Node) -> bool {
    let itself = viewer.myself().id == truth.id;
    viewer.node(truth.id).is_some_and(|seen| {
        (seen.role, &seen.slots) == (truth.role, &truth.slots)
            && seen.is_up()
            && viewer.is_connected(truth.id)
            && if truth.is_primary() {
                seen.epoch == truth.epoch
            } else {
                itself || seen.has_copy()
            }
    })
}
