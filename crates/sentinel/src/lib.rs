//! Sentinel: watches groups of a primary and its replicas, and fails them over by majority.
//!
//! A [`Sentinel`] has no sockets, files or clock. Its host gives it the time, the bytes that arrive
//! on its links and its clients' commands, and carries out its [`Output`]. After each of those, the
//! host stores [`Sentinel::directives`] if [`Sentinel::needs_storing`]. Until that has worked, the
//! Sentinel gives no vote and changes no server.
//!
//! The wire is Redis's: `INFO` and `PING` to servers, a hello channel, and
//! `SENTINEL IS-MASTER-DOWN-BY-ADDR` between Sentinels.

mod address;
mod admin;
mod describe;
mod election;
mod failover;
mod group;
mod hello;
mod instance;
mod link;
mod probes;
mod report;
mod sentinel;
mod settings;
mod shared;
mod stored;
mod successor;

pub use address::Address;
pub use describe::Fields;
pub use election::{Opinion, Vote};
pub use group::Group;
pub use hello::HELLO_CHANNEL;
pub use link::LinkId;
pub use sentinel::Sentinel;
pub use settings::{CrashPoints, Periods, Settings};
pub use shared::{Event, Level, Output};

/// Unix milliseconds, or a span of them.
pub type Millis = i64;

/// Orders elections, and the configurations that come of them.
pub type Epoch = u64;

/// Why a command or a directive is refused. It starts with an error code.
pub type Refusal = String;
