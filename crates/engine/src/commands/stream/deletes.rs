//! Removing entries by id, with a choice of what becomes of groups that still refer to them.

use redoubt_store::Key;
use redoubt_store::collections::Stream;
use redoubt_store::collections::stream::StreamId;

use crate::FromArg;
use crate::command::prelude::*;
use crate::commands::collections::changed_elements;

const KEY: &[KeySpec] = &[key(1, Access::TRIMS)];

pub static GROUP: Group = Group {
    name: "stream",
    category: Category::STREAM,
    commands: &[
        Command::new("xdel", -3, WRITE | FAST, xdel)
            .keys(KEY)
            .doc("key id [id ...]", "Removes entries."),
        Command::new("xdelex", -5, WRITE | FAST, |cx, args| delete_each(cx, args, false))
            .keys(KEY)
            .doc(
                "key [KEEPREF|DELREF|ACKED] IDS numids id [id ...]",
                "Removes entries, and tells what became of each.",
            ),
        Command::new("xackdel", -6, WRITE | FAST, |cx, args| delete_each(cx, args, true))
            .keys(&[key(1, Access::TRIMS.union(Access::UPDATE))])
            .doc(
                "key group [KEEPREF|DELREF|ACKED] IDS numids id [id ...]",
                "Marks pending entries as done, and removes them.",
            ),
    ],
};

const NOT_FOUND: i64 = -1;
const REMOVED: i64 = 1;
const STILL_NEEDED: i64 = 2;

/// What to do with an entry that some group has not acknowledged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum References {
    /// Remove it, and leave its id pending.
    Keep,
    /// Remove it from the groups too.
    Drop,
    /// Leave it.
    Respect,
}

impl References {
    pub fn word(self) -> &'static str {
        ["KEEPREF", "DELREF", "ACKED"][self as usize]
    }

    pub fn take(args: &mut Args) -> Option<References> {
        let all = [References::Keep, References::Drop, References::Respect];
        all.into_iter().find(|choice| args.flag(choice.word()))
    }
}

fn xdel(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, mut removed) = (args.key()?, 0);
    if let Some(stream) = cx.db.write::<Stream>(key)? {
        let ids = args.rest().map(StreamId::from_arg).collect::<Result<Vec<_>>>()?;
        removed = ids.into_iter().filter(|&id| stream.delete(id)).count();
    }
    changed_elements(cx, key, Event::STREAM, "xdel", removed);
    cx.reply.count(removed);
    Ok(())
}

fn options<'a>(mut args: Args<'a>) -> Result<(References, Vec<&'a [u8]>)> {
    let (mut references, mut ids) = (None, None);
    while !args.is_empty() {
        if references.is_none()
            && let Some(choice) = References::take(&mut args)
        {
            references = Some(choice);
        } else if args.len() > 1 && args.flag("IDS") {
            let Ok(Count(count @ 1..)) = args.parse() else {
                return Err(Error::new("Number of IDs must be a positive integer"));
            };
            ids = Some((0..count).map(|_| args.bytes()).collect::<Result<_>>().map_err(|_| {
                Error::new("The `numids` parameter must match the number of arguments")
            })?);
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let ids = ids.ok_or(Error::fixed("ERR IDS option is required"))?;
    Ok((references.unwrap_or(References::Keep), ids))
}

/// XDELEX, or with `acknowledges`, XACKDEL.
fn delete_each(cx: &mut Context, mut args: Args, acknowledges: bool) -> Result<()> {
    let (key, own_group) = (args.key()?, acknowledges.then(|| args.bytes()).transpose()?);
    let stream = cx.db.write::<Stream>(key)?;
    let (references, ids) = options(args)?;
    cx.reply.array(ids.len());
    let has_group =
        |stream: &&mut Stream| own_group.is_none_or(|name| stream.groups.contains_key(name));
    let Some(stream) = stream.filter(has_group) else {
        ids.iter().for_each(|_| cx.reply.integer(NOT_FOUND));
        return Ok(());
    };
    let (mut acknowledged, mut removed) = (Vec::new(), Vec::new());
    for id in ids.into_iter().map(StreamId::from_arg).collect::<Result<Vec<_>>>()? {
        if let Some(name) = own_group {
            if !stream.groups.get_mut(name).is_some_and(|group| group.acknowledge(id)) {
                cx.reply.integer(NOT_FOUND);
                continue;
            }
            acknowledged.push((name.to_vec(), id));
        }
        if references == References::Respect && stream.is_needed(id) {
            cx.reply.integer(STILL_NEEDED);
            continue;
        }
        if references == References::Drop {
            for (name, group) in &mut stream.groups {
                acknowledged.extend(group.acknowledge(id).then(|| (name.clone(), id)));
            }
        }
        let existed = stream.delete(id);
        removed.extend(existed.then_some(id));
        cx.reply.integer(if existed || acknowledges { REMOVED } else { NOT_FOUND });
    }
    announce(cx, key, &acknowledged, &removed);
    Ok(())
}

/// In commands that every Redis knows.
fn announce(
    cx: &mut Context,
    key: Key,
    acknowledged: &[(Vec<u8>, StreamId)],
    removed: &[StreamId],
) {
    for (group, id) in acknowledged {
        cx.changed_without_key();
        cx.propagate([b"XACK", key.bytes(), group, id.to_string().as_bytes()]);
    }
    for id in removed {
        cx.propagate([b"XDEL", key.bytes(), id.to_string().as_bytes()]);
    }
    changed_elements(cx, key, Event::STREAM, "xdel", removed.len());
}
