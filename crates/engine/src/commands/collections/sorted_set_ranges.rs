//! Ranges of sorted sets. Every kind of range is first turned into ranks.

use std::ops::Range;

use redoubt_store::Key;
use redoubt_store::collections::SortedSet;

use super::sorted_set::write_members;
use super::{changed_elements, ranks, store};
use crate::command::prelude::*;

const READS: &[KeySpec] = &[key(1, Access::READS)];
const TRIMS: &[KeySpec] = &[key(1, Access::TRIMS)];

pub static GROUP: Group = Group {
    name: "sorted-set",
    category: Category::SORTEDSET,
    commands: &[
        Command::new("zrange", -4, READ, |cx, args| range(cx, args, None, None)).keys(READS).doc(
            "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Returns the members in a range of ranks, scores or names.",
        ),
        Command::new("zrangestore", -5, WRITE | GROWS, zrangestore)
            .keys(&[key(1, Access::OVERWRITES), key(2, Access::READS)])
            .doc(
                "destination source start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count]",
                "Stores the result of ZRANGE.",
            ),
        Command::new("zrevrange", -4, READ, |cx, args| {
            range(cx, args, Some((By::Rank, true)), None)
        })
        .keys(READS)
        .doc("key start stop [WITHSCORES]", "Like ZRANGE with REV."),
        Command::new("zrangebyscore", -4, READ, |cx, args| {
            range(cx, args, Some((By::Score, false)), None)
        })
        .keys(READS)
        .doc("key min max [WITHSCORES] [LIMIT offset count]", "Like ZRANGE with BYSCORE."),
        Command::new("zrevrangebyscore", -4, READ, |cx, args| {
            range(cx, args, Some((By::Score, true)), None)
        })
        .keys(READS)
        .doc("key max min [WITHSCORES] [LIMIT offset count]", "Like ZRANGE with BYSCORE and REV."),
        Command::new("zrangebylex", -4, READ, |cx, args| {
            range(cx, args, Some((By::Name, false)), None)
        })
        .keys(READS)
        .doc("key min max [LIMIT offset count]", "Like ZRANGE with BYLEX."),
        Command::new("zrevrangebylex", -4, READ, |cx, args| {
            range(cx, args, Some((By::Name, true)), None)
        })
        .keys(READS)
        .doc("key max min [LIMIT offset count]", "Like ZRANGE with BYLEX and REV."),
        Command::new("zcount", 4, READ | FAST, |cx, args| count(cx, args, By::Score))
            .keys(READS)
            .doc("key min max", "Counts the members in a range of scores."),
        Command::new("zlexcount", 4, READ | FAST, |cx, args| count(cx, args, By::Name))
            .keys(READS)
            .doc("key min max", "Counts the members in a range of names."),
        Command::new("zremrangebyrank", 4, WRITE, |cx, args| {
            remove(cx, args, By::Rank, "zremrangebyrank")
        })
        .keys(TRIMS)
        .doc("key start stop", "Removes the members in a range of ranks."),
        Command::new("zremrangebyscore", 4, WRITE, |cx, args| {
            remove(cx, args, By::Score, "zremrangebyscore")
        })
        .keys(TRIMS)
        .doc("key min max", "Removes the members in a range of scores."),
        Command::new("zremrangebylex", 4, WRITE, |cx, args| {
            remove(cx, args, By::Name, "zremrangebylex")
        })
        .keys(TRIMS)
        .doc("key min max", "Removes the members in a range of names."),
    ],
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Name,
}

/// A place between members: just before a value, or just after it.
#[derive(Clone, Copy)]
enum Cut<'a> {
    Start,
    End,
    Score { score: f64, after: bool },
    Name { name: &'a [u8], after: bool },
}

impl<'a> Cut<'a> {
    fn parse(text: &'a [u8], by: By, is_upper: bool) -> Result<Cut<'a>> {
        let open = text.strip_prefix(b"(");
        let after = is_upper != open.is_some();
        if by == By::Score {
            let score = match open.unwrap_or(text) {
                [] => Some(0.0),
                number => str::from_utf8(number).ok().and_then(|number| number.parse::<f64>().ok()),
            };
            let score = score
                .filter(|score| !score.is_nan())
                .ok_or(Error::fixed("ERR min or max is not a float"))?;
            return Ok(Cut::Score { score, after });
        }
        match text {
            b"-" => Ok(Cut::Start),
            b"+" => Ok(Cut::End),
            [b'(' | b'[', name @ ..] => Ok(Cut::Name { name, after }),
            _ => Err(Error::new("min or max not valid string range item")),
        }
    }

    fn rank(self, set: &SortedSet) -> usize {
        match self {
            Cut::Start => 0,
            Cut::End => set.len(),
            Cut::Score { score, after } => {
                set.count_by_score(|other| other < score || after && other == score)
            }
            Cut::Name { name, after } => {
                set.count_by_member(|other| other < name || after && other == name)
            }
        }
    }
}

enum Span<'a> {
    Ranks { start: i64, stop: i64, reversed: bool },
    Between(Cut<'a>, Cut<'a>),
}

impl<'a> Span<'a> {
    fn parse(args: &mut Args<'a>, by: By, reversed: bool) -> Result<Span<'a>> {
        if by == By::Rank {
            return Ok(Span::Ranks { start: args.parse()?, stop: args.parse()?, reversed });
        }
        let (first, second) = (args.bytes()?, args.bytes()?);
        let (min, max) = if reversed { (second, first) } else { (first, second) };
        Ok(Span::Between(Cut::parse(min, by, false)?, Cut::parse(max, by, true)?))
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        match *self {
            Span::Ranks { start, stop, reversed } => {
                let Range { start, end } = ranks(start, stop, set.len());
                if reversed { set.len() - end..set.len() - start } else { start..end }
            }
            Span::Between(min, max) => {
                let start = min.rank(set);
                start..max.rank(set).max(start)
            }
        }
    }
}

/// Applies LIMIT. A negative offset leaves nothing, and a negative count is no limit.
fn limited(ranks: Range<usize>, offset: i64, count: i64, reversed: bool) -> Range<usize> {
    let skipped = (offset as usize).min(ranks.len());
    let len = (count as usize).min(ranks.len() - skipped);
    let start = if reversed { ranks.end - skipped - len } else { ranks.start + skipped };
    start..start + len
}

fn zrangestore(cx: &mut Context, mut args: Args) -> Result<()> {
    let destination = args.key()?;
    range(cx, args, None, Some(destination))
}

/// `fixed` is the kind of range and whether it is reversed, for a command whose name says so.
fn range(
    cx: &mut Context,
    mut args: Args,
    fixed: Option<(By, bool)>,
    destination: Option<Key>,
) -> Result<()> {
    let (key, mut span_args) = (args.key()?, args);
    let _span = (args.bytes()?, args.bytes()?);
    let (mut by, mut reversed) = fixed.unzip();
    let (mut with_scores, mut offset, mut count) = (false, 0, -1);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "WITHSCORES" if destination.is_none() => with_scores = true,
            "LIMIT" if args.len() >= 2 => (offset, count) = (args.parse()?, args.parse()?),
            "REV" if reversed.is_none() => reversed = Some(true),
            "BYSCORE" if by.is_none() => by = Some(By::Score),
            "BYLEX" if by.is_none() => by = Some(By::Name),
            _ => return Err(Error::SYNTAX),
        }
    }
    let (by, reversed) = (by.unwrap_or(By::Rank), reversed.unwrap_or(false));
    if by == By::Rank && count != -1 {
        return Err(Error::new(
            "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
        ));
    }
    if by == By::Name && with_scores {
        return Err(Error::new("syntax error, WITHSCORES not supported in combination with BYLEX"));
    }
    let (span, missing) = (Span::parse(&mut span_args, by, reversed)?, SortedSet::default());
    let set = cx.db.read::<SortedSet>(key)?.unwrap_or(&missing);
    let members = set.range(limited(
        span.ranks(set),
        if by == By::Rank { 0 } else { offset },
        count,
        reversed,
    ));
    match destination {
        Some(destination) => {
            let result = super::sorted_set_algebra::collect(members, &cx.config.packing);
            store(cx, destination, result, Event::SORTED_SET, "zrangestore")?;
        }
        None if reversed => write_members(&mut cx.reply, members.rev(), with_scores),
        None => write_members(&mut cx.reply, members, with_scores),
    }
    Ok(())
}

fn count(cx: &mut Context, mut args: Args, by: By) -> Result<()> {
    let (key, span) = (args.key()?, Span::parse(&mut args, by, false)?);
    cx.reply.count(cx.db.read::<SortedSet>(key)?.map_or(0, |set| span.ranks(set).len()));
    Ok(())
}

fn remove(cx: &mut Context, mut args: Args, by: By, event: &str) -> Result<()> {
    let (key, span) = (args.key()?, Span::parse(&mut args, by, false)?);
    let removed = cx.db.write::<SortedSet>(key)?.map_or(0, |set| {
        let ranks = span.ranks(set);
        set.remove_range(ranks.clone());
        ranks.len()
    });
    changed_elements(cx, key, Event::SORTED_SET, event, removed);
    cx.reply.count(removed);
    Ok(())
}
