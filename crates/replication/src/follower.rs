//! What a primary knows of one replica.

use crate::Offset;
use crate::quorum::MemberId;

/// What a replica says about itself with REPLCONF, before it asks for the stream.
#[derive(Clone, Debug, Default)]
pub struct Announcement {
    pub address: Option<String>,
    pub port: u16,
    /// Takes a snapshot of unknown length, ended by a mark.
    pub takes_end_mark: bool,
    /// Understands a change of history id.
    pub takes_new_id: bool,
    /// Takes the stream beside the snapshot: see [`frames`](crate::frames).
    pub takes_frames: bool,
    /// Wants a snapshot and no stream, as a backup tool does.
    pub snapshot_only: bool,
    pub functions_only: bool,
    pub is_valkey: bool,
    /// Only Redoubt's replicas have one.
    pub member: Option<MemberId>,
    /// It belongs to a group with `durability replicated`.
    pub is_bound: bool,
    /// It copies only an elected primary even while it hands over to one. The first release did not.
    pub guards_hand_over: bool,
}

const MEMBER: &str = "redoubt-member-";
const BOUND: &str = "redoubt-bound";
const GUARDS_HAND_OVER: &str = "redoubt-guarded";

impl Announcement {
    /// The words after `capa` that carry `member` and `is_bound`.
    pub(crate) fn capabilities(member: MemberId, is_bound: bool) -> impl Iterator<Item = String> {
        let bound = [BOUND, GUARDS_HAND_OVER].into_iter().filter(move |_| is_bound);
        [format!("{MEMBER}{}", member.0)].into_iter().chain(bound.map(String::from))
    }

    pub fn note_capability(&mut self, name: &[u8]) {
        let name = String::from_utf8_lossy(name);
        self.takes_end_mark |= name == "eof";
        self.takes_new_id |= name == "psync2";
        self.takes_frames |= name == crate::frames::CAPABILITY;
        self.is_bound |= name == BOUND;
        self.guards_hand_over |= name == GUARDS_HAND_OVER;
        self.member =
            name.strip_prefix(MEMBER).and_then(|id| id.parse().ok().map(MemberId)).or(self.member);
    }
}

/// Times are Unix milliseconds.
#[derive(Clone, Debug, Default)]
pub struct Follower {
    pub announced: Announcement,
    /// The stream has been sent up to here.
    pub sent: Offset,
    pub applied: Offset,
    /// What its AOF has synced, if it has one.
    pub on_disk: Option<Offset>,
    pub heard_at: i64,
    over_soft_limit_since: Option<i64>,
}

impl Follower {
    pub fn new(announced: Announcement, now: i64) -> Follower {
        Follower { announced, heard_at: now, ..Follower::default() }
    }

    pub fn acknowledge(&mut self, applied: Offset, on_disk: Option<Offset>, now: i64) {
        self.applied = self.applied.max(applied);
        self.on_disk = self.on_disk.max(on_disk);
        self.heard_at = now;
    }

    pub fn lag_seconds(&self, now: i64) -> u32 {
        ((now - self.heard_at) / 1000).clamp(0, u32::MAX.into()) as u32
    }

    /// Whether it has been too far behind for too long.
    pub fn outstays(&mut self, is_over_soft_limit: bool, allowed_seconds: u32, now: i64) -> bool {
        self.over_soft_limit_since =
            is_over_soft_limit.then(|| self.over_soft_limit_since.unwrap_or(now));
        self.over_soft_limit_since
            .is_some_and(|since| now - since > i64::from(allowed_seconds) * 1000)
    }
}
