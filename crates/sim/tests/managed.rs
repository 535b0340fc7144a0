//! The planner over simulated servers. The `seeds` example runs more of them.

use redoubt_sim::{Faults, run_managed};

#[test]
fn edits_evictions_and_operator_deaths_lose_no_write() {
    (0..6).for_each(|seed| run_managed(seed, Faults::Planned));
}

#[test]
fn the_planner_keeps_its_rules_under_faults_and_then_reaches_the_spec() {
    (0..12).for_each(|seed| run_managed(seed, Faults::All));
}
