//! Random changes and faults under writes, and what must hold after them.

use redoubt_cluster::{FailoverMode, Slot, SlotSet};

use crate::World;

const SHARDS: usize = 3;
const NODE_TIMEOUT_MS: u64 = 1000;
/// Clients use every 512th slot, and migrations move runs of 512.
pub(crate) const STRIDE: Slot = 512;
pub(crate) const USED_SLOTS: Slot = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Faults {
    /// Migrations, cancellations and switchovers over links that break. No write may be lost.
    Planned,
    /// Also crashes, stops and partitions. Writes made meanwhile may be lost, as replication is
    /// asynchronous, but none from before.
    All,
}

/// Panics, naming the seed, if the cluster fails to converge or loses what it must keep.
pub fn run_chaos(seed: u64, faults: Faults) {
    let mut world = World::new(seed, SHARDS * (2 + seed as usize % 2), NODE_TIMEOUT_MS);
    for machine in &mut world.machines {
        machine.settings.secret =
            if seed.is_multiple_of(3) { b"secret".to_vec() } else { Vec::new() };
    }
    world.form(SHARDS);
    for i in 0..4 * USED_SLOTS {
        assert!(
            world.write(i % USED_SLOTS * STRIDE),
            "seed {seed}: a settled cluster refused a write"
        );
    }
    world.run(200);
    let settled_writes = world.acknowledged.len() as u64;
    world.delay_ms = 1..=[2, 10, 40][world.rng.usize(..3)];
    world.duplication = [0.0, 0.02][world.rng.usize(..2)];

    for _ in 0..30 {
        let i = world.rng.usize(..world.machines.len());
        match world.rng.u8(..if faults == Faults::All { 12 } else { 5 }) {
            0..=2 => migrate(&mut world),
            3 => change(&mut world, i),
            4 => world.reset_links(i),
            _ => disturb(&mut world, i),
        }
        let longest = [10, 60, 300, 2500][world.rng.usize(..4)];
        for _ in 0..8 {
            let (slot, pause) =
                (world.rng.u16(..USED_SLOTS) * STRIDE, world.rng.u64(..=longest / 8));
            world.write(slot);
            world.run(pause);
        }
    }

    repair(&mut world);
    world.settle(60_000);
    // An election or a switchover may have been on its way.
    world.run(NODE_TIMEOUT_MS);
    world.settle(60_000);
    let mut lost = world.lost_writes();
    lost.retain(|(_, write)| faults == Faults::Planned || *write < settled_writes);
    assert!(lost.is_empty(), "seed {seed}: lost the writes {lost:?}\n{}", world.views());
}

pub(crate) fn migrate(world: &mut World) {
    let running = (0..world.machines.len()).filter(|&i| world.machines[i].running().is_some());
    let mut primaries: Vec<_> =
        running.filter(|&i| world.cluster(i).myself().is_primary()).collect();
    world.rng.shuffle(&mut primaries);
    let [source, target, ..] = primaries[..] else { return };
    let first = world.rng.u16(..USED_SLOTS) * STRIDE;
    // Each shard keeps a slot, so that there are always three voters.
    let mine = &world.cluster(source).myself().slots;
    let slots = SlotSet::range(first, first + 6 * STRIDE - 1)
        .within(mine)
        .without(&ANCHORS.into_iter().collect());
    if !slots.is_empty() {
        let moves = [(slots, world.id(target))];
        // A refusal is as good an outcome as any.
        _ = world.call(source, |cluster| cluster.migrate_slots(&moves));
    }
}

const ANCHORS: [Slot; SHARDS] = [1, 8001, 16001];

pub(crate) fn change(world: &mut World, i: usize) {
    if world.machines[i].running().is_some() {
        _ = world.call(i, |cluster| match cluster.myself().is_primary() {
            true => cluster.cancel_migrations(),
            false => cluster.failover(FailoverMode::Coordinated),
        });
    }
}

fn disturb(world: &mut World, i: usize) {
    let other = world.rng.usize(..world.machines.len());
    match world.rng.u8(..8) {
        0 => world.kill(i),
        1 => {
            world.kill(i);
            let down_ms = world.rng.u64(..30);
            world.run(down_ms);
            world.start(i);
        }
        2 => {
            tracing::info!("stopping machine {i}");
            world.machines[i].stopped = true;
        }
        3 => world.isolate(&[i, other]),
        4 => {
            tracing::info!("cutting {i} to {other}");
            world.cut(i, other);
        }
        _ => repair(world),
    }
}

pub(crate) fn repair(world: &mut World) {
    world.heal();
    for i in 0..world.machines.len() {
        world.machines[i].stopped = false;
        if world.machines[i].process.is_none() {
            world.start(i);
        }
    }
}
