//! The cluster bus, gossip, elections and slot ownership, without I/O.
//!
//! A driver owns one [`Cluster`]. It reports the time ([`Cluster::tick`]), what happens on links
//! ([`Cluster::receive`] and its kin) and how far replication has come, then carries out each
//! [`Action`] from [`Cluster::poll`] in order. `docs/cluster.md` explains the protocols.

mod admin;
mod cluster;
mod election;
mod failure;
mod gossip;
mod health;
mod id;
mod link;
mod membership;
mod migration;
mod node;
mod nodes_conf;
mod ownership;
mod receive;
mod recovery;
mod roles;
mod saving;
mod secret;
mod settings;
mod slots;
mod strays;
mod switchover;
pub mod wire;

pub use admin::{Refusal, SlotChange};
pub use cluster::{Action, Cluster, Replication, Traffic, Upstream};
pub use health::Health;
pub use id::{Epoch, JobId, Millis, NodeId, ShardId};
pub use link::{Ending, LinkId, LinkInfo};
pub use migration::{Direction, Durability, Migration, MigrationStep, Outcome};
pub use node::{Address, Liveness, Node, Role};
pub use nodes_conf::{DamagedConf, without_addresses};
pub use recovery::Restored;
pub use settings::Settings;
pub use slots::{SLOT_COUNT, Slot, SlotSet};
pub use switchover::FailoverMode;
