use super::world::BAD_IMAGE;
use super::*;
use crate::member::{Disk, Place, Process};
use crate::observe::Link;

fn moved(steps: &[Step]) -> usize {
    steps
        .iter()
        .map(|step| if let Step::Migrate { slots, .. } = step { slots.len() } else { 0 })
        .sum()
}

fn place(world: &mut World, members: &[(&str, &str, &str)]) {
    for (member, zone, node) in members {
        world.member(id(member)).place =
            Some(Place { zone: zone.to_string(), node: node.to_string(), cordoned: false });
    }
}

#[test]
fn scaling_moves_the_fewest_slots() {
    let mut world = healthy(3, 1);
    assert_eq!(moved(&world.edit("shards", 4).settle()), 4096);
    assert_eq!(moved(&world.edit("shards", 3).settle()), 4096);
}

#[test]
fn slots_go_to_a_new_shard_only_once_it_has_its_replica() {
    let mut world = healthy(1, 1);
    world.edit("shards", 2).run(1);
    world.member(id("1-1")).process = Process::Failing("no room".into());
    assert_eq!(moved(&world.run(20)), 0);
}

#[test]
fn six_shards_become_three_and_are_removed_only_when_empty() {
    let mut world = healthy(6, 1);
    let steps = world.edit("shards", 3).settle();
    for (shard, replica, primary) in [(3, "3-1", "3-0"), (4, "4-1", "4-0"), (5, "5-1", "5-0")] {
        let own: Vec<_> =
            steps.iter().filter(|step| step.member().shard == shard).cloned().collect();
        assert!(own.ends_with(&[remove(replica), remove(primary)]), "{own:?}");
    }
}

#[test]
fn a_scale_in_can_be_reversed_halfway() {
    let mut world = healthy(4, 1);
    assert!(moved(&world.edit("shards", 2).run(2)) > 0);
    let steps = world.edit("shards", 4).settle();
    assert!(steps.iter().all(|step| matches!(step, Step::Migrate { .. })), "{steps:?}");
}

#[test]
fn a_scale_in_whose_data_would_not_fit_is_refused() {
    let mut world = healthy(4, 0);
    world.nodes.values_mut().for_each(|node| node.capacity_bytes = Some(30 << 20));
    assert_eq!(world.edit("shards", 2).run(10), []);
    assert_eq!(reasons(&mut world)[0], Reason::DataWouldNotFit);
    world.edit("shards", 3).settle();
}

#[test]
fn a_surplus_primary_hands_over_before_it_is_removed() {
    let mut world = healthy(1, 2);
    world.promote(id("0-2"));
    world.settle();
    assert_eq!(world.edit("replicasPerShard", 1).settle(), [switchover("0-0"), remove("0-2")]);
}

#[test]
fn a_surplus_replica_stays_while_it_is_the_only_one_in_sync() {
    let mut world = healthy(1, 2);
    world.node(id("0-1")).link = Link::NeverUp;
    assert_eq!(world.edit("replicasPerShard", 1).steps(), []);
}

#[test]
fn a_roll_takes_replicas_first_and_the_primary_after_a_switchover() {
    let steps = healthy(1, 2).edit("image", "new").settle();
    let expected = [
        stop("0-1"),
        create("0-1"),
        stop("0-2"),
        create("0-2"),
        switchover("0-1"),
        stop("0-0"),
        create("0-0"),
    ];
    assert_eq!(steps, expected);
}

#[test]
fn a_primary_that_has_handed_over_stays_to_redirect_its_clients() {
    let mut world = healthy(1, 1);
    world.edit("image", "new");
    assert!((0..20).any(|_| world.run(1) == [switchover("0-1")]));
    assert_eq!(world.run(3), []);
    assert_eq!(world.run(1), [stop("0-0")]);
}

#[test]
fn a_roll_waits_for_the_restarted_replica_to_sync() {
    let mut world = healthy(1, 1);
    assert_eq!(world.edit("image", "new").run(2), [stop("0-1"), create("0-1")]);
    world.node(id("0-1")).link = Link::NeverUp;
    assert_eq!(world.wait(600).steps(), []);
}

#[test]
fn a_temporary_replica_carries_the_only_member_through_a_roll() {
    let mut world =
        World::settled(json!({"shards": 1, "replicasPerShard": 0, "storage": {"enabled": false}}));
    let mut steps = world.edit("image", "new").settle();
    steps.retain(|step| !matches!(step, Step::Replicate { .. }));
    assert_eq!(
        steps,
        [
            create("0-1"),
            switchover("0-1"),
            stop("0-0"),
            create("0-0"),
            switchover("0-0"),
            remove("0-1")
        ]
    );
}

#[test]
fn a_bad_image_stops_at_its_first_pod_and_reverting_heals_it() {
    let mut world = healthy(3, 1);
    world.promptness = 0.3;
    assert_eq!(world.edit("image", BAD_IMAGE).run(600), [stop("0-1"), create("0-1")]);
    assert_eq!(reasons(&mut world)[0], Reason::MemberFailing);

    world.end_process(id("1-1"));
    assert_eq!(world.run(30), [Step::Create { member: id("1-1"), from: Source::Proven }]);
    assert_eq!(world.edit("image", Value::Null).settle(), [stop("0-1"), create("0-1")]);
}

#[test]
fn config_is_applied_live_unless_it_needs_a_restart() {
    let mut world = healthy(1, 1);
    let steps = world.edit("config", json!({"hz": 20})).settle();
    assert!(matches!(steps[..], [Step::Configure { .. }, Step::Configure { .. }]), "{steps:?}");
    assert_eq!(world.edit("config", json!({})).settle()[0], stop("0-1"));

    world.memory.restart_only.insert("databases".into());
    assert_eq!(world.edit("config", json!({"databases": 1})).settle()[0], stop("0-0"));
}

#[test]
fn a_member_whose_claim_is_deleted_is_rolled_onto_a_new_one() {
    let mut world = healthy(1, 1);
    world.member(id("0-0")).disk = Disk::Deleting;
    assert_eq!(world.settle()[..3], [switchover("0-1"), stop("0-0"), create("0-0")]);
}

#[test]
fn a_primary_leaves_a_cordoned_node() {
    let mut world = healthy(1, 2);
    place(&mut world, &[("0-0", "", "a"), ("0-1", "", "a"), ("0-2", "", "b")]);
    for member in ["0-0", "0-1"] {
        world.member(id(member)).place.as_mut().unwrap().cordoned = true;
    }
    assert_eq!(world.run(20), [switchover("0-2")]);
}

#[test]
fn primaries_spread_over_zones_before_nodes() {
    let mut world = healthy(2, 1);
    place(
        &mut world,
        &[("0-0", "x", "a"), ("0-1", "y", "c"), ("1-0", "x", "a"), ("1-1", "x", "b")],
    );
    assert_eq!(world.run(20), [switchover("0-1")]);
}

#[test]
fn no_member_leaves_while_another_shard_sends_clients_looking_for_routes() {
    let mut world = healthy(2, 2);
    world.promote(id("0-2"));
    world.settle();
    assert_eq!(world.edit("replicasPerShard", 1).run(2), [switchover("0-0")]);
    assert!(world.settle().contains(&remove("1-2")));
}
