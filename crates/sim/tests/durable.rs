use redoubt_replication::quorum::Flaw;
use redoubt_sim::{Variant, run_durable};

fn assert_caught(variant: Variant) {
    let seed = (0..200).find(|seed| run_durable(*seed, variant).is_err());
    println!("{variant:?} is first caught by seed {seed:?}");
    assert!(seed.is_some());
}

#[test]
fn what_clients_see_is_linearizable_under_any_faults() {
    (0..10).for_each(|seed| run_durable(seed, Variant::Sound).unwrap());
}

#[test]
fn a_newcomer_that_follows_a_dead_primary_on_hearsay_finds_its_successor() {
    run_durable(897, Variant::Sound).unwrap();
}

#[test]
fn a_takeover_outlasts_a_dead_rival_that_was_elected_at_the_same_epoch() {
    run_durable(9887, Variant::Sound).unwrap();
}

#[test]
fn the_check_finds_the_losses_of_asynchronous_replication() {
    assert_caught(Variant::Async);
}

#[test]
fn rule_1_is_needed() {
    assert_caught(Variant::Flawed(Flaw::AnswersAlone));
}

#[test]
fn rule_2_is_needed() {
    assert_caught(Variant::Flawed(Flaw::ReadsWithoutLease));
}

#[test]
fn rule_3_is_needed() {
    assert_caught(Variant::Flawed(Flaw::LeadsWithoutLatestData));
}

#[test]
fn rule_4_is_needed() {
    assert_caught(Variant::Flawed(Flaw::TrustsAmnesiacs));
}

#[test]
fn rule_5_is_needed() {
    assert_caught(Variant::Flawed(Flaw::DropsSilentMembers));
}
