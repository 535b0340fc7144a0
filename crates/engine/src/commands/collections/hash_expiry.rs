//! The commands that set and read the expiry of a hash's fields.

use redoubt_store::Key;
use redoubt_store::collections::Hash;

use super::changed_elements;
use super::expired_fields::{Clock, expire_named};
use super::field_options::{Expiry, FieldList, Unit, fields};
use crate::command::prelude::*;

const NO_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;
const REFUSED: i64 = 0;
const CHANGED: i64 = 1;
const REMOVED: i64 = 2;

const UPDATES: &[KeySpec] = &[key(1, Access::UPDATES)];
const READS: &[KeySpec] = &[key(1, Access::READS)];
const FIELDS: &str = "key FIELDS numfields field [field ...]";
const TIME_AND_FIELDS: &str = "key time [NX|XX|GT|LT] FIELDS numfields field [field ...]";

pub static GROUP: Group = Group {
    name: "hash",
    category: Category::HASH,
    commands: &[
        Command::new("hexpire", -6, WRITE | FAST, |cx, args| hexpire(cx, args, Unit::EX))
            .keys(UPDATES)
            .doc(TIME_AND_FIELDS, "Makes fields expire after some seconds."),
        Command::new("hpexpire", -6, WRITE | FAST, |cx, args| hexpire(cx, args, Unit::PX))
            .keys(UPDATES)
            .doc(TIME_AND_FIELDS, "Makes fields expire after some milliseconds."),
        Command::new("hexpireat", -6, WRITE | FAST, |cx, args| hexpire(cx, args, Unit::EXAT))
            .keys(UPDATES)
            .doc(TIME_AND_FIELDS, "Makes fields expire at a Unix time in seconds."),
        Command::new("hpexpireat", -6, WRITE | FAST, |cx, args| hexpire(cx, args, Unit::PXAT))
            .keys(UPDATES)
            .doc(TIME_AND_FIELDS, "Makes fields expire at a Unix time in milliseconds."),
        Command::new("httl", -5, READ | FAST, |cx, args| httl(cx, args, Unit::EX))
            .keys(READS)
            .doc(FIELDS, "Returns the seconds that fields have left."),
        Command::new("hpttl", -5, READ | FAST, |cx, args| httl(cx, args, Unit::PX))
            .keys(READS)
            .doc(FIELDS, "Returns the milliseconds that fields have left."),
        Command::new("hexpiretime", -5, READ | FAST, |cx, args| httl(cx, args, Unit::EXAT))
            .keys(READS)
            .doc(FIELDS, "Returns when fields expire, in Unix seconds."),
        Command::new("hpexpiretime", -5, READ | FAST, |cx, args| httl(cx, args, Unit::PXAT))
            .keys(READS)
            .doc(FIELDS, "Returns when fields expire, in Unix milliseconds."),
        Command::new("hpersist", -5, WRITE | FAST, hpersist).keys(UPDATES).doc(FIELDS, "Stops fields from expiring."),
        Command::new("hgetdel", -5, WRITE | FAST, hgetdel)
            .keys(&[key(1, Access::POPS)])
            .doc(FIELDS, "Removes fields and returns their values."),
        Command::new("hgetex", -5, WRITE | FAST, hgetex).keys(&[key(1, Access::EDITS)]).doc(
            "key [(EX|PX|EXAT|PXAT) time|PERSIST] FIELDS numfields field [field ...]",
            "Returns the values of fields and changes their expiry.",
        ),
        Command::new("hsetex", -6, WRITE | GROWS | FAST, hsetex).keys(UPDATES).doc(
            "key [NX|XX] [FNX|FXX] [(EX|PX|EXAT|PXAT) time|KEEPTTL] FIELDS numfields field value [field value ...]",
            "Sets fields together with their expiry.",
        ),
    ],
};

fn propagate_fields(cx: &mut Context, head: &[&[u8]], fields: &[&[u8]]) {
    let mut count = itoa::Buffer::new();
    cx.propagate_parts(&[head, &[b"FIELDS", count.format(fields.len()).as_bytes()], fields]);
}

pub(super) fn propagate_expiry(cx: &mut Context, key: Key, at_ms: u64, fields: &[&[u8]]) {
    let mut time = itoa::Buffer::new();
    propagate_fields(cx, &[b"HPEXPIREAT", key.bytes(), time.format(at_ms).as_bytes()], fields);
}

/// Makes fields expire, or removes them if that time has come. Replies with what `answer` writes
/// for each field, given the hash as it is just before; `answer` also says whether to go ahead.
fn set_expiries(
    cx: &mut Context,
    key: Key,
    at_ms: u64,
    fields: &[&[u8]],
    mut answer: impl FnMut(&mut redoubt_resp::Reply, &Hash, &[u8]) -> bool,
) -> Result<()> {
    let (has_passed, mut missing) = (cx.db.has_passed(at_ms as i64), Hash::default());
    let hash = cx.db.write::<Hash>(key)?.unwrap_or(&mut missing);
    // The schedule may be early, so a key that is in it for a sooner field can stay where it is.
    let is_scheduled = hash.first_expiry().is_some_and(|(_, first_ms)| first_ms <= at_ms);
    let mut changed = fields.to_vec();
    changed.retain(|field| {
        let goes_ahead = answer(&mut cx.reply, hash, field) && hash.get(field).is_some();
        match goes_ahead {
            true if has_passed => _ = hash.remove(field),
            true => hash.set_expiry(field, at_ms),
            false => {}
        }
        goes_ahead
    });
    if changed.is_empty() {
        return Ok(());
    }
    if has_passed {
        cx.propagate_parts(&[&[b"HDEL", key.bytes()], &changed]);
    } else {
        if !is_scheduled {
            cx.db.keyspace[cx.db.selected].schedule_fields(key);
        }
        propagate_expiry(cx, key, at_ms, &changed);
    }
    changed_elements(
        cx,
        key,
        Event::HASH,
        if has_passed { "hdel" } else { "hexpire" },
        changed.len(),
    );
    Ok(())
}

/// Like `set_expiries`, but clears them.
fn clear_expiries(
    cx: &mut Context,
    key: Key,
    fields: &[&[u8]],
    answer: impl Fn(&mut redoubt_resp::Reply, &Hash, &[u8]),
) -> Result<()> {
    let mut missing = Hash::default();
    let hash = cx.db.write::<Hash>(key)?.unwrap_or(&mut missing);
    let mut changed = fields.to_vec();
    changed.retain(|field| {
        answer(&mut cx.reply, hash, field);
        hash.persist(field)
    });
    if !changed.is_empty() {
        propagate_fields(cx, &[b"HPERSIST", key.bytes()], &changed);
    }
    changed_elements(cx, key, Event::HASH, "hpersist", changed.len());
    Ok(())
}

/// Takes the key, and gives a wrong type precedence over every other error.
fn hash_key<'a>(cx: &Context, args: &mut Args<'a>) -> Result<Key<'a>> {
    let key = args.key()?;
    cx.db.peek_as::<Hash>(key).map(|_| key)
}

fn hexpire(cx: &mut Context, mut args: Args, unit: Unit) -> Result<()> {
    let (key, at_ms) = (hash_key(cx, &mut args)?, unit.parse(cx, &mut args)?);
    let mut condition = None;
    let fields = FieldList::OF_HEXPIRE.parse(args, |option, _| {
        let Some(named) = ["NX", "XX", "GT", "LT"].into_iter().find(|it| *it == option) else {
            return Ok(false);
        };
        match condition.replace(named) {
            Some(other) if other != named => Err(Error::new("Multiple condition flags specified")),
            _ => Ok(true),
        }
    })?;
    expire_named(cx, key, fields.iter().copied())?;
    let success = if cx.db.has_passed(at_ms as i64) { REMOVED } else { CHANGED };
    cx.reply.array(fields.len());
    set_expiries(cx, key, at_ms, &fields, |reply, hash, field| {
        let old = hash.expiry(field);
        let is_allowed = match condition {
            Some("NX") => old.is_none(),
            Some("XX") => old.is_some(),
            Some("GT") => old.is_some_and(|old| at_ms > old),
            Some(_) => old.is_none_or(|old| at_ms < old),
            None => true,
        };
        reply.integer(
            hash.get(field).map_or(NO_FIELD, |_| if is_allowed { success } else { REFUSED }),
        );
        is_allowed
    })
}

fn httl(cx: &mut Context, mut args: Args, unit: Unit) -> Result<()> {
    let (hash, clock) = (cx.db.read::<Hash>(args.key()?)?, Clock::of(&cx.db));
    let (fields, origin) = (fields(cx, args)?, unit.origin(cx) as u64);
    cx.reply.array(fields.len());
    for field in fields {
        let expiry =
            hash.filter(|hash| clock.get(hash, field).is_some()).map(|hash| hash.expiry(field));
        let in_units =
            |at_ms: u64| at_ms.saturating_sub(origin).div_ceil(unit.millis as u64) as i64;
        cx.reply.integer(expiry.map_or(NO_FIELD, |expiry| expiry.map_or(NO_EXPIRY, in_units)));
    }
    Ok(())
}

fn hpersist(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, fields) = (hash_key(cx, &mut args)?, fields(cx, args)?);
    expire_named(cx, key, fields.iter().copied())?;
    cx.reply.array(fields.len());
    clear_expiries(cx, key, &fields, |reply, hash, field| {
        reply.integer(
            hash.get(field).map_or(NO_FIELD, |_| hash.expiry(field).map_or(NO_EXPIRY, |_| CHANGED)),
        );
    })
}

fn hgetdel(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, mut fields) = (hash_key(cx, &mut args)?, fields(cx, args)?);
    expire_named(cx, key, fields.iter().copied())?;
    let mut missing = Hash::default();
    let hash = cx.db.write::<Hash>(key)?.unwrap_or(&mut missing);
    cx.reply.array(fields.len());
    fields.retain(|field| {
        cx.reply.bulk_or_null(hash.get(field));
        hash.remove(field)
    });
    if !fields.is_empty() {
        cx.propagate_parts(&[&[b"HDEL", key.bytes()], &fields]);
    }
    changed_elements(cx, key, Event::HASH, "hdel", fields.len());
    Ok(())
}

fn hgetex(cx: &mut Context, mut args: Args) -> Result<()> {
    let key = hash_key(cx, &mut args)?;
    let mut expiry = Expiry::default();
    let fields = FieldList::OF_HGETEX
        .parse(args, |option, args| expiry.take(cx, option, "PERSIST", args))?;
    let Expiry { at_ms, has_other: persists } = expiry;
    expire_named(cx, key, fields.iter().copied())?;
    cx.reply.array(fields.len());
    match at_ms {
        Some(at_ms) => set_expiries(cx, key, at_ms, &fields, |reply, hash, field| {
            reply.bulk_or_null(hash.get(field));
            true
        }),
        None if persists => clear_expiries(cx, key, &fields, |reply, hash, field| {
            reply.bulk_or_null(hash.get(field))
        }),
        None => cx.db.read::<Hash>(key).map(|hash| {
            fields
                .iter()
                .for_each(|field| cx.reply.bulk_or_null(hash.and_then(|hash| hash.get(field))));
        }),
    }
}

fn hsetex(cx: &mut Context, mut args: Args) -> Result<()> {
    let key = args.key()?;
    let (mut must_exist, mut key_must_exist, mut expiry) = (None, None, Expiry::default());
    let pairs = FieldList::OF_HSETEX.parse(args, |option, args| match option {
        "NX" | "XX" if key_must_exist == Some(option == "NX") => Err(Error::SYNTAX),
        "NX" | "XX" => {
            key_must_exist = Some(option == "XX");
            Ok(true)
        }
        "FNX" | "FXX" if must_exist.is_some() => {
            Err(Error::new("Only one of FXX or FNX arguments can be specified"))
        }
        "FNX" | "FXX" => {
            must_exist = Some(option == "FXX");
            Ok(true)
        }
        _ => expiry.take(cx, option, "KEEPTTL", args),
    })?;
    let Expiry { at_ms, has_other: keeps_expiry } = expiry;
    let names: Vec<&[u8]> = pairs.iter().copied().step_by(2).collect();
    expire_named(cx, key, names.iter().copied())?;
    if key_must_exist == Some(cx.db.peek_as::<Hash>(key)?.is_none()) {
        cx.reply.flag(false);
        return Ok(());
    }
    let hash = cx.db.write_or_create::<Hash>(key)?;
    if must_exist.is_some_and(|wanted| names.iter().any(|name| hash.get(name).is_some() != wanted))
    {
        cx.reply.flag(false);
        return Ok(());
    }
    // A new expiry takes the place of the old one below.
    let write = if keeps_expiry || at_ms.is_some() { Hash::update } else { Hash::insert };
    pairs.chunks(2).for_each(|pair| _ = write(hash, pair[0], pair[1], &cx.config.packing));
    let kept: Vec<_> = names
        .iter()
        .filter(|_| keeps_expiry)
        .filter_map(|&name| Some((name, hash.expiry(name)?)))
        .collect();
    // In commands that Redis 7.4 knows too.
    cx.propagate_parts(&[&[b"HSET", key.bytes()], &pairs]);
    kept.into_iter().for_each(|(name, at_ms)| propagate_expiry(cx, key, at_ms, &[name]));
    changed_elements(cx, key, Event::HASH, "hset", names.len());
    cx.reply.flag(true);
    at_ms.map_or(Ok(()), |at_ms| set_expiries(cx, key, at_ms, &names, |_, _, _| true))
}
