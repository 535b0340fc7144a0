//! The commands that set and read the expiry of a hash's fields.

use redoubt_store::Key;
use redoubt_store::collections::Hash;

use super::expired_fields::{Clock, expire_named};
use super::{changed_elements, positive};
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
            "key [EX|PX|EXAT|PXAT time|PERSIST] FIELDS numfields field [field ...]",
            "Returns the values of fields and changes their expiry.",
        ),
        Command::new("hsetex", -6, WRITE | GROWS | FAST, hsetex).keys(UPDATES).doc(
            "key [FNX|FXX] [EX|PX|EXAT|PXAT time|KEEPTTL] FIELDS numfields field value [field value ...]",
            "Sets fields together with their expiry.",
        ),
    ],
};

#[derive(Clone, Copy)]
struct Unit {
    millis: i64,
    is_relative: bool,
}

impl Unit {
    const EX: Unit = Unit { millis: 1000, is_relative: true };
    const PX: Unit = Unit { millis: 1, is_relative: true };
    const EXAT: Unit = Unit { millis: 1000, is_relative: false };
    const PXAT: Unit = Unit { millis: 1, is_relative: false };

    fn named(option: &str) -> Option<Unit> {
        let units =
            [("EX", Unit::EX), ("PX", Unit::PX), ("EXAT", Unit::EXAT), ("PXAT", Unit::PXAT)];
        units.into_iter().find(|(name, _)| *name == option).map(|(_, unit)| unit)
    }

    fn origin(self, cx: &Context) -> i64 {
        if self.is_relative { cx.now() } else { 0 }
    }

    fn parse(self, cx: &Context, args: &mut Args) -> Result<u64> {
        let time: i64 = args.parse()?;
        if time < 0 {
            return Err(Error::new("invalid expire time, must be >= 0"));
        }
        let at_ms = time.saturating_mul(self.millis).saturating_add(self.origin(cx)) as u64;
        if at_ms > Hash::MAX_EXPIRY_MS && !cx.client.replays_writes() {
            let command = Error::excerpt(args.request().get(0).unwrap_or_default()).to_lowercase();
            return Err(Error::new(format_args!("invalid expire time in '{command}' command")));
        }
        Ok(at_ms.min(Hash::MAX_EXPIRY_MS))
    }
}

/// Redis words the errors for a bad count differently from command to command.
struct Wording {
    bad_count: &'static str,
    mismatch: &'static str,
}

const MISMATCH: &str = "The `numfields` parameter must match the number of arguments";
const USUAL: Wording =
    Wording { bad_count: "Number of fields must be a positive integer", mismatch: MISMATCH };

/// `FIELDS`, a count, and then `width` arguments for each field.
fn fields<'a>(mut args: Args<'a>, width: usize, wording: Wording) -> Result<Vec<&'a [u8]>> {
    if !args.flag("FIELDS") {
        return Err(Error::new(
            "Mandatory argument FIELDS is missing or not at the right position",
        ));
    }
    if positive(&mut args, wording.bad_count)?.checked_mul(width) != Some(args.len()) {
        return Err(Error::new(wording.mismatch));
    }
    Ok(args.rest().collect())
}

fn propagate_fields(cx: &mut Context, head: &[&[u8]], fields: &[&[u8]]) {
    cx.propagate([head, &[b"FIELDS", fields.len().to_string().as_bytes()], fields].concat());
}

pub(super) fn propagate_expiry(cx: &mut Context, key: Key, at_ms: u64, fields: &[&[u8]]) {
    propagate_fields(cx, &[b"HPEXPIREAT", key.bytes(), at_ms.to_string().as_bytes()], fields);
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
        cx.propagate([&[b"HDEL", key.bytes()], &changed[..]].concat());
    } else {
        cx.db.keyspace[cx.db.selected].schedule_fields(key);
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
    let condition = ["NX", "XX", "GT", "LT"].into_iter().find(|condition| args.flag(condition));
    let wording = Wording { bad_count: "Parameter `numFields` should be greater than 0", ..USUAL };
    let fields = fields(args, 1, wording)?;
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
    let (fields, origin) = (fields(args, 1, USUAL)?, unit.origin(cx) as u64);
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
    let (key, fields) = (hash_key(cx, &mut args)?, fields(args, 1, USUAL)?);
    expire_named(cx, key, fields.iter().copied())?;
    cx.reply.array(fields.len());
    clear_expiries(cx, key, &fields, |reply, hash, field| {
        reply.integer(
            hash.get(field).map_or(NO_FIELD, |_| hash.expiry(field).map_or(NO_EXPIRY, |_| CHANGED)),
        );
    })
}

fn hgetdel(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, mut fields) = (hash_key(cx, &mut args)?, fields(args, 1, USUAL)?);
    expire_named(cx, key, fields.iter().copied())?;
    let mut missing = Hash::default();
    let hash = cx.db.write::<Hash>(key)?.unwrap_or(&mut missing);
    cx.reply.array(fields.len());
    fields.retain(|field| {
        cx.reply.bulk_or_null(hash.get(field));
        hash.remove(field)
    });
    if !fields.is_empty() {
        cx.propagate([&[b"HDEL", key.bytes()], &fields[..]].concat());
    }
    changed_elements(cx, key, Event::HASH, "hdel", fields.len());
    Ok(())
}

fn hgetex(cx: &mut Context, mut args: Args) -> Result<()> {
    let key = hash_key(cx, &mut args)?;
    let unit = { args }.keyword().and_then(|option| Unit::named(option.as_str()));
    let persists = args.flag("PERSIST");
    let at_ms =
        unit.map(|unit| args.bytes().and_then(|_| unit.parse(cx, &mut args))).transpose()?;
    let fields = fields(args, 1, USUAL)?;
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
    let (mut must_exist, mut at_ms, mut keeps_expiry) = (None, None, false);
    while let Some(option) = { args }.keyword().filter(|option| option.as_str() != "FIELDS") {
        args.bytes()?;
        match (option.as_str(), Unit::named(option.as_str())) {
            ("FNX" | "FXX", _) if must_exist.is_some() => {
                return Err(Error::new("Only one of FXX or FNX arguments can be specified"));
            }
            (name @ ("FNX" | "FXX"), _) => must_exist = Some(name == "FXX"),
            ("KEEPTTL", _) | (_, Some(_)) if keeps_expiry || at_ms.is_some() => {
                return Err(Error::new(
                    "Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified",
                ));
            }
            ("KEEPTTL", _) => keeps_expiry = true,
            (_, Some(unit)) => at_ms = Some(unit.parse(cx, &mut args)?),
            _ => {
                return Err(Error::new(format_args!(
                    "unknown argument: {}",
                    Error::excerpt(option.original)
                )));
            }
        }
    }
    let mismatch = "wrong number of arguments for 'hsetex' command";
    let pairs = fields(args, 2, Wording { bad_count: "invalid number of fields", mismatch })?;
    let names: Vec<&[u8]> = pairs.iter().copied().step_by(2).collect();
    expire_named(cx, key, names.iter().copied())?;
    let hash = cx.db.write_or_create::<Hash>(key)?;
    if must_exist.is_some_and(|wanted| names.iter().any(|name| hash.get(name).is_some() != wanted))
    {
        cx.reply.flag(false);
        return Ok(());
    }
    let write = if keeps_expiry { Hash::update } else { Hash::insert };
    pairs.chunks(2).for_each(|pair| _ = write(hash, pair[0], pair[1], &cx.config.packing));
    let kept: Vec<_> = names.iter().filter_map(|&name| Some((name, hash.expiry(name)?))).collect();
    // In commands that Redis 7.4 knows too.
    cx.propagate([&[b"HSET", key.bytes()], &pairs[..]].concat());
    kept.into_iter().for_each(|(name, at_ms)| propagate_expiry(cx, key, at_ms, &[name]));
    changed_elements(cx, key, Event::HASH, "hset", names.len());
    cx.reply.flag(true);
    at_ms.map_or(Ok(()), |at_ms| set_expiries(cx, key, at_ms, &names, |_, _, _| true))
}
