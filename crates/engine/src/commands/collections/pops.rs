//! Popping from the first of several keys that has anything, which lists and sorted sets both do.

use redoubt_resp::Reply;
use redoubt_store::Key;
use redoubt_store::collections::{Collection, End, Kind};

use super::positive;
use crate::command::prelude::*;

pub trait Poppable: Kind {
    /// The commands that pop from the front and from the back. They name the events too.
    const COMMANDS: [&'static str; 2];
    /// The arguments that choose the front and the back.
    const ENDS: [&'static str; 2];
    const CLASS: Event;

    /// Writes up to `count` elements from `end` and removes them. Returns how many there were.
    fn pop(cx: &mut Context, key: Key, end: End, count: usize, layout: Layout) -> Result<usize>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// The elements' parts, with nothing around them.
    Bare,
    /// An array with an item for each element.
    Array,
}

pub fn end<T: Poppable>(args: &mut Args) -> Result<End> {
    [End::Front, End::Back]
        .into_iter()
        .find(|&end| args.flag(T::ENDS[end as usize]))
        .ok_or(Error::SYNTAX)
}

pub fn pop<T: Poppable>(
    cx: &mut Context,
    key: Key,
    end: End,
    count: usize,
    layout: Layout,
) -> Result<usize> {
    let popped = T::pop(cx, key, end, count, layout)?;
    super::changed_elements(cx, key, T::CLASS, T::COMMANDS[end as usize], popped);
    Ok(popped)
}

fn first_filled<'a, T: Kind>(cx: &Context, keys: &[Key<'a>]) -> Result<Option<Key<'a>>> {
    for &key in keys {
        if cx.db.peek_as::<T>(key)?.is_some() {
            return Ok(Some(key));
        }
    }
    Ok(None)
}

pub fn wait<T: Kind>(cx: &mut Context, keys: &[Key], timeout: Timeout) -> Result<()> {
    let type_name = Some(Into::<Collection>::into(T::default()).type_name());
    cx.block(Block { keys, type_name, timeout, on_timeout: Reply::null_array, retry_as: None })
}

/// BLPOP and its kin. The reply is the key followed by one element's `parts`.
pub fn blocking_pop<T: Poppable>(
    cx: &mut Context,
    mut args: Args,
    end: End,
    parts: usize,
) -> Result<()> {
    let keys = args.keys(args.len() - 1)?;
    let timeout = args.parse()?;
    let Some(key) = first_filled::<T>(cx, &keys)? else { return wait::<T>(cx, &keys, timeout) };
    cx.reply.array(1 + parts);
    cx.reply.bulk(key.bytes());
    pop::<T>(cx, key, end, 1, Layout::Bare)?;
    cx.propagate([T::COMMANDS[end as usize].to_uppercase().as_bytes(), key.bytes()]);
    Ok(())
}

/// LMPOP and ZMPOP, and with `blocks` their forms that start with a timeout.
pub fn multi_pop<T: Poppable>(cx: &mut Context, mut args: Args, blocks: bool) -> Result<()> {
    let mut timeout_args = args;
    if blocks {
        args.bytes()?;
    }
    let key_count = positive(&mut args, "numkeys should be greater than 0")?;
    let (keys, end) = (args.keys(key_count)?, end::<T>(&mut args)?);
    let count =
        if args.flag("COUNT") { positive(&mut args, "count should be greater than 0")? } else { 1 };
    args.end()?;
    let timeout = blocks.then(|| timeout_args.parse()).transpose()?;
    match (first_filled::<T>(cx, &keys)?, timeout) {
        (Some(key), _) => {
            cx.reply.array(2);
            cx.reply.bulk(key.bytes());
            let popped = pop::<T>(cx, key, end, count, Layout::Array)?.to_string();
            let command = T::COMMANDS[end as usize].to_uppercase();
            cx.propagate([command.as_bytes(), key.bytes(), popped.as_bytes()]);
        }
        (None, Some(timeout)) => wait::<T>(cx, &keys, timeout)?,
        (None, None) => cx.reply.null_array(),
    }
    Ok(())
}
