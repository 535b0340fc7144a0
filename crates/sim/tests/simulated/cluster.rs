//! Scripted failures of a cluster.

use redoubt_cluster::{Health, Outcome};
use redoubt_sim::client::{ask, order};
use redoubt_sim::host::time::{now_ms, sleep, sleep_micros};
use redoubt_sim::host::{self, Machine};
use redoubt_sim::scenarios::shards::Shards;
use redoubt_sim::workload::tag_for;

use crate::play;

const TIMEOUT: u64 = 5000;

/// Three shards, with a replicated write in every 2,000th slot. Machine 3 replicates machine 0.
fn with_cluster(seed: u64, count: usize, scenario: impl FnOnce(&mut Shards, &[Machine]) + 'static) {
    play(seed, move || {
        let mut shards = Shards::new(count, TIMEOUT, "");
        form(&mut shards);
        let machines = shards.machines.clone();
        scenario(&mut shards, &machines);
    });
}

fn form(shards: &mut Shards) {
    shards.form(3);
    assert!((0..16384).step_by(2000).all(|slot| shards.write(slot)));
    shards.settle(1000);
}

fn takes_over(shards: &Shards, index: usize, limit_ms: u64) -> u64 {
    shards.wait("takeover", limit_ms, || shards.serves(index, 0))
}

fn is_primary(shards: &Shards, index: usize) -> bool {
    shards.look(index, |cluster| cluster.myself().is_primary())
}

/// It keeps `nodes.conf`, as a cache's container does.
fn lose_data(machine: Machine) {
    machine.kill();
    let files = machine.files().into_iter();
    files
        .filter(|path| path.parent().unwrap().ends_with("appendonlydir"))
        .for_each(|it| machine.remove_file(&it));
}

fn assert_whole(shards: &Shards) {
    shards.settle(60_000);
    assert_eq!(shards.lost_writes(), [""; 0]);
    assert_eq!(shards.stray_keys(), 0);
}

#[test]
fn six_nodes_form_without_waiting_for_gossip() {
    for seed in 0..5 {
        play(seed, || {
            Shards::new(6, 15_000, "").form(3);
            assert!(now_ms() < 1500, "it took {} ms", now_ms());
        });
    }
}

#[test]
fn a_replica_keeps_its_reads_when_only_the_others_tell_it_of_the_crash() {
    with_cluster(0, 6, |shards, machines| {
        let primary = shards.id(0);
        machines[0].sever([machines[3]]);
        machines[0].kill();
        shards.wait("verdict", 200, || {
            let look = |it: &redoubt_cluster::Cluster| {
                (
                    it.node(primary).unwrap().has_failed(),
                    it.has_just_lost_primary(),
                    it.myself().is_primary(),
                )
            };
            let (has_failed, keeps_reads, is_promoted) = shards.look(3, look);
            assert!(!has_failed || keeps_reads || is_promoted);
            has_failed
        });
    });
}

#[test]
fn a_crash_is_failed_over_without_the_time_out() {
    for seed in 0..4 {
        with_cluster(seed, 6, |shards, machines| {
            machines[0].kill();
            takes_over(shards, 3, 300);
            machines[0].start();
            assert_whole(shards);
            assert_eq!(shards.look(0, |it| it.myself().primary()), Some(shards.id(3)));
        });
    }
}

#[test]
fn silence_takes_the_time_out_and_the_woken_primary_takes_no_write() {
    with_cluster(1, 6, |shards, machines| {
        let old = machines[0];
        old.pause();
        assert!(takes_over(shards, 3, TIMEOUT + 1500) > TIMEOUT);
        // It waits in the kernel, and is the first thing that the old primary reads.
        host::spawn(move || assert!(ask(old, &format!("SET {}late 1", tag_for(0))).is_err()));
        sleep(50);
        old.resume();
        sleep(2100);
        assert_whole(shards);
    });
}

#[test]
fn a_brief_pause_causes_no_failover() {
    with_cluster(2, 6, |shards, machines| {
        machines[0].pause();
        sleep(TIMEOUT - 1000);
        machines[0].resume();
        sleep(2 * TIMEOUT);
        assert!(shards.serves(0, 0));
    });
}

#[test]
fn a_primary_in_the_minority_stops_serving() {
    with_cluster(3, 6, |shards, machines| {
        machines[0].sever(machines.to_vec());
        shards.wait("refusal", TIMEOUT + 1000, || {
            shards.look(0, |it| it.health()) == Health::Minority
        });
    });
}

#[test]
fn the_replica_with_the_most_data_wins() {
    for (seed, behind, ahead) in [(0, 3, 6), (1, 6, 3)] {
        with_cluster(seed, 9, move |shards, machines| {
            machines[0].cut_from(machines[behind]);
            assert!(shards.write(0));
            sleep(30);
            machines[0].kill();
            takes_over(shards, ahead, 1000);
            machines[0].reconnect();
            assert_whole(shards);
        });
    }
}

#[test]
fn a_restarted_replica_gives_a_primary_with_later_writes_time_to_start() {
    for (seed, comes_back) in [(0, true), (1, false)] {
        play(seed, move || {
            let mut shards = Shards::new(6, TIMEOUT, "cluster-replica-validity-factor 0\n");
            form(&mut shards);
            let machines = shards.machines.clone();
            for index in [3, 0, 1, 2] {
                machines[index].terminate();
                shards.wait("exit", 20_000, || !machines[index].is_running());
                assert!(index != 3 || shards.write(0));
                sleep(200);
            }
            [4, 5].into_iter().for_each(|index| machines[index].kill());
            machines[3].start();
            sleep(2 * TIMEOUT);
            [1, 2, 4, 5].into_iter().for_each(|index| machines[index].start());
            sleep(TIMEOUT / 2);
            if comes_back {
                machines[0].start();
                assert_whole(&shards);
            } else {
                takes_over(&shards, 3, 2 * TIMEOUT);
            }
        });
    }
}

#[test]
fn a_replica_that_never_synced_does_not_stand() {
    with_cluster(4, 6, |shards, machines| {
        lose_data(machines[3]);
        machines[0].kill();
        machines[3].start();
        sleep(4 * TIMEOUT);
        assert!(!is_primary(shards, 3));
        machines[0].start();
        assert_whole(shards);
    });
}

#[test]
fn two_shards_fail_over_at_once() {
    for seed in 0..2 {
        play(seed, || {
            let shards = Shards::new(10, TIMEOUT, "");
            shards.form(5);
            shards.machines[..2].iter().for_each(|machine| machine.kill());
            shards.settle(2000);
        });
    }
}

#[test]
fn a_primary_that_restarts_empty_yields_to_its_replica() {
    for seed in 0..4 {
        with_cluster(seed, 6, |shards, machines| {
            lose_data(machines[0]);
            machines[0].start();
            takes_over(shards, 3, 500);
            assert_whole(shards);
        });
    }
}

#[test]
fn an_empty_primary_waits_for_a_replica_that_is_away() {
    with_cluster(5, 6, |shards, machines| {
        machines[3].kill();
        lose_data(machines[0]);
        machines[0].start();
        sleep(4 * TIMEOUT);
        assert_eq!(shards.look(0, |it| it.health()), Health::Recovering);
        machines[3].start();
        assert_whole(shards);
    });
}

#[test]
fn a_shard_that_has_lost_every_copy_serves_again() {
    with_cluster(6, 6, |shards, machines| {
        [3, 0].into_iter().for_each(|index| lose_data(machines[index]));
        [0, 3].into_iter().for_each(|index| machines[index].start());
        takes_over(shards, 0, 3000);
    });
}

#[test]
fn a_primary_that_is_told_to_stop_hands_over_and_loses_nothing() {
    with_cluster(7, 6, |shards, machines| {
        machines[0].terminate();
        while machines[0].is_running() {
            shards.write(0);
            sleep_micros(100);
        }
        assert!(shards.serves(3, 0));
        assert_whole(shards);
    });
}

#[test]
fn force_needs_a_majority_and_takeover_does_not() {
    with_cluster(8, 6, |shards, machines| {
        machines[..3].iter().for_each(|machine| machine.pause());
        order(machines[3], "CLUSTER FAILOVER FORCE");
        sleep(6000);
        assert!(!is_primary(shards, 3));
        machines[3..].iter().for_each(|machine| _ = order(*machine, "CLUSTER FAILOVER TAKEOVER"));
        takes_over(shards, 3, 6000);
        machines[..3].iter().for_each(|machine| machine.resume());
        assert_whole(shards);
        machines[3].pause();
        order(machines[0], "CLUSTER FAILOVER FORCE");
        takes_over(shards, 0, 300);
    });
}

#[test]
fn forgetting_spreads_outlasts_an_absence_and_is_undone_by_meet() {
    with_cluster(9, 6, |shards, machines| {
        let gone = shards.id(5);
        machines[4].kill();
        order(machines[0], &format!("CLUSTER FORGET {gone}"));
        sleep(70_000);
        machines[..4].iter().for_each(|machine| machine.kill());
        shards.start_all();
        sleep(5000);
        assert!((0..5).all(|index| shards.look(index, |it| it.node(gone).is_none())));
        shards.meet(5, 1);
        assert_whole(shards);
    });
}

#[test]
fn nodes_find_each_other_by_name_when_every_address_changes() {
    play(10, || {
        let mut shards = Shards::new(6, TIMEOUT, "");
        let machines = shards.machines.clone();
        machines
            .iter()
            .for_each(|it| it.add_directive(&format!("cluster-announce-hostname {}", it.name())));
        form(&mut shards);
        // Each takes its neighbour's old address, but for one that gets a new one.
        let ips = Vec::from_iter(
            machines[1..].iter().map(|it| it.ip()).chain(["10.9.9.9".parse().unwrap()]),
        );
        machines.iter().for_each(|machine| machine.kill());
        machines.iter().zip(ips).for_each(|(machine, ip)| machine.move_to(ip));
        shards.start_all();
        assert_whole(&shards);
        for (viewer, index) in [(0, 0), (0, 5), (3, 1)] {
            let id = shards.id(index);
            let host = shards.look(viewer, |it| it.node(id).unwrap().address.host.clone());
            assert_eq!(host, machines[index].ip().to_string());
        }
    });
}

#[test]
fn a_node_without_the_secret_is_never_admitted() {
    play(11, || {
        let shards = Shards::new(4, TIMEOUT, "");
        for (machine, secret) in shards.machines.iter().zip(["ours", "ours", "theirs"]) {
            machine.add_directive(&format!("cluster-secret {secret}"));
        }
        shards.start_all();
        for (from, to) in [(0, 1), (0, 2), (2, 0), (0, 3), (3, 0)] {
            shards.meet(from, to);
        }
        sleep(2 * TIMEOUT);
        assert_eq!(
            [0, 1, 2, 3].map(|index| shards.look(index, |it| it.nodes().count())),
            [2, 2, 1, 1]
        );
    });
}

#[test]
fn a_spare_replica_moves_to_a_shard_that_has_lost_its_own() {
    play(12, || {
        let mut shards = Shards::new(7, TIMEOUT, "cluster-allow-replica-migration yes\n");
        form(&mut shards);
        shards.machines[4].kill();
        sleep(10_000);
        let orphan = Some(shards.id(1));
        let adopts = |index: &usize| shards.look(*index, |it| it.myself().primary()) == orphan;
        assert_eq!([3, 6].into_iter().filter(adopts).count(), 1);
    });
}

fn start_migration(shards: &Shards) {
    let (source, line) = (
        shards.machines[0],
        format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 4000 NODE {}", shards.id(1)),
    );
    host::spawn(move || _ = ask(source, &line));
}

#[test]
fn slots_move_under_writes() {
    with_cluster(13, 6, |shards, _| {
        start_migration(shards);
        let began = now_ms();
        while !shards.serves(1, 0) {
            assert!(now_ms() - began < 1000);
            shards.write(0);
            sleep_micros(100);
        }
        assert_whole(shards);
        assert_eq!(shards.look(0, |it| it.migrations()[0].outcome.clone()), Some(Outcome::Success));
    });
}

#[test]
fn whoever_dies_at_whatever_step_of_a_migration_the_slots_stay_whole() {
    for after_ms in (0..45).step_by(3) {
        for (victim, restarts) in [(0, false), (0, true), (1, false), (1, true)] {
            with_cluster(after_ms, 6, move |shards, machines| {
                start_migration(shards);
                sleep(after_ms);
                machines[victim].kill();
                if restarts {
                    machines[victim].start();
                }
                sleep(300);
                assert_whole(shards);
            });
        }
    }
}

#[test]
fn a_large_cluster_does_not_ping_all_at_once() {
    const NODES: usize = 40;
    play(1, || {
        let shards = Shards::new(NODES, 15_000, "appendonly no\n");
        shards.form(NODES / 2);
        sleep(2000);
        let sent = || -> u64 {
            (0..NODES)
                .map(|index| shards.look(index, |it| it.sent().messages.values().sum::<u64>()))
                .sum()
        };
        for _ in 0..100 {
            let before = sent();
            sleep(100);
            let burst = sent() - before;
            assert!(burst < (NODES * NODES / 2) as u64, "{burst} messages in 100 ms");
        }
    });
}
