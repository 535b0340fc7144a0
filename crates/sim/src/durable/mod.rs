//! `durability replicated` under every kind of fault: what clients see must be linearizable, and once the faults stop
//! the cluster must serve every acknowledged write.

mod clients;
mod member;

pub use clients::Clients;
pub use member::{Letter, Member};
use redoubt_cluster::{FailoverMode, NodeId};
use redoubt_replication::quorum::Flaw;

use crate::World;
use crate::chaos::{STRIDE, USED_SLOTS, change, migrate, repair};

const SHARDS: usize = 3;
const NODE_TIMEOUT_MS: u64 = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    Sound,
    Async,
    Flawed(Flaw),
}

/// Returns what clients should not have seen, or what was lost. It panics if a sound cluster does not recover.
pub fn run_durable(seed: u64, variant: Variant) -> Result<(), String> {
    let mut world = World::new(seed, SHARDS * [3, 2, 3, 4, 3][seed as usize % 5], NODE_TIMEOUT_MS);
    let flaw = if let Variant::Flawed(flaw) = variant { Some(flaw) } else { None };
    for machine in &mut world.machines {
        let is_wanted = variant != Variant::Async && seed.is_multiple_of(2);
        machine.member = Some(Box::new(Member::new(is_wanted, flaw, world.rng.u64(910..=1090))));
        (machine.settings.require_full_coverage, machine.settings.replica_validity_ms) =
            (false, None);
    }
    world.form(SHARDS);
    if variant != Variant::Async {
        set_wanted(&mut world, true);
        world.wait("the promise", 60_000, |world| is_whole(world));
    }
    world.delay_ms = 1..=[2, 10, 40][world.rng.usize(..3)];
    for _ in 0..20 {
        // Faults gather in one shard, where they can add up.
        let shard = if world.rng.u8(..4) == 0 { world.rng.usize(..SHARDS) } else { 0 };
        for _ in 0..world.rng.u8(1..=2) {
            disturb(&mut world, shard);
        }
        let longest = [20, 300, 1500, 3000][world.rng.usize(..4)];
        // Some failovers meet a shard that is only read, until a new primary is there.
        let quiet = world.rng.usize(..12) * usize::from(world.rng.bool());
        for step in 0..12 {
            let slot = world.rng.u16(..if shard == 0 { 4 } else { USED_SLOTS }) * STRIDE;
            let (writes, pause) = (world.rng.u8(..3) > 0, world.rng.u64(..=longest / 6));
            world.request(slot, writes && step >= quiet, quiet > 0);
            world.run(pause);
        }
    }
    repair(&mut world);
    if variant == Variant::Sound {
        world.wait("recovery", 120_000, |world| {
            mend_membership(world);
            is_whole(world) && world.is_settled()
        });
        world.run(2 * NODE_TIMEOUT_MS);
        world.wait("rest", 120_000, |world| is_whole(world) && world.is_settled());
    } else {
        world.run(10_000);
    }
    (0..USED_SLOTS).for_each(|slot| world.request(slot * STRIDE, false, false));
    world.run(200);
    world.clients.violation().map_or(Ok(()), Err)?;
    if variant == Variant::Sound {
        assert!(
            world.clients.answered() >= USED_SLOTS.into(),
            "seed {seed}: the last reads got no answer"
        );
        if let Some(write) = world.lost_writes().first() {
            return Err(format!("the write {write:?} was lost"));
        }
        set_wanted(&mut world, false);
        let is_off =
            |world: &mut World| members(world).all(|member| member.quorum.roster().is_none());
        world.wait("the end of the promise", 60_000, |world| is_off(world) && world.is_settled());
    }
    Ok(())
}

fn members(world: &World) -> impl Iterator<Item = &Member> {
    world.machines.iter().filter_map(|machine| machine.member.as_deref())
}

fn set_wanted(world: &mut World, is_wanted: bool) {
    world
        .machines
        .iter_mut()
        .flat_map(|machine| &mut machine.member)
        .for_each(|member| member.is_wanted = is_wanted);
}

fn shard_of(world: &World, i: usize) -> Vec<usize> {
    (i % SHARDS..world.machines.len()).step_by(SHARDS).collect()
}

/// Whether a machine is a witness on a roster of its whole shard.
fn is_sound(world: &World, i: usize) -> bool {
    let id_of = |i: usize| world.machines[i].member.as_ref().map(|member| member.quorum.id());
    world.machines[i].member.as_ref().is_some_and(|member| {
        let is_complete = member.quorum.roster().is_some_and(|roster| {
            let is_seated = |i: usize| roster.members.iter().any(|seat| Some(seat.id) == id_of(i));
            roster.former.is_empty()
                && shard_of(world, i).into_iter().all(is_seated)
                && roster.members.len() == shard_of(world, i).len()
        });
        is_complete
            && member.quorum.is_witness()
            && !member.has_lost_power
            && world.machines[i].has_log
    })
}

fn is_whole(world: &World) -> bool {
    let is_at_rest = |member: &Member| {
        (member.admits() || !member.quorum.is_nominated())
            && member.quorum.roster().is_some_and(|roster| roster.pledges.is_empty())
    };
    (0..world.machines.len()).all(|i| is_sound(world, i)) && members(world).all(is_at_rest)
}

/// Does what an operator would for members that have come back as new nodes.
fn mend_membership(world: &mut World) {
    let running = Vec::from_iter(
        (0..world.machines.len()).filter(|i| world.machines[*i].running().is_some()),
    );
    let is_new = |world: &World, i| {
        world.cluster(i).myself().is_primary() && world.cluster(i).myself().slots.is_empty()
    };
    let is_gone = |world: &World, node: NodeId| {
        let at = world.by_id.get(&node).filter(|at| running.contains(at));
        at.is_some_and(|at| world.id(*at) != node)
    };
    let is_heirless = |world: &World, node: NodeId| {
        let known = running.iter().filter_map(|i| world.cluster(*i).node(node));
        known.into_iter().any(|node| !node.slots.is_empty())
    };
    for &i in &running {
        // With another shard's primary gone too, no majority is left to elect.
        let primary = world.cluster(i).primary().filter(|primary| !primary.slots.is_empty());
        let is_orphan = primary.is_some_and(|primary| is_gone(world, primary.id));
        let is_bound = world.machines[i].member.as_ref().is_some_and(|it| it.quorum.is_bound());
        if is_orphan && is_bound && world.rng.u8(..4) == 0 {
            _ = world.call(i, |cluster| cluster.failover(FailoverMode::Takeover));
        }
        let mut shard = shard_of(world, i).into_iter().filter(|other| running.contains(other));
        let Some(primary) = shard.find(|other| world.cluster(*other).myself().is_voter()) else {
            continue;
        };
        let id = world.id(primary);
        let is_adrift = world.cluster(i).primary().is_some_and(|it| is_gone(world, it.id));
        if (is_new(world, i) || is_adrift)
            && !is_bound
            && world.call(i, |cluster| cluster.replicate(id, false)).is_err()
        {
            world.meet(i, primary);
        }
        let voters = running.iter().filter(|other| world.cluster(**other).myself().is_voter());
        let is_unaware = |other: &&usize| world.cluster(**other).node(world.id(i)).is_none();
        if let Some(&other) = voters.into_iter().find(is_unaware) {
            world.meet(other, i);
        }
        let known = Vec::from_iter(world.cluster(i).nodes().map(|node| node.id));
        for node in known {
            if is_gone(world, node) && !is_heirless(world, node) {
                _ = world.call(i, |cluster| cluster.forget(node));
            }
        }
    }
}

fn disturb(world: &mut World, shard: usize) {
    let members = shard_of(world, shard);
    let leads =
        |i: &usize| world.machines[*i].running().is_some_and(|cluster| cluster.myself().is_voter());
    let leader = members.iter().copied().find(leads);
    let any = members[world.rng.usize(..members.len())];
    let (i, other) = (
        leader.filter(|_| world.rng.bool()).unwrap_or(any),
        members[world.rng.usize(..members.len())],
    );
    // The promise holds while a majority keeps its data.
    let may_lose_data =
        members.iter().all(|member| is_sound(world, *member) || !members_want(world));
    let fault = world.rng.u8(..17);
    tracing::info!("FAULT {fault} on machine {i}, with {other}");
    match fault {
        0 | 1 => migrate(world),
        2 => change(world, any),
        3 => world.reset_links(i),
        4 => world.kill(i),
        5 => world.machines[i].stopped = world.machines[i].process.is_some(),
        6 => world.isolate(&[i, other]),
        7 => world.cut(i, other),
        8 => members
            .iter()
            .filter(|member| **member != other)
            .for_each(|member| world.cut(*member, other)),
        // As the operator does where the servers cannot elect, but with no fence.
        9 | 14 if world.machines[any].running().is_some() && is_sound(world, any) => {
            if let Some(leader) = leader.filter(|_| fault == 14) {
                world.isolate(&[leader]);
            }
            let mode = [FailoverMode::Force, FailoverMode::Takeover][world.rng.usize(..2)];
            _ = world.call(any, |cluster| cluster.failover(mode));
        }
        10..=12 if may_lose_data => {
            lose_data(world, i, fault - 10);
            world.start(i);
        }
        13 => {
            world.kill(i);
            world.start(i);
        }
        _ => repair(world),
    }
    mend_membership(world);
}

fn members_want(world: &World) -> bool {
    members(world).any(|member| member.is_wanted)
}

/// A power loss or a shortened log, a lost log, or a lost disk.
fn lose_data(world: &mut World, i: usize, kind: u8) {
    if kind == 0 {
        world.kill(i);
    } else {
        world.kill_and_wipe(i);
    }
    let machine = &mut world.machines[i];
    let Some(member) = &mut machine.member else { return };
    match kind {
        0 => {
            (machine.data, member.logged) = member.synced.clone();
            member.has_lost_power = world.now.is_multiple_of(2);
        }
        1 => {}
        _ => (machine.conf, member.stored) = (None, None),
    }
}
