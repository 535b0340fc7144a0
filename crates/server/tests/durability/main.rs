//! What is left after kills, power losses and disk errors, and what earlier releases wrote.

mod crashes;
mod disk;
mod fixtures;
mod snapshots;
#[path = "../support/mod.rs"]
mod support;
