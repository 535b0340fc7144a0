//! Taking elements from the ends of lists, at once or by waiting for them.

use redoubt_store::Key;
use redoubt_store::collections::{End, List};

use super::pops::{self, Layout, Poppable};
use crate::command::prelude::*;

const MOVE_KEYS: &[KeySpec] = &[key(1, Access::POPS), key(2, Access::ADDS)];

pub static GROUP: Group = Group {
    name: "list",
    category: Category::LIST,
    commands: &[
        Command::new("lpop", -2, WRITE | FAST, |cx, args| pop(cx, args, End::Front))
            .keys(&[key(1, Access::POPS)])
            .doc("key [count]", "Removes and returns the first elements of a list."),
        Command::new("rpop", -2, WRITE | FAST, |cx, args| pop(cx, args, End::Back))
            .keys(&[key(1, Access::POPS)])
            .doc("key [count]", "Removes and returns the last elements of a list."),
        Command::new("blpop", -3, WRITE | BLOCKING, |cx, args| {
            pops::blocking_pop::<List>(cx, args, End::Front, 1)
        })
        .keys(&[key_range(1, -2, 1, Access::POPS)])
        .doc("key [key ...] timeout", "Like LPOP on the first list that exists, waiting for one."),
        Command::new("brpop", -3, WRITE | BLOCKING, |cx, args| {
            pops::blocking_pop::<List>(cx, args, End::Back, 1)
        })
        .keys(&[key_range(1, -2, 1, Access::POPS)])
        .doc("key [key ...] timeout", "Like RPOP on the first list that exists, waiting for one."),
        Command::new("lmpop", -4, WRITE, |cx, args| pops::multi_pop::<List>(cx, args, false))
            .keys(&[counted_keys(1, Access::POPS)])
            .doc(
                "numkeys key [key ...] LEFT|RIGHT [COUNT count]",
                "Pops from the first list that exists.",
            ),
        Command::new("blmpop", -5, WRITE | BLOCKING, |cx, args| {
            pops::multi_pop::<List>(cx, args, true)
        })
        .keys(&[counted_keys(2, Access::POPS)])
        .doc(
            "timeout numkeys key [key ...] LEFT|RIGHT [COUNT count]",
            "Like LMPOP, waiting for a list.",
        ),
        Command::new("lmove", 5, WRITE | GROWS, lmove).keys(MOVE_KEYS).doc(
            "source destination LEFT|RIGHT LEFT|RIGHT",
            "Moves an element from one list to another.",
        ),
        Command::new("blmove", 6, WRITE | GROWS | BLOCKING, lmove).keys(MOVE_KEYS).doc(
            "source destination LEFT|RIGHT LEFT|RIGHT timeout",
            "Like LMOVE, waiting for an element.",
        ),
        Command::new("rpoplpush", 3, WRITE | GROWS, rpoplpush).keys(MOVE_KEYS).doc(
            "source destination",
            "Moves the last element of one list to the front of another.",
        ),
        Command::new("brpoplpush", 4, WRITE | GROWS | BLOCKING, rpoplpush)
            .keys(MOVE_KEYS)
            .doc("source destination timeout", "Like RPOPLPUSH, waiting for an element."),
    ],
};

impl Poppable for List {
    const COMMANDS: [&'static str; 2] = ["lpop", "rpop"];
    const ENDS: [&'static str; 2] = ["LEFT", "RIGHT"];
    const CLASS: Event = Event::LIST;

    fn pop(cx: &mut Context, key: Key, end: End, count: usize, layout: Layout) -> Result<usize> {
        let Some(list) = cx.db.write::<List>(key)? else {
            if layout == Layout::Array {
                cx.reply.null_array()
            } else {
                cx.reply.null()
            }
            return Ok(0);
        };
        let (len, count) = (list.len(), count.min(list.len()));
        if layout == Layout::Array {
            cx.reply.array(count);
        }
        match end {
            End::Front => list.range(0..count).for_each(|element| cx.reply.bulk(element)),
            End::Back => {
                list.range(len - count..len).rev().for_each(|element| cx.reply.bulk(element))
            }
        }
        list.discard(end, count, &cx.config.packing);
        Ok(count)
    }
}

fn pop(cx: &mut Context, mut args: Args, end: End) -> Result<()> {
    let key = args.key()?;
    if args.len() > 1 {
        return Err(Error::arity(List::COMMANDS[end as usize]));
    }
    let (count, layout) =
        args.optional()?.map_or((1, Layout::Bare), |Count(count)| (count, Layout::Array));
    pops::pop::<List>(cx, key, end, count, layout).map(drop)
}

fn lmove(cx: &mut Context, mut args: Args) -> Result<()> {
    let keys = [args.key()?, args.key()?];
    let ends = [pops::end::<List>(&mut args)?, pops::end::<List>(&mut args)?];
    let timeout = args.optional()?;
    if move_element(cx, keys, ends, timeout)? && timeout.is_some() {
        let [from, to] = ends.map(|end| List::ENDS[end as usize].as_bytes());
        cx.propagate([b"LMOVE", keys[0].bytes(), keys[1].bytes(), from, to]);
    }
    Ok(())
}

fn rpoplpush(cx: &mut Context, mut args: Args) -> Result<()> {
    let (keys, timeout) = ([args.key()?, args.key()?], args.optional()?);
    if move_element(cx, keys, [End::Back, End::Front], timeout)? && timeout.is_some() {
        cx.propagate([b"RPOPLPUSH", keys[0].bytes(), keys[1].bytes()]);
    }
    Ok(())
}

/// Returns whether there was an element to move.
fn move_element(
    cx: &mut Context,
    [source, destination]: [Key; 2],
    [from, to]: [End; 2],
    timeout: Option<Timeout>,
) -> Result<bool> {
    let Some(element) = cx.db.peek_as::<List>(source)?.and_then(|list| list.peek(from)) else {
        match timeout.filter(|_| cx.may_wait()) {
            Some(timeout) => pops::wait::<List>(cx, &[source], timeout)?,
            None => cx.reply.null(),
        }
        return Ok(false);
    };
    let (element, packing) = (element.to_vec(), cx.config.packing);
    cx.db.peek_as::<List>(destination)?;
    if let Some(list) = cx.db.write::<List>(source)? {
        list.discard(from, 1, &packing);
    }
    cx.db.write_or_create::<List>(destination)?.push(to, &element, &packing);
    cx.changed(destination, Event::LIST, super::list::push_event(to));
    cx.changed(source, Event::LIST, List::COMMANDS[from as usize]);
    // One element changed, though two keys did.
    cx.stats.changes -= 1;
    cx.reply.bulk(element);
    Ok(true)
}
