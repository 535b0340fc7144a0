//! All that is declared of a command but its handler.

use super::flags::{Category, Flags};
use super::keys::KeySpec;

#[derive(Clone, Copy)]
pub struct Spec {
    /// In lower case. A subcommand's name is without its parent's.
    pub name: &'static str,
    /// The number of words, with the name. Negative means at least that many.
    pub arity: i32,
    pub flags: Flags,
    pub keys: &'static [KeySpec],
    /// The arguments after the name, as the docs show them.
    pub usage: &'static str,
    pub summary: &'static str,
    /// How a cluster client should spread it over nodes and join the replies, in Redis's words.
    pub(crate) policies: [Option<&'static str>; 2],
    /// Where a request usually has its first member, field or group, and that member's new score.
    pub(crate) member_at: Option<usize>,
    pub(crate) score_at: Option<usize>,
    pub(crate) extra_categories: Category,
}
