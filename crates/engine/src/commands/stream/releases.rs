//! XNACK: giving pending entries back, so that another consumer may claim them at once.

use redoubt_store::collections::Stream;
use redoubt_store::collections::stream::StreamId;

use super::{IdText, MAX_DELIVERIES, no_key_or_group};
use crate::command::prelude::*;

pub static GROUP: Group = Group {
    name: "stream",
    category: Category::STREAM,
    commands: &[Command::new("xnack", -7, WRITE | FAST, xnack)
        .member_at(2)
        .keys(&[key(1, Access::UPDATES)])
        .doc(
            "key group SILENT|FAIL|FATAL IDS numids id... [RETRYCOUNT count] [FORCE]",
            "Gives pending entries back to their group.",
        )],
};

struct Options {
    /// Gives an entry's new count of deliveries from its old one.
    recount: fn(u64) -> u64,
    count: Option<u64>,
    forces: bool,
    ids: Vec<StreamId>,
}

fn options(args: &mut Args) -> Result<Options> {
    let recount: fn(u64) -> u64 = match args.keyword().ok_or(Error::SYNTAX)?.as_str() {
        "SILENT" => |count| count.saturating_sub(1),
        "FAIL" => |count| count,
        "FATAL" => |_| MAX_DELIVERIES,
        _ => return Err(Error::new("mode must be SILENT, FAIL, or FATAL")),
    };
    let (mut count, mut forces, mut listed) = (None, false, None);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "IDS" if !args.is_empty() => {
                let Ok(Count(len @ 1..)) = args.parse() else {
                    return Err(Error::new("numids must be a positive integer"));
                };
                if len > args.len() {
                    return Err(Error::new("number of IDs doesn't match numids"));
                }
                listed = Some((*args, len));
                (0..len).try_for_each(|_| args.bytes().map(drop))?;
            }
            "RETRYCOUNT" if !args.is_empty() => {
                let number = u64::try_from(args.parse::<i64>()?);
                count =
                    Some(number.map_err(|_| Error::new("Invalid RETRYCOUNT value, must be >= 0"))?);
            }
            "FORCE" => forces = true,
            _ => {
                let name = Error::excerpt(option.original);
                return Err(Error::new(format_args!("Unrecognized XNACK option '{name}'")));
            }
        }
    }
    let (mut words, len) = listed.ok_or(Error::fixed("ERR syntax error, expected IDS keyword"))?;
    Ok(Options {
        recount,
        count,
        forces,
        ids: (0..len).map(|_| words.parse()).collect::<Result<_>>()?,
    })
}

fn xnack(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, name) = (args.key()?, args.bytes()?);
    let found = cx.db.write::<Stream>(key)?.and_then(|stream| stream.with_group(name));
    let (stream, group) = found.ok_or_else(|| no_key_or_group(key, name, ""))?;
    let (options, mut released) = (options(&mut args)?, Vec::new());
    let was_novel = group.released_len() > 0;
    for &id in &options.ids {
        let forced = (options.forces && stream.entries.get(id).is_some()).then_some(0);
        if let Some(old) = group.delivery(id).map(|(delivery, _)| delivery.count).or(forced) {
            let count = options.count.unwrap_or((options.recount)(old));
            group.release(id, count);
            released.push((id, count));
        }
    }
    cx.reply.count(released.len());
    if !released.is_empty() {
        if !was_novel {
            cx.db.note_novelty(key);
        }
        cx.waiting.signal(cx.db.selected, key.bytes());
    }
    // A replica is not told when a consumer reads its history, so its own counts may be lower.
    for (id, count) in released {
        cx.changed_without_key();
        let (id, mut digits) = (IdText::new(id), itoa::Buffer::new());
        cx.propagate_parts(&[
            &[b"XNACK", key.bytes(), name, b"FAIL", b"IDS", b"1", id.as_bytes()],
            &[b"RETRYCOUNT", digits.format(count).as_bytes(), b"FORCE"],
        ]);
    }
    Ok(())
}
