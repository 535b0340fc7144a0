//! Managing consumer groups and their consumers.

use redoubt_store::Key;
use redoubt_store::collections::Stream;
use redoubt_store::collections::stream::{self, StreamId};

use super::{no_group, parse_id_or_extreme};
use crate::command::prelude::*;
use crate::{Db, FromArg};

pub static GROUP: Group = Group {
    name: "stream",
    category: Category::STREAM,
    commands: &[Command::parent(
        "xgroup",
        &[
            Command::new("create", -5, WRITE | GROWS, create)
                .keys(&[key(2, Access::ADDS)])
                .doc("key group id|$ [MKSTREAM] [ENTRIESREAD count]", "Creates a consumer group."),
            Command::new("setid", -5, WRITE, setid).keys(&[key(2, Access::UPDATES)]).doc(
                "key group id|$ [ENTRIESREAD count]",
                "Sets the last id that a group has delivered.",
            ),
            Command::new("destroy", 4, WRITE, destroy)
                .keys(&[key(2, Access::TRIMS)])
                .doc("key group", "Removes a consumer group."),
            Command::new("createconsumer", 5, WRITE | GROWS, create_consumer)
                .keys(&[key(2, Access::ADDS)])
                .doc("key group consumer", "Adds a consumer to a group."),
            Command::new("delconsumer", 5, WRITE, delete_consumer)
                .keys(&[key(2, Access::TRIMS)])
                .doc("key group consumer", "Removes a consumer with its pending entries."),
        ],
    )
    .doc("", "Manages consumer groups.")],
};

const NO_KEY: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

/// Returns ENTRIESREAD's count, and whether MKSTREAM was given.
fn options(mut args: Args, may_make_stream: bool) -> Result<(Option<u64>, bool)> {
    let (mut entries_read, mut makes_stream) = (None, false);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "MKSTREAM" if may_make_stream => makes_stream = true,
            "ENTRIESREAD" if !args.is_empty() => match args.parse::<i64>()? {
                ..-1 => return Err(Error::new("value for ENTRIESREAD must be positive or -1")),
                count => entries_read = count.try_into().ok(),
            },
            _ => return Err(super::bad_subcommand(args, "XGROUP")),
        }
    }
    Ok((entries_read, makes_stream))
}

fn existing<'a>(db: &'a mut Db, key: Key, name: &[u8]) -> Result<&'a mut stream::Group> {
    db.write::<Stream>(key)?.ok_or(NO_KEY)?.groups.get_mut(name).ok_or_else(|| no_group(key, name))
}

fn create(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, name, id) = (args.key()?, args.bytes()?, args.bytes()?);
    let (entries_read, makes_stream) = options(args, true)?;
    let last_id = cx.db.peek_as::<Stream>(key)?.map(|stream| stream.last_id);
    let last_id = last_id.or(makes_stream.then_some(StreamId::MIN)).ok_or(NO_KEY)?;
    let id = if id == b"$" { last_id } else { StreamId::from_arg(id)? };
    let stream = cx.db.write_or_create::<Stream>(key)?;
    if stream.groups.contains_key(name) {
        return Err(Error::coded("BUSYGROUP", "Consumer Group name already exists"));
    }
    let entries_read = entries_read.map(|read| read.min(stream.entries_added));
    stream.groups.insert(name.to_vec(), stream::Group::new(id, entries_read));
    cx.changed(key, Event::STREAM, "xgroup-create");
    cx.reply.ok();
    Ok(())
}

fn setid(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, name, id) = (args.key()?, args.bytes()?, args.bytes()?);
    let (entries_read, _) = options(args, false)?;
    let stream = cx.db.peek_as::<Stream>(key)?.ok_or(NO_KEY)?;
    let (last_id, entries_added) = (stream.last_id, stream.entries_added);
    let group = existing(&mut cx.db, key, name)?;
    group.last_delivered_id = if id == b"$" { last_id } else { parse_id_or_extreme(id, 0)? };
    group.entries_read = entries_read.map(|read| read.min(entries_added));
    cx.changed(key, Event::STREAM, "xgroup-setid");
    cx.reply.ok();
    Ok(())
}

fn destroy(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, name) = (args.key()?, args.bytes()?);
    let existed = cx.db.write::<Stream>(key)?.ok_or(NO_KEY)?.groups.remove(name).is_some();
    if existed {
        cx.changed(key, Event::STREAM, "xgroup-destroy");
    }
    cx.reply.flag(existed);
    Ok(())
}

fn create_consumer(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, name, consumer, now) = (args.key()?, args.bytes()?, args.bytes()?, cx.now());
    let group = existing(&mut cx.db, key, name)?;
    let is_new = !group.consumers().contains_key(consumer);
    if is_new {
        group.see(consumer, now as u64);
        cx.changed(key, Event::STREAM, "xgroup-createconsumer");
    }
    cx.reply.flag(is_new);
    Ok(())
}

fn delete_consumer(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, name, consumer) = (args.key()?, args.bytes()?, args.bytes()?);
    let pending = existing(&mut cx.db, key, name)?.remove_consumer(consumer);
    if pending.is_some() {
        cx.changed(key, Event::STREAM, "xgroup-delconsumer");
    }
    cx.reply.count(pending.unwrap_or(0));
    Ok(())
}
