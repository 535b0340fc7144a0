//! Taking the lowest or highest members of sorted sets, at once or by waiting for them.

use redoubt_store::Key;
use redoubt_store::collections::{End, SortedSet};

use super::pops::{self, Layout, Poppable};
use crate::command::prelude::*;

pub static GROUP: Group = Group {
    name: "sorted-set",
    category: Category::SORTEDSET,
    commands: &[
        Command::new("zpopmin", -2, WRITE | FAST, |cx, args| pop(cx, args, End::Front))
            .keys(&[key(1, Access::POPS)])
            .doc("key [count]", "Removes and returns the members with the lowest scores."),
        Command::new("zpopmax", -2, WRITE | FAST, |cx, args| pop(cx, args, End::Back))
            .keys(&[key(1, Access::POPS)])
            .doc("key [count]", "Removes and returns the members with the highest scores."),
        Command::new("bzpopmin", -3, WRITE | FAST | BLOCKING, |cx, args| {
            blocking_pop(cx, args, End::Front)
        })
        .keys(&[key_range(1, -2, 1, Access::POPS)])
        .doc(
            "key [key ...] timeout",
            "Like ZPOPMIN on the first set that exists, waiting for one.",
        ),
        Command::new("bzpopmax", -3, WRITE | FAST | BLOCKING, |cx, args| {
            blocking_pop(cx, args, End::Back)
        })
        .keys(&[key_range(1, -2, 1, Access::POPS)])
        .doc(
            "key [key ...] timeout",
            "Like ZPOPMAX on the first set that exists, waiting for one.",
        ),
        Command::new("zmpop", -4, WRITE, |cx, args| pops::multi_pop::<SortedSet>(cx, args, false))
            .keys(&[counted_keys(1, Access::POPS)])
            .doc(
                "numkeys key [key ...] MIN|MAX [COUNT count]",
                "Pops from the first sorted set that exists.",
            ),
        Command::new("bzmpop", -5, WRITE | BLOCKING, |cx, args| {
            pops::multi_pop::<SortedSet>(cx, args, true)
        })
        .keys(&[counted_keys(2, Access::POPS)])
        .doc(
            "timeout numkeys key [key ...] MIN|MAX [COUNT count]",
            "Like ZMPOP, waiting for a sorted set.",
        ),
    ],
};

impl Poppable for SortedSet {
    const COMMANDS: [&'static str; 2] = ["zpopmin", "zpopmax"];
    const ENDS: [&'static str; 2] = ["MIN", "MAX"];
    const CLASS: Event = Event::SORTED_SET;

    fn pop(cx: &mut Context, key: Key, end: End, count: usize, layout: Layout) -> Result<usize> {
        let mut missing = SortedSet::default();
        let set = cx.db.write::<SortedSet>(key)?.unwrap_or(&mut missing);
        let count = count.min(set.len());
        let ranks = if end == End::Front { 0..count } else { set.len() - count..set.len() };
        if layout == Layout::Array {
            cx.reply.array(count);
        }
        let write = |(member, score)| {
            if layout == Layout::Array {
                cx.reply.array(2);
            }
            cx.reply.bulk(member);
            cx.reply.double(score);
        };
        match end {
            End::Front => set.range(ranks.clone()).for_each(write),
            End::Back => set.range(ranks.clone()).rev().for_each(write),
        }
        set.remove_range(ranks);
        Ok(count)
    }
}

fn pop(cx: &mut Context, mut args: Args, end: End) -> Result<()> {
    let key = args.key()?;
    if args.len() > 1 {
        return Err(Error::SYNTAX);
    }
    let (count, layout) = match args.optional()? {
        Some(Count(count)) if cx.reply.is_resp3() => (count, Layout::Array),
        Some(Count(count)) => (count, Layout::Bare),
        None => (1, Layout::Bare),
    };
    if layout == Layout::Bare {
        cx.reply.array(2 * cx.db.peek_as::<SortedSet>(key)?.map_or(0, |set| set.len().min(count)));
    }
    pops::pop::<SortedSet>(cx, key, end, count, layout).map(drop)
}

fn blocking_pop(cx: &mut Context, args: Args, end: End) -> Result<()> {
    pops::blocking_pop::<SortedSet>(cx, args, end, 2)
}
