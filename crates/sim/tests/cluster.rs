use redoubt_cluster::{Cluster, FailoverMode, Health, Outcome, SlotSet};
use redoubt_sim::{Faults, World, run_chaos};

const TIMEOUT: u64 = 5000;

/// Three shards, with a replicated write in every 500th slot. Machine 3 replicates machine 0.
fn formed(seed: u64, machines: usize) -> World {
    formed_with(seed, machines, |_| ())
}

fn formed_with(seed: u64, machines: usize, prepare: impl FnOnce(&mut World)) -> World {
    let mut world = World::new(seed, machines, TIMEOUT);
    prepare(&mut world);
    world.form(3);
    for slot in (0..16384).step_by(500) {
        assert!(world.write(slot));
    }
    world.run(20);
    world
}

fn takes_over(world: &mut World, machine: usize, limit_ms: u64) -> u64 {
    world.wait("takeover", limit_ms, |world| world.machines[machine].serves(0))
}

fn assert_whole(world: &mut World) {
    world.settle(60_000);
    assert_eq!(world.lost_writes(), [].into(), "seed {}", world.seed);
    assert_eq!(world.stray_keys(), 0, "seed {}", world.seed);
}

#[test]
fn planned_changes_lose_no_write() {
    (0..6).for_each(|seed| run_chaos(seed, Faults::Planned));
}

#[test]
fn the_cluster_converges_with_its_data_after_any_faults() {
    (0..12).for_each(|seed| run_chaos(seed, Faults::All));
}

#[test]
fn six_nodes_form_without_waiting_for_gossip() {
    for seed in 0..10 {
        let mut world = World::new(seed, 6, 15_000);
        let began = world.now;
        world.form(3);
        assert!(world.now - began < 100, "seed {seed} took {} ms", world.now - began);
    }
}

#[test]
fn a_replica_keeps_its_reads_when_only_the_others_tell_it_of_the_crash() {
    let mut world = formed(0, 6);
    let primary = world.id(0);
    world.cut(0, 3);
    world.cut(3, 0);
    world.kill(0);
    world.wait("verdict", 50, |world| world.cluster(3).node(primary).unwrap().has_failed());
    assert!(world.cluster(3).has_just_lost_primary());
}

#[test]
fn a_crash_is_failed_over_without_the_time_out() {
    for seed in 0..6 {
        let mut world = formed(seed, 6);
        world.kill(0);
        takes_over(&mut world, 3, 50);
        world.start(0);
        assert_whole(&mut world);
        assert_eq!(world.cluster(0).myself().primary(), Some(world.id(3)));
    }
}

#[test]
fn silence_takes_the_time_out_and_the_woken_primary_takes_no_write() {
    let mut world = formed(1, 6);
    world.machines[0].stopped = true;
    assert!(takes_over(&mut world, 3, TIMEOUT + 1000) > TIMEOUT);
    world.machines[0].stopped = false;
    for _ in 0..50 {
        world.write(0);
        world.run(1);
    }
    assert_whole(&mut world);
}

#[test]
fn a_brief_pause_causes_no_failover() {
    let mut world = formed(2, 6);
    world.machines[0].stopped = true;
    world.run(TIMEOUT - 1000);
    world.machines[0].stopped = false;
    world.run(2 * TIMEOUT);
    assert!(world.machines[0].serves(0));
}

#[test]
fn a_primary_in_the_minority_stops_serving() {
    let mut world = formed(3, 6);
    world.isolate(&[0]);
    world.wait("refusal", TIMEOUT + 1000, |world| world.cluster(0).health() == Health::Minority);
}

#[test]
fn the_replica_with_the_most_data_wins() {
    for seed in 0..4 {
        let mut world = formed(seed, 9);
        let (behind, ahead) = if seed % 2 == 0 { (3, 6) } else { (6, 3) };
        world.cut(0, behind);
        world.write(0);
        world.run(10);
        world.kill(0);
        world.heal();
        takes_over(&mut world, ahead, 100);
        assert_whole(&mut world);
    }
}

#[test]
fn a_replica_that_never_synced_does_not_stand() {
    let mut world = formed(4, 6);
    world.kill_and_wipe(3);
    world.kill(0);
    world.start(3);
    world.run(4 * TIMEOUT);
    assert!(!world.cluster(3).myself().is_primary());
    world.start(0);
    assert_whole(&mut world);
}

#[test]
fn two_shards_fail_over_at_once() {
    for seed in 0..4 {
        let mut world = World::new(seed, 10, TIMEOUT);
        world.form(5);
        world.kill(0);
        world.kill(1);
        world.settle(1000);
    }
}

#[test]
fn a_primary_that_restarts_empty_yields_to_its_replica() {
    for seed in 0..6 {
        let mut world = formed(seed, 6);
        world.kill_and_wipe(0);
        world.start(0);
        takes_over(&mut world, 3, 100);
        assert_whole(&mut world);
    }
}

#[test]
fn an_empty_primary_waits_for_a_replica_that_is_away() {
    let mut world = formed(5, 6);
    world.kill(3);
    world.kill_and_wipe(0);
    world.start(0);
    world.run(4 * TIMEOUT);
    assert_eq!(world.cluster(0).health(), Health::Recovering);
    world.start(3);
    assert_whole(&mut world);
}

#[test]
fn a_shard_that_has_lost_every_copy_serves_again() {
    let mut world = formed(6, 6);
    world.kill_and_wipe(3);
    world.kill_and_wipe(0);
    world.start(0);
    world.start(3);
    takes_over(&mut world, 0, 1000);
}

#[test]
fn a_primary_hands_over_when_asked_and_loses_nothing() {
    let mut world = formed(7, 6);
    assert!(world.cluster(0).can_hand_over());
    world.call(0, Cluster::hand_over);
    world.wait("hand-over", 100, |world| {
        world.write(0);
        !world.cluster(0).can_hand_over()
    });
    assert_whole(&mut world);
    assert!(world.machines[3].serves(0));
}

#[test]
fn force_needs_a_majority_and_takeover_does_not() {
    let mut world = formed(8, 6);
    (0..3).for_each(|i| world.machines[i].stopped = true);
    world.call(3, |cluster| cluster.failover(FailoverMode::Force)).unwrap();
    world.run(6000);
    assert!(!world.cluster(3).myself().is_primary());
    for i in 3..6 {
        world.call(i, |cluster| cluster.failover(FailoverMode::Takeover)).unwrap();
    }
    takes_over(&mut world, 3, 1000);
    (0..3).for_each(|i| world.machines[i].stopped = false);
    assert_whole(&mut world);
    world.machines[3].stopped = true;
    world.call(0, |cluster| cluster.failover(FailoverMode::Force)).unwrap();
    takes_over(&mut world, 0, 100);
}

#[test]
fn forgetting_spreads_outlasts_an_absence_and_is_undone_by_meet() {
    let mut world = formed(9, 6);
    let gone = world.id(5);
    world.kill(4);
    world.call(0, |cluster| cluster.forget(gone)).unwrap();
    world.run(70_000);
    for i in 0..4 {
        world.kill(i);
    }
    (0..5).for_each(|i| world.start(i));
    world.run(5000);
    assert!((0..5).all(|i| world.cluster(i).node(gone).is_none()));
    world.meet(5, 1);
    assert_whole(&mut world);
}

#[test]
fn nodes_find_each_other_by_name_when_every_address_changes() {
    let mut world = formed_with(10, 6, |world| {
        for (i, machine) in world.machines.iter_mut().enumerate() {
            machine.settings.hostname = format!("node-{i}");
        }
    });
    (0..6).for_each(|i| world.kill(i));
    // Each takes its neighbour's old address, but for one that gets a new one.
    (0..6).for_each(|i| world.machines[i].ip = format!("10.0.0.{}", i + 1));
    (0..6).for_each(|i| world.start(i));
    assert_whole(&mut world);
    for (viewer, i) in [(0, 0), (0, 5), (3, 1)] {
        assert_eq!(
            world.cluster(viewer).node(world.id(i)).unwrap().address.host,
            world.machines[i].ip
        );
    }
}

#[test]
fn a_node_without_the_secret_is_never_admitted() {
    let mut world = World::new(11, 4, TIMEOUT);
    for (i, secret) in ["ours", "ours", "theirs", ""].into_iter().enumerate() {
        world.machines[i].settings.secret = secret.into();
        world.start(i);
    }
    for (from, to) in [(0, 1), (0, 2), (2, 0), (0, 3), (3, 0)] {
        world.meet(from, to);
    }
    world.run(2 * TIMEOUT);
    assert_eq!([0, 1, 2, 3].map(|i| world.cluster(i).nodes().count()), [2, 2, 1, 1]);
}

#[test]
fn a_spare_replica_moves_to_a_shard_that_has_lost_its_own() {
    let mut world = formed_with(12, 7, |world| {
        world
            .machines
            .iter_mut()
            .for_each(|machine| machine.settings.allow_replica_migration = true);
    });
    world.kill(4);
    let orphan = Some(world.id(1));
    let adopters = |world: &World| {
        [3, 6].iter().filter(|&&i| world.cluster(i).myself().primary() == orphan).count()
    };
    world.run(10_000);
    assert_eq!(adopters(&world), 1);
}

fn start_migration(world: &mut World) {
    let moves = [(SlotSet::range(0, 4000), world.id(1))];
    world.call(0, |cluster| cluster.migrate_slots(&moves)).unwrap();
}

#[test]
fn slots_move_under_writes() {
    let mut world = formed(13, 6);
    start_migration(&mut world);
    world.wait("hand-over", 200, |world| {
        world.write(0);
        world.machines[1].serves(0)
    });
    assert_whole(&mut world);
    assert_eq!(world.cluster(0).migrations()[0].outcome, Some(Outcome::Success));
}

#[test]
fn whoever_dies_at_whatever_step_of_a_migration_the_slots_stay_whole() {
    for after_ms in (0..40).step_by(2) {
        for (victim, restarts) in [(0, false), (0, true), (1, false), (1, true)] {
            let mut world = formed(after_ms, 6);
            start_migration(&mut world);
            world.run(after_ms);
            world.kill(victim);
            if restarts {
                world.start(victim);
            }
            world.run(100);
            assert_whole(&mut world);
        }
    }
}

#[test]
fn a_large_cluster_does_not_ping_all_at_once() {
    const NODES: usize = 60;
    let mut world = World::new(1, NODES, 15_000);
    world.batches_packets = true;
    world.form(NODES / 2);
    world.run(1000);
    let sent = |world: &World| -> u64 {
        (0..NODES).flat_map(|i| world.cluster(i).sent().messages.values()).sum()
    };
    for _ in 0..100 {
        let before = sent(&world);
        world.run(100);
        let burst = sent(&world) - before;
        assert!(burst < (NODES * NODES / 2) as u64, "{burst} messages in 100 ms");
    }
}
