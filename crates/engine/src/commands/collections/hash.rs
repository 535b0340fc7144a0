//! Hashes. Reads hide a field whose time has passed, and writes first remove those that they name.

use redoubt_resp::number::parse_integer;
use redoubt_store::Key;
use redoubt_store::collections::Hash;

use super::expired_fields::{Clock, expire_named};
use super::hash_expiry::propagate_expiry;
use super::random::{Detail, Draw};
use super::{changed_elements, stored_elements};
use crate::FromArg;
use crate::command::prelude::*;
use crate::extended::Extended;

pub static GROUP: Group = Group {
    name: "hash",
    category: Category::HASH,
    commands: &[
        Command::new("hset", -4, WRITE | GROWS | FAST, hset)
            .keys(&[key(1, Access::UPDATES)])
            .member_at(2)
            .doc("key field value [field value ...]", "Sets fields, and returns how many are new."),
        Command::new("hmset", -4, WRITE | GROWS | FAST, hmset)
            .keys(&[key(1, Access::UPDATES)])
            .member_at(2)
            .doc("key field value [field value ...]", "Sets fields."),
        Command::new("hsetnx", 4, WRITE | GROWS | FAST, hsetnx)
            .keys(&[key(1, Access::ADDS)])
            .member_at(2)
            .doc("key field value", "Sets a field that does not exist."),
        Command::new("hdel", -3, WRITE | FAST, hdel)
            .keys(&[key(1, Access::TRIMS)])
            .member_at(2)
            .doc("key field [field ...]", "Removes fields."),
        Command::new("hincrby", 4, WRITE | GROWS | FAST, hincrby)
            .keys(&[key(1, Access::EDITS)])
            .member_at(2)
            .doc("key field increment", "Adds an integer to a field."),
        Command::new("hincrbyfloat", 4, WRITE | GROWS | FAST, hincrbyfloat)
            .keys(&[key(1, Access::EDITS)])
            .member_at(2)
            .doc("key field increment", "Adds a decimal number to a field."),
        Command::new("hget", 3, READ | FAST, hget)
            .keys(&[key(1, Access::READS)])
            .member_at(2)
            .doc("key field", "Returns a field's value."),
        Command::new("hmget", -3, READ | FAST, hmget)
            .keys(&[key(1, Access::READS)])
            .member_at(2)
            .doc("key field [field ...]", "Returns the values of several fields."),
        Command::new("hexists", 3, READ | FAST, hexists)
            .keys(&[key(1, Access::INSPECTS)])
            .member_at(2)
            .doc("key field", "Tells whether a field exists."),
        Command::new("hstrlen", 3, READ | FAST, hstrlen)
            .keys(&[key(1, Access::INSPECTS)])
            .member_at(2)
            .doc("key field", "Returns the length of a field's value."),
        Command::new("hlen", 2, READ | FAST, hlen)
            .keys(&[key(1, Access::INSPECTS)])
            .doc("key", "Returns the number of fields."),
        Command::new("hkeys", 2, READ, |cx, args| list(cx, args, |(field, _)| field))
            .keys(&[key(1, Access::READS)])
            .doc("key", "Returns every field."),
        Command::new("hvals", 2, READ, |cx, args| list(cx, args, |(_, value)| value))
            .keys(&[key(1, Access::READS)])
            .doc("key", "Returns every value."),
        Command::new("hgetall", 2, READ, hgetall)
            .keys(&[key(1, Access::READS)])
            .doc("key", "Returns every field with its value."),
        Command::new("hrandfield", -2, READ, hrandfield)
            .keys(&[key(1, Access::READS)])
            .doc("key [count [WITHVALUES]]", "Returns fields picked at random."),
        Command::new("hscan", -3, READ, hscan).keys(&[key(1, Access::READS)]).doc(
            "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
            "Walks a hash a few fields at a time.",
        ),
    ],
};

/// Returns how many fields are new.
fn set_fields(cx: &mut Context, mut args: Args, command: &str) -> Result<usize> {
    let (key, packing) = (args.key()?, cx.config.packing);
    let pairs = args.len() / 2;
    if args.len() % 2 == 1 {
        return Err(Error::arity(command));
    }
    expire_named(cx, key, { args }.rest().step_by(2))?;
    let (hash, mut added) = (cx.db.write_or_create::<Hash>(key)?, 0);
    for _ in 0..pairs {
        added += usize::from(hash.insert(args.bytes()?, args.bytes()?, &packing));
    }
    stored_elements(cx, key, Event::HASH, "hset", pairs);
    Ok(added)
}

fn hset(cx: &mut Context, args: Args) -> Result<()> {
    set_fields(cx, args, "hset").map(|added| cx.reply.count(added))
}

fn hmset(cx: &mut Context, args: Args) -> Result<()> {
    set_fields(cx, args, "hmset").map(|_| cx.reply.ok())
}

/// A field's value, for a command that is about to write it.
fn value_to_change<'a>(cx: &'a mut Context, key: Key, field: &[u8]) -> Result<Option<&'a [u8]>> {
    expire_named(cx, key, [field])?;
    Ok(cx.db.peek_as::<Hash>(key)?.and_then(|hash| hash.get(field)))
}

/// Returns the field's expiry, which stays as it was.
fn update(
    cx: &mut Context,
    key: Key,
    field: &[u8],
    value: &[u8],
    event: &str,
) -> Result<Option<u64>> {
    let hash = cx.db.write_or_create::<Hash>(key)?;
    hash.update(field, value, &cx.config.packing);
    let expiry = hash.expiry(field);
    cx.changed(key, Event::HASH, event);
    Ok(expiry)
}

fn hsetnx(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, field, value) = (args.key()?, args.bytes()?, args.bytes()?);
    let is_new = value_to_change(cx, key, field)?.is_none();
    if is_new {
        update(cx, key, field, value, "hset")?;
    }
    cx.reply.flag(is_new);
    Ok(())
}

fn hdel(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, fields) = (args.key()?, args.rest());
    expire_named(cx, key, fields.clone())?;
    let removed = cx
        .db
        .write::<Hash>(key)?
        .map_or(0, |hash| fields.filter(|field| hash.remove(field)).count());
    changed_elements(cx, key, Event::HASH, "hdel", removed);
    cx.reply.count(removed);
    Ok(())
}

fn hincrby(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, field, increment) = (args.key()?, args.bytes()?, args.parse()?);
    let old = value_to_change(cx, key, field)?.map_or(Some(0), parse_integer);
    let old = old.ok_or(Error::fixed("ERR hash value is not an integer"))?;
    let sum = old.checked_add(increment).ok_or(Error::OVERFLOW)?;
    update(cx, key, field, itoa::Buffer::new().format(sum).as_bytes(), "hincrby")?;
    cx.reply.integer(sum);
    Ok(())
}

fn hincrbyfloat(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, field, increment) = (args.key()?, args.bytes()?, args.parse::<Extended>()?);
    if !increment.is_finite() {
        return Err(Error::new("value is NaN or Infinity"));
    }
    let old = value_to_change(cx, key, field)?.map_or(Ok(Extended::ZERO), Extended::from_arg);
    let sum = old.map_err(|_| Error::new("hash value is not a float"))?.plus(increment)?;
    let expiry = update(cx, key, field, sum.as_bytes(), "hincrbyfloat")?;
    // Another server might round the sum differently.
    cx.propagate([b"HSET", key.bytes(), field, sum.as_bytes()]);
    if let Some(at_ms) = expiry {
        propagate_expiry(cx, key, at_ms, &[field]);
    }
    cx.reply.bulk(sum);
    Ok(())
}

fn read_field<'a>(db: &'a crate::Db, mut args: Args) -> Result<Option<&'a [u8]>> {
    let (key, field) = (args.key()?, args.bytes()?);
    Ok(db.read::<Hash>(key)?.and_then(|hash| Clock::of(db).get(hash, field)))
}

fn hget(cx: &mut Context, args: Args) -> Result<()> {
    read_field(&cx.db, args).map(|value| cx.reply.bulk_or_null(value))
}

fn hexists(cx: &mut Context, args: Args) -> Result<()> {
    read_field(&cx.db, args).map(|value| cx.reply.flag(value.is_some()))
}

fn hstrlen(cx: &mut Context, args: Args) -> Result<()> {
    read_field(&cx.db, args).map(|value| cx.reply.count(value.map_or(0, <[u8]>::len)))
}

fn hmget(cx: &mut Context, mut args: Args) -> Result<()> {
    let (hash, clock) = (cx.db.read::<Hash>(args.key()?)?, Clock::of(&cx.db));
    cx.reply.array(args.len());
    args.rest()
        .for_each(|field| cx.reply.bulk_or_null(hash.and_then(|hash| clock.get(hash, field))));
    Ok(())
}

fn hlen(cx: &mut Context, mut args: Args) -> Result<()> {
    let (hash, clock) = (cx.db.read::<Hash>(args.key()?)?, Clock::of(&cx.db));
    cx.reply.count(hash.map_or(0, |hash| hash.len() - clock.expired(hash).len()));
    Ok(())
}

fn list(
    cx: &mut Context,
    mut args: Args,
    part: impl for<'a> Fn((&'a [u8], &'a [u8])) -> &'a [u8],
) -> Result<()> {
    let hash = Clock::of(&cx.db).without_expired(cx.db.read(args.key()?)?);
    cx.reply.array(hash.len());
    hash.iter().for_each(|pair| cx.reply.bulk(part(pair)));
    Ok(())
}

fn hgetall(cx: &mut Context, mut args: Args) -> Result<()> {
    let hash = Clock::of(&cx.db).without_expired(cx.db.read(args.key()?)?);
    cx.reply.map(hash.len());
    hash.iter().for_each(|(field, value)| {
        cx.reply.bulk(field);
        cx.reply.bulk(value);
    });
    Ok(())
}

fn hrandfield(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, draw) = (args.key()?, Draw::parse(args, Some("WITHVALUES"))?);
    let hash = Clock::of(&cx.db).without_expired(cx.db.read(key)?);
    draw.answer(Some(&*hash).filter(|hash| !hash.is_empty()), &mut cx.reply, &mut cx.random)
}

fn hscan(cx: &mut Context, args: Args) -> Result<()> {
    let clock = Clock::of(&cx.db);
    super::scan::scan::<Hash>(cx, args, true, |hash, cursor, visit| {
        hash.scan(cursor, |(field, value)| {
            if !clock.has_expired(hash, field) {
                visit((field, Detail::Value(value)));
            }
        })
    })
}
