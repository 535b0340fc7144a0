use super::*;
use crate::member::Process;
use crate::plan::Memory;

#[test]
fn a_new_cluster_is_created_given_slots_and_paired() {
    let steps = World::new(shape(2, 1)).settle();
    let add = |member, slots, epoch| Step::AddSlots {
        member: id(member),
        slots: crate::slots::Slots::from_ranges([slots]),
        epoch: Some(epoch),
    };
    assert_eq!(steps[..4], ["0-0", "0-1", "1-0", "1-1"].map(create));
    assert_eq!(steps[4..6], [add("0-0", 0..=8191, 1), add("1-0", 8192..=16383, 2)]);
    let pair = |member, primary| Step::Replicate { member: id(member), primary: id(primary) };
    assert_eq!(steps[6..], [pair("0-1", "0-0"), pair("1-1", "1-0")]);
}

#[test]
fn every_pair_is_introduced_in_one_pass() {
    let mut world = World::new(shape(3, 1));
    world.run(2);
    let meetings = world.plan().steps.into_iter().map(|step| match step {
        Step::Meet { peers, .. } => peers.len(),
        _ => 0,
    });
    assert_eq!(meetings.sum::<usize>(), 15);
}

#[test]
fn a_settled_cluster_needs_nothing() {
    let mut world = healthy(3, 1);
    let memory = world.memory.clone();
    let plan = world.wait(3600).plan();
    assert_eq!((plan.steps, plan.verdict.findings, plan.memory), (vec![], vec![], memory));
}

#[test]
fn no_slots_are_assigned_while_a_member_is_silent() {
    let mut world = World::new(shape(3, 1));
    world.run(1);
    world.unheard.insert(id("2-1"));
    assert_eq!(world.run(10), []);
    assert_eq!(reasons(&mut world)[0], Reason::Forming);
}

#[test]
fn forming_resumes_after_the_operator_dies_and_the_spec_changes() {
    let mut world = World::new(shape(3, 0));
    world.run(1);
    let first = world.steps().remove(0);
    world.take(first);
    world.edit("shards", 2).settle();
    assert_eq!(world.node(id("1-0")).me().slots.len(), 8192);
}

#[test]
fn disks_from_an_earlier_cluster_are_joined_and_not_formed_again() {
    let mut world = healthy(4, 1);
    world.memory = Memory::default();
    for member in world.members.values_mut() {
        (member.process, member.address) = (Process::Absent, None);
    }
    let steps = world.edit("shards", 3).settle();
    assert!(steps.contains(&create("3-0")) && steps.contains(&remove("3-0")));
    assert!(!steps.iter().any(|step| matches!(step, Step::AddSlots { .. })));
}

#[test]
fn a_member_with_keys_and_no_slots_is_never_made_a_replica() {
    let mut world = healthy(1, 1);
    world.node(id("0-1")).me_mut().follows = None;
    assert_eq!(world.run(10), []);
    assert_eq!(reasons(&mut world)[0], Reason::StrayData);
}
