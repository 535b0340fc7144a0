//! Random spec edits, faults and operator deaths. The model checks the rules at every step, and once the faults stop
//! the cluster must reach its spec with every key. `PLANNER_SEEDS=first..last` runs other histories.

use std::time::Instant;

use super::world::BAD_IMAGE;
use super::*;
use crate::member::{Disk, Process};
use crate::observe::Link;

#[test]
fn random_histories_keep_the_rules_and_converge() {
    let seeds = std::env::var("PLANNER_SEEDS").unwrap_or("0..60".into());
    let (first, last) = seeds.split_once("..").expect("first..last");
    for seed in first.parse().unwrap()..last.parse().unwrap() {
        let replay = format!("replay with PLANNER_SEEDS={seed}..{}", seed + 1);
        std::panic::catch_unwind(|| play(seed)).expect(&replay);
    }
}

fn play(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut spec = shape(random.u16(1..5), random.u16(0..3));
    spec["storage"] = json!({"enabled": random.u8(..4) > 0});
    let mut world = World::settled(spec);
    (world.random, world.promptness) = (random.fork().into(), 0.6);
    for second in 0..150 {
        match random.u8(..40) {
            0 => _ = world.edit("shards", random.u16(1..6)),
            1 => _ = world.edit("replicasPerShard", random.u16(0..3)),
            2 => _ = world.edit("image", random.choice(["a", "b", BAD_IMAGE]).unwrap()),
            3 => {
                _ = world.edit(
                    "config",
                    if random.bool() { json!({"hz": random.u8(1..4)}) } else { json!({}) },
                )
            }
            4..8 => fault(&mut world, &mut random),
            _ => {}
        }
        let dies = random.u8(..10) == 0;
        for step in world.plan().steps.into_iter().filter(|_| !dies || random.bool()) {
            if !step.is_routine() {
                println!("{seed} at {second}: {step:?} for {}", world.spec);
            }
            world.take(step);
        }
        world.tick();
    }
    for member in world
        .members
        .values_mut()
        .filter(|member| matches!(member.process, Process::Stranded { .. }))
    {
        member.process = Process::Stopping;
    }
    world.unheard.clear();
    world.edit("image", "a").settle();
}

/// Any fault but one that takes the last good copy of a key.
fn fault(world: &mut World, random: &mut fastrand::Rng) {
    let Some(member) = random.choice(world.running()) else { return };
    let node = &world.nodes[&member];
    let has_twin = node.link == Link::Up
        && node.me().follows.and_then(|it| world.running_as(it)).is_some()
        || world.synced_replica_of(member).is_some();
    let shard_is_durable =
        world.members.iter().all(|(id, it)| id.shard != member.shard || it.disk == Disk::Present);
    let kind = random.u8(..6);
    println!("fault {kind} at {member}");
    match kind {
        0 if has_twin => world.lose_disk(member),
        1 if has_twin || shard_is_durable => world.end_process(member),
        2 if shard_is_durable => world.member(member).process = Process::Starting,
        3 if has_twin || shard_is_durable => {
            world.member(member).process = Process::Stranded { fenced: false }
        }
        4 => _ = world.unheard.insert(member),
        _ => world.unheard.clear(),
    }
}

/// `cargo test --release -p redoubt-operator planning_time -- --ignored --nocapture`
#[test]
#[ignore = "a measurement"]
fn planning_time() {
    for shards in [10, 500] {
        let mut world = World::new(shape(shards, 1));
        world.run(2);
        for shard in 0..shards {
            let primary = world.node(MemberId { shard, index: 0 }).id;
            let replica = world.node(MemberId { shard, index: 1 });
            (replica.me_mut().follows, replica.link) = (Some(primary), Link::Up);
        }
        let view: std::collections::BTreeMap<_, _> =
            world.nodes.values().map(|node| (node.id, node.me().clone())).collect();
        world.nodes.values_mut().for_each(|node| node.view = view.clone());
        world.plan().steps.into_iter().for_each(|step| world.take(step));

        let (goal, seen, started) = (world.goal(), world.picture(), Instant::now());
        let plan = crate::plan::plan(&goal, &world.memory, &seen);
        println!("{shards} shards: {:.2?}", started.elapsed());
        assert_eq!(plan.verdict.findings, []);
    }
}
