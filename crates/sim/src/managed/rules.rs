//! The planner's six rules, checked against what is true and not against what it saw.

use redoubt_cluster::{Epoch, SLOT_COUNT, SlotSet};
use redoubt_operator::planning::{Link, MemberId, Process, Promotion, Step};

use super::{Site, machine};

impl Site {
    fn claim(&self, id: MemberId) -> (Epoch, SlotSet) {
        match &self.world.machines[machine(id)].process {
            Some(cluster) => (cluster.myself().epoch, cluster.myself().slots.clone()),
            None => self.pods[&id].claim.clone(),
        }
    }

    /// The slots that a member claims and no later claim has taken.
    fn owned(&self, id: MemberId) -> SlotSet {
        let (epoch, slots) = self.claim(id);
        let later = self.pods.keys().map(|id| self.claim(*id)).filter(|claim| claim.0 > epoch);
        later.fold(slots, |slots, claim| slots.without(&claim.1))
    }

    /// Rule 1.
    pub(super) fn check_data(&self) {
        for write in &self.protected {
            let kept = self.world.machines.iter().any(|machine| machine.data.contains(write));
            self.require(kept, format_args!("rule 1: the last copy of {write:?} is gone"));
        }
    }

    pub(super) fn check_step(&self, step: &Step) {
        let id = step.member();
        let require = |holds, rule| self.require(holds, format_args!("{rule}: {step:?}"));
        let running = |id| self.world.machines[machine(id)].running();
        match step {
            Step::Remove { .. } | Step::Discard { .. } => {
                require(self.owned(id).is_empty(), "rule 2: it owns slots");
            }
            Step::Stop { .. } if running(id).is_some() && !self.pods[&id].unheard => {
                require(self.owned(id).is_empty(), "rule 3: there was no switchover");
                let restarting = |other| {
                    matches!(
                        self.pods[&other].member.process,
                        Process::Stopping | Process::Starting
                    )
                };
                let alone = !self.siblings(id).any(restarting);
                require(alone || self.link(id) != Link::Up, "rule 3: another member is down");
            }
            Step::AddSlots { .. } => {
                require(
                    self.world.acknowledged.is_empty() || !self.memory.formed,
                    "rule 4: it forms again",
                );
            }
            Step::Promote { how: Promotion::Election | Promotion::Takeover, .. } => {
                let primary = running(id).and_then(|cluster| cluster.myself().primary());
                for old in self.siblings(id).filter(|old| !self.owned(*old).is_empty()) {
                    let runs = running(old).is_some_and(|it| Some(it.myself().id) == primary);
                    let fenced =
                        self.pods[&old].member.process == Process::Stranded { fenced: true };
                    require(!runs || fenced, "rule 5: its primary runs, and is not fenced");
                }
            }
            _ => {}
        }
    }

    /// Rule 6: an operator that has nothing to say is looking at the cluster that the spec asks for.
    pub(super) fn check_verdict(&self) {
        if !self.verdict.findings.is_empty() {
            return;
        }
        let goal = self.goal();
        let as_asked = |id: &MemberId| {
            let member = &self.pods[id].member;
            id.shard < goal.shards
                && id.index <= goal.replicas
                && member.process == Process::Running
                && member.revision == goal.template.revision()
        };
        let shares: Vec<_> =
            self.pods.keys().map(|id| self.owned(*id).len()).filter(|n| *n > 0).collect();
        let even = |share: &usize| share.abs_diff(SLOT_COUNT / usize::from(goal.shards)) <= 1;
        let holds = self.pods.len() == usize::from(goal.shards * (goal.replicas + 1))
            && self.pods.keys().all(as_asked)
            && shares.iter().sum::<usize>() == SLOT_COUNT
            && shares.iter().all(even);
        self.require(holds, format_args!("rule 6: Ready, with the shares {shares:?}"));
    }
}
