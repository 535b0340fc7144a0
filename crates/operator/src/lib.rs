//! The RedisCluster resource and the controller that keeps a cluster as it says.
//!
//! One pass is [`reconcile`]: admit the spec, [`observe`] the members, [`plan`] the next safe steps with a pure
//! function, and [`act`]. A [`platform`] is what runs the members: Kubernetes, or processes on this machine.
//! All that must outlive a pass is in the cluster's [`record`], so the controller can be killed at any point.

mod act;
mod admit;
mod client;
mod config;
mod copied;
mod credentials;
mod member;
mod observe;
mod plan;
mod platform;
pub mod plugin;
mod reconcile;
mod record;
mod resource;
mod slots;
mod tasks;
pub mod view;

pub use platform::{kubernetes, local};
pub use resource::{crd_yaml, reference as resource_reference};
pub use tasks::worker::run as run_task;

/// The planner and what it is given, for the simulator.
pub mod planning {
    pub use crate::member::{Disk, Member, MemberId, Process};
    pub use crate::observe::{Answer, Link, Migrations, Picture, Server};
    pub use crate::plan::{Goal, Memory, Promotion, Source, Step, Verdict, plan};
    pub use crate::record::Template;
    pub use crate::resource::Spec;
    pub use crate::slots::Slots;
}
