//! The operator's real planner over the real cluster protocol, under random edits, faults and operator deaths.
//!
//! The planner's rules are checked against the truth at every step. Once the faults stop, the cluster must reach
//! its spec with every write that it had to keep.

mod answer;
mod copies;
mod faults;
mod pods;
mod rules;
mod steps;

use std::collections::{BTreeMap, BTreeSet};

use redoubt_cluster::{Millis, Slot};
use redoubt_operator::planning::{Goal, MemberId, Memory, Picture, Spec, Verdict, plan};
use serde_json::{Value, json};

use self::copies::Original;
use self::pods::{BAD_IMAGE, Pod};
use crate::{Faults, World};

const MOST_SHARDS: u16 = 4;
const MOST_MEMBERS: u16 = 3;
const MACHINES: usize = (MOST_SHARDS * MOST_MEMBERS) as usize;
/// The operator's clock runs five times as fast as the servers', whose time-out is a fifth of the real one.
const SECOND: Millis = 200;
const NODE_TIMEOUT_MS: Millis = 5 * SECOND;
const PASSES_WITH_FAULTS: usize = 120;
const PASSES_TO_CONVERGE: usize = 900;
/// Clients use every 256th slot.
const STRIDE: Slot = 256;

struct Site {
    world: World,
    spec: Value,
    memory: Memory,
    pods: BTreeMap<MemberId, Pod>,
    /// The writes that no fault may cost, because every copy of their shard has had them.
    protected: BTreeSet<(Slot, u64)>,
    /// What the operator last said.
    verdict: Verdict,
    /// What the site was copied from, while that still runs.
    original: Option<Original>,
}

fn machine(id: MemberId) -> usize {
    usize::from(id.shard * MOST_MEMBERS + id.index)
}

/// Panics, naming the seed, if the planner breaks a rule, loses data, or does not reach the spec.
pub fn run_managed(seed: u64, faults: Faults) {
    let mut site = Site::new(seed);
    site.converge();
    for slot in (0..64).map(|n| n * STRIDE) {
        assert!(site.world.write(slot), "seed {seed}: a Ready cluster refused a write");
    }
    site.world.run(SECOND);
    site.protected = site.world.acknowledged.clone();

    for _ in 0..PASSES_WITH_FAULTS {
        match site.world.rng.u8(..40) {
            0..4 => site.edit_spec(),
            4 => site.evict(),
            5..9 if faults == Faults::All => site.fault(),
            9 if faults == Faults::All && site.world.rng.u8(..3) == 0 => site.become_copy(),
            _ => {}
        }
        let dies = site.world.rng.u8(..10) == 0;
        site.pass(dies);
    }

    site.repair();
    if site.spec["image"] == BAD_IMAGE {
        site.spec["image"] = json!("a");
    }
    site.converge();
    site.end_original();
    site.world.settle(60_000);
    let mut lost = site.world.lost_writes();
    lost.retain(|write| faults == Faults::Planned || site.protected.contains(write));
    site.require(lost.is_empty(), format_args!("lost the writes {lost:?}"));
}

impl Site {
    fn new(seed: u64) -> Self {
        let mut world = World::new(seed, MACHINES, NODE_TIMEOUT_MS);
        for machine in &mut world.machines {
            let settings = &mut machine.settings;
            settings.announce.host.clone_from(&machine.ip);
            (settings.replica_validity_ms, settings.require_full_coverage) = (None, false);
        }
        let rng = &mut world.rng;
        let spec = json!({
            "shards": rng.u16(1..=MOST_SHARDS),
            "replicasPerShard": rng.u16(..MOST_MEMBERS),
            "storage": {"enabled": rng.u8(..4) > 0},
            // So that a slot which loses its owner is never papered over.
            "onShardLoss": "Wait",
            "image": "a",
        });
        let (memory, pods, protected, verdict) = Default::default();
        Self { world, spec, memory, pods, protected, verdict, original: None }
    }

    fn goal(&self) -> Goal {
        Goal::of(&Spec::parse(self.spec.clone()).expect("a valid spec"))
    }

    fn edit_spec(&mut self) {
        let rng = &mut self.world.rng;
        let (field, value) = match rng.u8(..4) {
            0 => ("shards", json!(rng.u16(1..=MOST_SHARDS))),
            1 => ("replicasPerShard", json!(rng.u16(..MOST_MEMBERS))),
            2 => ("image", json!(rng.choice(["a", "b", BAD_IMAGE]))),
            _ if rng.bool() => ("config", json!({"timeout": rng.u8(..3)})),
            _ => ("config", json!({})),
        };
        tracing::info!("SPEC {field}: {value}");
        self.spec[field] = value;
    }

    /// One pass of the operator, and the second after it. An operator that dies takes only some of its steps.
    fn pass(&mut self, dies: bool) {
        let members = self.pods.iter().map(|(id, pod)| (*id, pod.member.clone())).collect();
        let mut answers = BTreeMap::new();
        for id in self.pods.keys().copied().collect::<Vec<_>>() {
            answers.extend(self.answer(id).map(|answer| (id, answer)));
            // The servers go on while they are asked, so a picture is never of one moment.
            self.world.run(1);
        }
        let now = self.world.now / SECOND;
        let seen = Picture { cluster: "demo".into(), now, members, answers, ..Picture::default() };
        let plan = plan(&self.goal(), &self.memory, &seen);
        (self.memory, self.verdict) = (plan.memory, plan.verdict);
        self.check_verdict();

        for step in plan.steps {
            if !dies || self.world.rng.bool() {
                self.check_step(&step);
                self.take(step);
            }
        }
        for _ in 0..2 {
            self.write();
            self.world.run(SECOND / 2);
            self.tend_pods();
        }
        self.check_data();
        self.check_original();
    }

    fn write(&mut self) {
        let slot = self.world.rng.u16(..64) * STRIDE;
        // A server that is shutting down holds writes until its replicas have caught up.
        let held = |(id, pod): (&MemberId, &Pod)| {
            pod.is_terminating() && self.world.machines[machine(*id)].serves(slot)
        };
        if !self.pods.iter().any(held) {
            self.world.write(slot);
        }
    }

    fn converge(&mut self) {
        for _ in 0..PASSES_TO_CONVERGE {
            self.pass(false);
            if self.verdict.findings.is_empty() {
                return;
            }
        }
        self.require(false, format_args!("never Ready"));
    }

    fn require(&self, holds: bool, failure: std::fmt::Arguments) {
        assert!(
            holds,
            "seed {}: {failure}\nspec: {}\n{:#?}\n{}",
            self.world.seed,
            self.spec,
            self.verdict.findings,
            self.world.views()
        );
    }
}
