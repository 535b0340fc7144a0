//! The commands. Each file declares its own in a `GROUP`.

mod client;
mod connection;
mod diagnostics;
mod expire;
mod introspection;
mod key;
mod pubsub;
mod scan;
mod string;
mod transaction;

pub(crate) use introspection::help;
pub use key::encoding_name;
pub(crate) use transaction::Transaction;

use crate::command::Group;

pub(crate) static GROUPS: &[&Group] = &[
    &string::GROUP,
    &key::GROUP,
    &key::DATABASE_GROUP,
    &scan::GROUP,
    &expire::GROUP,
    &transaction::GROUP,
    &pubsub::GROUP,
    &connection::GROUP,
    &client::GROUP,
    &introspection::GROUP,
    &diagnostics::GROUP,
];
