//! The RedisCluster resource and the controller that keeps a cluster as it says.
//!
//! One pass is [`reconcile`]: admit the spec, [`observe`] the members, [`plan`] the next safe steps with a pure
//! function, and [`act`]. A [`platform`] is what runs the members: Kubernetes, or processes on this machine.
//! All that must outlive a pass is in the cluster's [`record`], so the controller can be killed at any point.

mod act;
mod admit;
mod client;
mod config;
mod member;
mod observe;
mod plan;
mod platform;
mod reconcile;
mod record;
mod resource;
mod slots;

pub use platform::{kubernetes, local};
pub use resource::{crd_yaml, reference as resource_reference};
