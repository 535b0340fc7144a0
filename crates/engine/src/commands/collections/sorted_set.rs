//! Sorted sets, a member at a time.

use redoubt_resp::Reply;
use redoubt_store::Key;
use redoubt_store::collections::SortedSet;

use super::random::{Detail, Draw};
use super::{changed_elements, stored_elements};
use crate::command::prelude::*;

pub static GROUP: Group = Group {
    name: "sorted-set",
    category: Category::SORTEDSET,
    commands: &[
        Command::new("zadd", -4, WRITE | GROWS | FAST, zadd)
            .keys(&[key(1, Access::UPDATES)])
            .score_at(2)
            .member_at(3)
            .doc(
                "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]",
                "Adds members, or changes their scores.",
            ),
        Command::new("zincrby", 4, WRITE | GROWS | FAST, zincrby)
            .keys(&[key(1, Access::EDITS)])
            .member_at(3)
            .doc("key increment member", "Adds to a member's score."),
        Command::new("zrem", -3, WRITE | FAST, zrem)
            .keys(&[key(1, Access::TRIMS)])
            .member_at(2)
            .doc("key member [member ...]", "Removes members."),
        Command::new("zcard", 2, READ | FAST, zcard)
            .keys(&[key(1, Access::INSPECTS)])
            .doc("key", "Returns the number of members."),
        Command::new("zscore", 3, READ | FAST, zscore)
            .keys(&[key(1, Access::READS)])
            .member_at(2)
            .doc("key member", "Returns a member's score."),
        Command::new("zmscore", -3, READ | FAST, zmscore)
            .keys(&[key(1, Access::READS)])
            .member_at(2)
            .doc("key member [member ...]", "Returns the scores of several members."),
        Command::new("zrank", -3, READ | FAST, |cx, args| zrank(cx, args, false))
            .keys(&[key(1, Access::READS)])
            .member_at(2)
            .doc(
                "key member [WITHSCORE]",
                "Returns a member's rank, counted from the lowest score.",
            ),
        Command::new("zrevrank", -3, READ | FAST, |cx, args| zrank(cx, args, true))
            .keys(&[key(1, Access::READS)])
            .member_at(2)
            .doc(
                "key member [WITHSCORE]",
                "Returns a member's rank, counted from the highest score.",
            ),
        Command::new("zrandmember", -2, READ, zrandmember)
            .keys(&[key(1, Access::READS)])
            .doc("key [count [WITHSCORES]]", "Returns members picked at random."),
        Command::new("zscan", -3, READ, zscan).keys(&[key(1, Access::READS)]).doc(
            "key cursor [MATCH pattern] [COUNT count]",
            "Walks a sorted set a few members at a time.",
        ),
    ],
};

/// An array of members. With scores it is flat in RESP2, and of pairs in RESP3.
pub(super) fn write_members<'a>(
    reply: &mut Reply,
    members: impl ExactSizeIterator<Item = (&'a [u8], f64)>,
    with_scores: bool,
) {
    let are_pairs = with_scores && reply.is_resp3();
    reply.array(if with_scores && !are_pairs { members.len() * 2 } else { members.len() });
    for (member, score) in members {
        if are_pairs {
            reply.array(2);
        }
        reply.bulk(member);
        if with_scores {
            reply.double(score);
        }
    }
}

fn write_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct AddOptions {
    pub only_new: bool,
    pub only_existing: bool,
    pub only_higher: bool,
    pub only_lower: bool,
    pub counts_changes: bool,
    pub increments: bool,
}

impl AddOptions {
    /// The score to store, if the options allow one.
    fn decide(self, old: Option<f64>, given: f64) -> Result<Option<f64>> {
        let Some(old) = old else { return Ok((!self.only_existing).then_some(given)) };
        let new = if self.increments { old + given } else { given };
        if new.is_nan() && !self.only_new {
            return Err(Error::new("resulting score is not a number (NaN)"));
        }
        let is_refused =
            self.only_new || self.only_higher && new <= old || self.only_lower && new >= old;
        Ok((!is_refused).then_some(new))
    }
}

fn zadd(cx: &mut Context, args: Args) -> Result<()> {
    add_arguments(cx, args, AddOptions::default())
}

fn zincrby(cx: &mut Context, args: Args) -> Result<()> {
    add_arguments(cx, args, AddOptions { increments: true, ..AddOptions::default() })
}

fn add_arguments(cx: &mut Context, mut args: Args, mut options: AddOptions) -> Result<()> {
    let key = args.key()?;
    // No option starts as a number does, which spares most requests the search.
    while args.peek().and_then(<[u8]>::first).is_some_and(u8::is_ascii_alphabetic) {
        let flags = [
            ("NX", &mut options.only_new),
            ("XX", &mut options.only_existing),
            ("GT", &mut options.only_higher),
            ("LT", &mut options.only_lower),
            ("CH", &mut options.counts_changes),
            ("INCR", &mut options.increments),
        ];
        let Some((_, flag)) = flags.into_iter().find(|(name, _)| args.flag(name)) else { break };
        *flag = true;
    }
    if args.is_empty() || args.len() % 2 == 1 {
        return Err(Error::SYNTAX);
    }
    if options.only_new && options.only_existing {
        return Err(Error::new("XX and NX options at the same time are not compatible"));
    }
    if u8::from(options.only_new) + u8::from(options.only_higher) + u8::from(options.only_lower) > 1
    {
        return Err(Error::new("GT, LT, and/or NX options at the same time are not compatible"));
    }
    if options.increments && args.len() > 2 {
        return Err(Error::new("INCR option supports a single increment-element pair"));
    }
    let pairs = args.len() / 2;
    let mut pair = || Ok((args.parse()?, args.bytes()?));
    match pairs {
        1 => add(cx, key, &[pair()?], options),
        _ => add(cx, key, &(0..pairs).map(|_| pair()).collect::<Result<Vec<_>>>()?, options),
    }
}

/// Does what ZADD does, and replies as it does.
pub(crate) fn add(
    cx: &mut Context,
    key: Key,
    pairs: &[(f64, &[u8])],
    options: AddOptions,
) -> Result<()> {
    let (set, packing) = (cx.db.write_or_create::<SortedSet>(key)?, cx.config.packing);
    let is_plain = AddOptions { counts_changes: false, ..options } == AddOptions::default();
    let (mut added, mut updated, mut last_score) = (0, 0, None);
    for &(given, member) in pairs {
        last_score =
            if is_plain { Some(given) } else { options.decide(set.score(member), given)? };
        let Some(score) = last_score else { continue };
        match set.insert(member, score, &packing) {
            None => added += 1,
            Some(old) => updated += usize::from(old != score),
        }
    }
    let event = if options.increments { "zincr" } else { "zadd" };
    stored_elements(cx, key, Event::SORTED_SET, event, added + updated);
    match options.increments {
        true => write_score(&mut cx.reply, last_score),
        false => cx.reply.count(if options.counts_changes { added + updated } else { added }),
    }
    Ok(())
}

fn zrem(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, members) = (args.key()?, args.rest());
    let removed = cx
        .db
        .write::<SortedSet>(key)?
        .map_or(0, |set| members.filter_map(|m| set.remove(m)).count());
    changed_elements(cx, key, Event::SORTED_SET, "zrem", removed);
    cx.reply.count(removed);
    Ok(())
}

fn zcard(cx: &mut Context, mut args: Args) -> Result<()> {
    cx.reply.count(cx.db.read::<SortedSet>(args.key()?)?.map_or(0, SortedSet::len));
    Ok(())
}

fn zscore(cx: &mut Context, mut args: Args) -> Result<()> {
    let (set, member) = (cx.db.read::<SortedSet>(args.key()?)?, args.bytes()?);
    write_score(&mut cx.reply, set.and_then(|set| set.score(member)));
    Ok(())
}

fn zmscore(cx: &mut Context, mut args: Args) -> Result<()> {
    let set = cx.db.read::<SortedSet>(args.key()?)?;
    cx.reply.array(args.len());
    args.rest()
        .for_each(|member| write_score(&mut cx.reply, set.and_then(|set| set.score(member))));
    Ok(())
}

fn zrank(cx: &mut Context, mut args: Args, reversed: bool) -> Result<()> {
    let (key, member) = (args.key()?, args.bytes()?);
    if args.len() > 1 {
        return Err(Error::arity(if reversed { "zrevrank" } else { "zrank" }));
    }
    let with_score = args.flag("WITHSCORE");
    args.end()?;
    match cx.db.read::<SortedSet>(key)?.and_then(|set| Some((set.len(), set.rank(member)?))) {
        Some((len, (rank, score))) => {
            if with_score {
                cx.reply.array(2);
            }
            cx.reply.count(if reversed { len - 1 - rank } else { rank });
            if with_score {
                cx.reply.double(score);
            }
        }
        None if with_score => cx.reply.null_array(),
        None => cx.reply.null(),
    }
    Ok(())
}

fn zrandmember(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, draw) = (args.key()?, Draw::parse(args, Some("WITHSCORES"))?);
    draw.answer(cx.db.read::<SortedSet>(key)?, &mut cx.reply, &mut cx.random)
}

fn zscan(cx: &mut Context, args: Args) -> Result<()> {
    super::scan::scan::<SortedSet>(cx, args, false, |set, cursor, visit| {
        set.scan(cursor, |(member, score)| visit((member, Detail::Score(score))))
    })
}
