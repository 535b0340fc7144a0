//! A replica that has met a command which it cannot apply.
//!
//! Going on would make its data differ from its primary's, with nothing to show it. So it keeps what
//! it had before that command, closes the link, and stands for no election until it is past that place.

use redoubt_engine::config::OnBadEffect;
use redoubt_engine::{BadEffect, Context};
use redoubt_replication::Offset;
use tracing::warn;

use super::Replication;
use crate::node::Node;

pub(super) struct Stop {
    reason: String,
    offset: Offset,
    pub retry: Retry,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Retry {
    /// The same primary would send the same command.
    No,
    /// Another primary may have gone another way.
    FromHere,
    WithFullSync,
}

impl Replication {
    /// Why this replica has stopped, if it has.
    pub fn stop_reason(&self) -> Option<&str> {
        self.stop.as_ref().filter(|stop| stop.offset == self.offset()).map(|stop| &*stop.reason)
    }

    #[inline]
    pub fn reason_to_exit(&self, cx: &Context) -> Option<&str> {
        let policy = cx.config.propagation_error_behavior;
        let exits = matches!(policy, OnBadEffect::Exit | OnBadEffect::ExitReplica);
        self.stop_reason().filter(|_| exits && cx.config.replica_read_only)
    }

    pub(super) fn retry(&self) -> Option<Retry> {
        self.stop.as_ref().map(|stop| stop.retry)
    }

    pub(super) fn retry_stopped(&mut self, retry: Retry) {
        self.stop.iter_mut().for_each(|stop| stop.retry = retry);
    }

    /// A person has named the primary again. Only a new copy of its data gets past the command.
    pub fn start_over_if_stopped(&mut self) {
        self.retry_stopped(Retry::WithFullSync);
    }

    pub(super) fn review_stop(&mut self, cx: &Context) {
        if self.stop_reason().is_none() || !cx.stops_at_bad_effects() {
            self.stop = None;
        }
    }
}

impl Node {
    /// The primary is the entered client.
    #[cold]
    pub fn stop_following(&mut self, cx: &mut Context, bad_effect: BadEffect) {
        let offset = self.replication.offset();
        let mut reason = format!(
            "the primary sent what cannot be applied here, after offset {offset}: {}",
            bad_effect.reason
        );
        self.drop_link(cx);
        if bad_effect.is_half_done {
            reason += " (the commands before it in its transaction could not be undone)";
            self.replication.break_history(cx);
            self.durability.quorum.load(None);
        }
        warn!("Replication has stopped: {reason}. Name the primary again for a full sync");
        // A new primary needs these writes to serve, and no one else would ask for them again.
        let retry = if self.replication.is_fetching() { Retry::WithFullSync } else { Retry::No };
        self.replication.stop = Some(Stop { reason, offset, retry });
    }
}
