//! Sentinels under crashes, partitions and failing disks.

use redoubt_sentinel::{CrashPoints, Sentinel};
use redoubt_sim::sentinels::{DOWN_AFTER_MS, FAILOVER_TIMEOUT_MS, GROUP, World};

fn first_sentinel(world: &mut World) -> &mut Sentinel {
    world.hosts[world.sentinels.start].sentinel.as_mut().unwrap()
}

fn await_new_primary(world: &mut World, limit: i64) -> usize {
    world.run_until("a replica took over", limit, |world| {
        world.settled_primary().is_some_and(|host| host != 0)
    });
    world.settled_primary().unwrap()
}

fn words(line: &str) -> Vec<String> {
    line.split(' ').map(String::from).collect()
}

/// Set `SEEDS` for a longer search.
#[test]
fn all_agree_on_one_primary_once_the_faults_stop() {
    let (seeds, mut elections) =
        (std::env::var("SEEDS").map_or(12, |count| count.parse().unwrap()), 0);
    for seed in 0..seeds {
        let mut world = World::new(seed, 3, 3 + seed as usize % 3);
        for _ in 0..25 {
            let host = world.random.usize(..world.hosts.len());
            match world.random.u8(..8) {
                0 => world.crash(host),
                1 => world.crash(world.settled_primary().unwrap_or(host)),
                2 => world.start(host),
                3 => world.hosts.iter_mut().for_each(|host| host.side = world.random.u8(..2)),
                4 => world.hosts[host].side = 2,
                5 => world.hosts[host].disk_fails = true,
                _ => world.heal(),
            }
            let span = world.random.i64(100..3 * DOWN_AFTER_MS);
            world.run_for(span);
        }
        world.heal();
        world.run_until("all agreed", 120_000, |world| world.settled_primary().is_some());
        elections += world.leaders.len();
    }
    assert!(elections as u64 >= seeds / 2, "only {elections} elections were tested");
}

#[test]
fn a_dead_primary_is_replaced_soon_and_returns_as_a_replica() {
    for seed in 0..20 {
        let mut world = World::new(seed, 3, 3);
        world.crash(0);
        let primary = await_new_primary(&mut world, DOWN_AFTER_MS + 5000);
        world.start(0);
        world.run_until("it followed", 20_000, |world| world.settled_primary() == Some(primary));
    }
}

#[test]
fn the_replica_with_the_most_data_takes_over_unless_its_priority_forbids() {
    for (priority, expected) in [(100, 2), (0, 1), (101, 1)] {
        let mut world = World::new(1, 3, 3);
        (world.hosts[1].side, world.hosts[2].server.priority) = (1, priority);
        world.run_for(500);
        world.crash(0);
        world.hosts[1].side = 0;
        assert_eq!(await_new_primary(&mut world, 20_000), expected);
    }
}

#[test]
fn a_replica_that_has_never_synced_does_not_stand() {
    let mut world = World::new(1, 2, 3);
    world.crash(0);
    world.crash(1);
    world.hosts[1].server.offset = 0;
    world.start(1);
    world.run_for(30_000);
    assert!(
        world.events.iter().any(|(.., text)| text.starts_with("-failover-abort-no-good-slave"))
    );
    assert_eq!(world.hosts[1].server.follows, Some(0));
}

#[test]
fn a_minority_fails_nothing_over_whatever_its_quorum() {
    let mut world = World::new(1, 2, 3);
    first_sentinel(&mut world).set(GROUP, &words("quorum 1"), |_| false).unwrap();
    (world.hosts[1].side, world.hosts[2].side) = (1, 1);
    world.run_for(40_000);
    assert!(world.events.iter().any(|(.., text)| text.starts_with("+try-failover")));
    assert_eq!((world.leaders.len(), world.hosts[1].server.follows), (0, Some(0)));
}

#[test]
fn sentinels_that_cannot_store_their_votes_elect_no_one() {
    let mut world = World::new(1, 2, 3);
    (world.hosts[3].disk_fails, world.hosts[4].disk_fails) = (true, true);
    world.crash(0);
    world.run_for(20_000);
    assert!(world.leaders.is_empty());
    world.hosts[3].disk_fails = false;
    await_new_primary(&mut world, 4 * FAILOVER_TIMEOUT_MS);
}

#[test]
fn a_manual_failover_never_has_two_writers_even_if_its_leader_dies() {
    for after_promotion in [false, true] {
        let mut world = World::new(1, 3, 3);
        first_sentinel(&mut world)
            .set_crash_points(CrashPoints { after_promotion, after_election: false });
        first_sentinel(&mut world).fail_over(GROUP, false, None).unwrap();
        world.run_until("a replica took over", 60_000, |world| {
            assert!(world.hosts[..3].iter().filter(|host| host.server.takes_writes()).count() <= 1);
            world.settled_primary().is_some_and(|host| host != 0)
        });
        assert_eq!(world.hosts[3].is_up, !after_promotion);
    }
}

#[test]
fn a_name_that_never_resolves_delays_nothing_else() {
    let mut world = World::new(1, 2, 1);
    let sentinel = first_sentinel(&mut world);
    let mut settings = sentinel.settings().clone();
    settings.resolves_names = true;
    sentinel.configure(settings);
    sentinel.monitor(&words("other slow.invalid 6379 1").try_into().unwrap()).unwrap();
    world.crash(0);
    world.run_until("the replica took over", DOWN_AFTER_MS + 3000, |world| {
        world.hosts[1].server.takes_writes()
    });
}

#[test]
fn after_a_jump_of_the_clock_a_sentinel_only_watches_for_a_while() {
    for jump in [10_000, -10_000] {
        let mut world = World::new(1, 2, 1);
        world.now += jump;
        world.crash(0);
        world.run_for(29_000);
        assert!(world.leaders.is_empty());
        // The replica has by then been without its primary for longer than is allowed for.
        world.run_until("TILT ended", 2000, |world| {
            world.events.iter().any(|(.., text)| text.starts_with("+odown"))
        });
    }
}
