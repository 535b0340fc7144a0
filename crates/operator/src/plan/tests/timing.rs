//! How long a plan takes.

use std::time::Instant;

use super::*;
use crate::observe::Link;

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
