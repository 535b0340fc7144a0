//! Carries out the planner's steps on the model. A server may refuse one, as a real one may.

use redoubt_cluster::{Address, Cluster, Epoch, FailoverMode, Millis, NodeId, Refusal, SlotSet};
use redoubt_operator::planning::{MemberId, Promotion, Slots, Source, Step};

use super::{Site, machine};

/// As long as the operator waits for a promotion.
const PROMOTION_TIMEOUT_MS: Millis = 6000;

fn slot_set(slots: &Slots) -> SlotSet {
    SlotSet::from_ranges(slots.ranges().iter().map(|range| (*range.start(), *range.end())))
}

impl Site {
    fn node(&self, id: MemberId) -> Option<NodeId> {
        Some(self.world.machines[machine(id)].running()?.myself().id)
    }

    fn send(
        &mut self,
        id: MemberId,
        command: impl FnOnce(&mut Cluster) -> Result<(), Refusal>,
    ) -> bool {
        self.node(id).is_some()
            && (self.world.call(machine(id), command))
                .inspect_err(|refusal| tracing::info!("REFUSED at {id}: {refusal}"))
                .is_ok()
    }

    pub(super) fn take(&mut self, step: Step) {
        let id = step.member();
        tracing::info!("STEP {}", step.describe("demo").1);
        match step {
            Step::Create { from: Source::Goal, .. } => self.create_pod(id, &self.goal().template),
            Step::Create { from: Source::Proven, .. } => {
                self.create_pod(id, &self.memory.proven.clone().expect("a proven template"));
            }
            Step::Tell { .. } => unreachable!("these histories are all in Cluster mode"),
            Step::Stop { .. } => self.delete_pod(id),
            Step::Fence { .. } => {
                self.delete_pod(id);
                if self.pod(id).lost_at.is_none() {
                    self.end_pod(id);
                }
            }
            Step::Discard { .. } => self.lose_disk(id),
            Step::Remove { .. } => {
                self.lose_disk(id);
                self.pod(id).member.address = None;
            }
            Step::Mark { mark, .. } => self.pod(id).member.mark = Some(mark),
            Step::Configure { config, .. } => self.pod(id).member.config = config,
            Step::SetAccounts { .. } | Step::LoadCertificate { .. } => {
                unreachable!("simulated servers have none")
            }
            Step::AddSlots { slots, epoch, .. } => {
                self.send(id, |cluster| {
                    epoch.map_or(Ok(()), |epoch| cluster.set_config_epoch(Epoch(epoch)))?;
                    cluster.add_slots(&slot_set(&slots))
                });
            }
            Step::Meet { peers, .. } => {
                self.send(id, |cluster| {
                    for host in peers.iter().map(|peer| peer.ip().to_string()) {
                        cluster.meet(Address { host, ..cluster.settings().announce });
                    }
                    Ok(())
                });
            }
            Step::Forget { nodes, .. } => {
                for node in nodes {
                    let node = NodeId::parse(node.to_string().as_bytes()).expect("a node id");
                    self.send(id, |cluster| cluster.forget(node));
                }
            }
            Step::Replicate { primary, .. } => {
                let has_keys = !self.world.machines[machine(id)].data.is_empty();
                if let Some(primary) = self.node(primary) {
                    self.send(id, |cluster| cluster.replicate(primary, has_keys));
                }
            }
            Step::Promote { how, .. } => self.promote(id, how),
            Step::Migrate { to, slots, .. } => {
                if let Some(to) = self.node(to) {
                    self.send(id, |cluster| cluster.migrate_slots(&[(slot_set(&slots), to)]));
                }
            }
        }
    }

    fn promote(&mut self, id: MemberId, how: Promotion) {
        let mode = match how {
            Promotion::Switchover => FailoverMode::Coordinated,
            Promotion::Election => FailoverMode::Force,
            Promotion::Takeover => FailoverMode::Takeover,
        };
        let deadline = self.world.now + PROMOTION_TIMEOUT_MS;
        if self.send(id, |cluster| cluster.failover(mode)) {
            while !self.world.cluster(machine(id)).myself().is_primary()
                && self.world.now < deadline
            {
                self.world.run(10);
            }
        }
    }
}
