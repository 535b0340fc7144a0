//! A primary that may have come back without its data.

use crate::Millis;

#[derive(Default)]
pub(crate) struct Recovery {
    /// This node holds its shard's data, as of some time.
    pub has_copy: bool,
    /// `nodes.conf` says that this replica had not synced, so whatever it loads is no copy.
    pub was_unsynced: bool,
    pub upstream: Upstream,
    pub streamed_at: Option<Millis>,
    /// Set until this replica has streamed from its present primary: since when it could have been elected.
    pub out_of_touch_since: Option<Millis>,
    pub doubt: Option<Doubt>,
}

pub(crate) struct Doubt {
    pub since: Millis,
    pub next_reminder: Millis,
}

impl Recovery {
    pub fn change_primary(&mut self, same_shard: bool) {
        self.upstream = Upstream::Down;
        self.doubt = None;
        if !same_shard {
            (self.has_copy, self.streamed_at) = (false, None);
        }
    }
}

/// The state of a replica's link to its primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Upstream {
    #[default]
    Down,
    /// A full sync is under way, and the old data is still there.
    Syncing,
    /// A full sync has discarded the old data, and the new is not whole yet.
    Loading,
    Streaming,
}
