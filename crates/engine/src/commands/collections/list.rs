//! Adding to lists, reading them and editing them in place.

use redoubt_store::collections::{End, List};

use super::{changed_elements, ranks, signed_count, stored_elements, zero_as_unlimited};
use crate::command::prelude::*;

pub static GROUP: Group = Group {
    name: "list",
    category: Category::LIST,
    commands: &[
        Command::new("lpush", -3, WRITE | GROWS | FAST, |cx, args| push(cx, args, End::Front))
            .keys(&[key(1, Access::ADDS)])
            .doc("key element [element ...]", "Adds elements at the front of a list."),
        Command::new("rpush", -3, WRITE | GROWS | FAST, |cx, args| push(cx, args, End::Back))
            .keys(&[key(1, Access::ADDS)])
            .doc("key element [element ...]", "Adds elements at the back of a list."),
        Command::new("lpushx", -3, WRITE | GROWS | FAST, |cx, args| {
            push_if_exists(cx, args, End::Front)
        })
        .keys(&[key(1, Access::ADDS)])
        .doc("key element [element ...]", "Like LPUSH, only if the list exists."),
        Command::new("rpushx", -3, WRITE | GROWS | FAST, |cx, args| {
            push_if_exists(cx, args, End::Back)
        })
        .keys(&[key(1, Access::ADDS)])
        .doc("key element [element ...]", "Like RPUSH, only if the list exists."),
        Command::new("llen", 2, READ | FAST, llen)
            .keys(&[key(1, Access::INSPECTS)])
            .doc("key", "Returns the length of a list."),
        Command::new("lindex", 3, READ, lindex)
            .keys(&[key(1, Access::READS)])
            .doc("key index", "Returns the element at an index."),
        Command::new("lrange", 4, READ, lrange)
            .keys(&[key(1, Access::READS)])
            .doc("key start stop", "Returns the elements between two indexes."),
        Command::new("lpos", -3, READ, lpos).keys(&[key(1, Access::READS)]).doc(
            "key element [RANK rank] [COUNT count] [MAXLEN len]",
            "Finds the indexes of an element.",
        ),
        Command::new("lset", 4, WRITE | GROWS, lset)
            .keys(&[key(1, Access::UPDATES)])
            .doc("key index element", "Replaces the element at an index."),
        Command::new("linsert", 5, WRITE | GROWS, linsert)
            .keys(&[key(1, Access::ADDS)])
            .doc("key BEFORE|AFTER pivot element", "Inserts an element beside another."),
        Command::new("lrem", 4, WRITE, lrem)
            .keys(&[key(1, Access::TRIMS)])
            .doc("key count element", "Removes occurrences of an element."),
        Command::new("ltrim", 4, WRITE, ltrim)
            .keys(&[key(1, Access::TRIMS)])
            .doc("key start stop", "Keeps only the elements between two indexes."),
    ],
};

pub(super) fn push_event(end: End) -> &'static str {
    if end == End::Front { "lpush" } else { "rpush" }
}

fn push(cx: &mut Context, mut args: Args, end: End) -> Result<()> {
    let (key, packing) = (args.key()?, cx.config.packing);
    let (list, added) = (cx.db.write_or_create::<List>(key)?, args.len());
    args.rest().for_each(|element| list.push(end, element, &packing));
    cx.reply.count(list.len());
    stored_elements(cx, key, Event::LIST, push_event(end), added);
    Ok(())
}

fn push_if_exists(cx: &mut Context, args: Args, end: End) -> Result<()> {
    if cx.db.peek_as::<List>({ args }.key()?)?.is_some() {
        return push(cx, args, end);
    }
    cx.reply.count(0);
    Ok(())
}

fn llen(cx: &mut Context, mut args: Args) -> Result<()> {
    cx.reply.count(cx.db.read::<List>(args.key()?)?.map_or(0, List::len));
    Ok(())
}

fn position(list: &List, index: i64) -> Option<usize> {
    ranks(index, index, list.len()).next()
}

fn lindex(cx: &mut Context, mut args: Args) -> Result<()> {
    let element = match cx.db.read::<List>(args.key()?)? {
        Some(list) => position(list, args.parse()?).and_then(|index| list.get(index)),
        None => None,
    };
    cx.reply.bulk_or_null(element);
    Ok(())
}

fn lrange(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, start, stop) = (args.key()?, args.parse()?, args.parse()?);
    match cx.db.read::<List>(key)? {
        Some(list) => cx.reply.bulks(list.range(ranks(start, stop, list.len()))),
        None => cx.reply.array(0),
    }
    Ok(())
}

/// The indexes of `wanted` among the `limit` elements nearest to `end`, nearest first.
fn occurrences<'a>(
    list: &'a List,
    wanted: &'a [u8],
    end: End,
    limit: usize,
) -> impl Iterator<Item = usize> {
    let mut elements = list.iter().enumerate();
    let next = move || if end == End::Front { elements.next() } else { elements.next_back() };
    std::iter::from_fn(next)
        .take(limit)
        .filter(move |(_, element)| *element == wanted)
        .map(|(index, _)| index)
}

fn lpos(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, wanted) = (args.key()?, args.bytes()?);
    let (mut rank, mut count, mut max_len) = (1, None, 0);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "RANK" => rank = signed_count(&mut args)?,
            "COUNT" => count = Some(args.parse_or::<Count>("COUNT can't be negative")?.0),
            "MAXLEN" => Count(max_len) = args.parse_or("MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
        if rank == 0 {
            return Err(Error::new(
                "RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                 or use negative to start from the end of the list",
            ));
        }
    }
    let end = if rank > 0 { End::Front } else { End::Back };
    let list = cx.db.read::<List>(key)?.into_iter();
    let found = list.flat_map(|list| occurrences(list, wanted, end, zero_as_unlimited(max_len)));
    let found: Vec<_> = found
        .skip(rank.unsigned_abs() as usize - 1)
        .take(count.map_or(1, zero_as_unlimited))
        .collect();
    match count {
        Some(_) => cx.reply.array(found.len()),
        None if found.is_empty() => cx.reply.null(),
        None => {}
    }
    found.into_iter().for_each(|index| cx.reply.count(index));
    Ok(())
}

fn lset(cx: &mut Context, mut args: Args) -> Result<()> {
    let key = args.key()?;
    let list = cx.db.write::<List>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let index = position(list, args.parse()?).ok_or(Error::fixed("ERR index out of range"))?;
    list.set(index, args.bytes()?, &cx.config.packing);
    cx.changed(key, Event::LIST, "lset");
    cx.reply.ok();
    Ok(())
}

fn linsert(cx: &mut Context, mut args: Args) -> Result<()> {
    let key = args.key()?;
    let offset =
        ["BEFORE", "AFTER"].iter().position(|side| args.flag(side)).ok_or(Error::SYNTAX)?;
    let (pivot, element) = (args.bytes()?, args.bytes()?);
    let Some(list) = cx.db.write::<List>(key)? else {
        cx.reply.count(0);
        return Ok(());
    };
    let Some(index) = list.iter().position(|other| other == pivot) else {
        cx.reply.integer(-1);
        return Ok(());
    };
    list.insert(index + offset, element, &cx.config.packing);
    cx.reply.count(list.len());
    cx.changed(key, Event::LIST, "linsert");
    Ok(())
}

fn lrem(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, count, element) = (args.key()?, signed_count(&mut args)?, args.bytes()?);
    let (mut found, packing) = (Vec::new(), cx.config.packing);
    if let Some(list) = cx.db.write::<List>(key)? {
        let end = if count < 0 { End::Back } else { End::Front };
        let count = zero_as_unlimited(count.unsigned_abs() as usize);
        found.extend(occurrences(list, element, end, usize::MAX).take(count));
        found.sort_unstable();
        for run in found.chunk_by(|a, b| a + 1 == *b).rev() {
            list.remove(run[0]..run[0] + run.len(), &packing);
        }
    }
    changed_elements(cx, key, Event::LIST, "lrem", found.len());
    cx.reply.count(found.len());
    Ok(())
}

fn ltrim(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, start, stop) = (args.key()?, args.parse()?, args.parse()?);
    if let Some(list) = cx.db.write::<List>(key)? {
        let (kept, len, packing) = (ranks(start, stop, list.len()), list.len(), cx.config.packing);
        list.remove(kept.end..len, &packing);
        list.remove(0..kept.start, &packing);
        changed_elements(cx, key, Event::LIST, "ltrim", (len - kept.len()).max(1));
    }
    cx.reply.ok();
    Ok(())
}
