//! Setting and reading keys' expiry.

use redoubt_store::{Key, UnixMillis};

use crate::FromArg;
use crate::command::prelude::*;

const EXPIRE_KEY: &[crate::command::keys::KeySpec] = &[key(1, Access::UPDATES)];
const TTL_KEY: &[crate::command::keys::KeySpec] = &[key(1, Access::READS)];

pub static GROUP: Group = Group {
    name: "generic",
    category: Category::KEYSPACE,
    commands: &[
        Command::new("expire", -3, WRITE | FAST, |cx, args| {
            expire(cx, args, Deadline::Seconds, "expire")
        })
        .keys(EXPIRE_KEY)
        .doc("key seconds [NX|XX|GT|LT]", "Makes a key expire after a time."),
        Command::new("pexpire", -3, WRITE | FAST, |cx, args| {
            expire(cx, args, Deadline::Millis, "pexpire")
        })
        .keys(EXPIRE_KEY)
        .doc("key ms [NX|XX|GT|LT]", "Makes a key expire after a time."),
        Command::new("expireat", -3, WRITE | FAST, |cx, args| {
            expire(cx, args, Deadline::AtSecond, "expireat")
        })
        .keys(EXPIRE_KEY)
        .doc("key time [NX|XX|GT|LT]", "Makes a key expire at a Unix time."),
        Command::new("pexpireat", -3, WRITE | FAST, |cx, args| {
            expire(cx, args, Deadline::AtMilli, "pexpireat")
        })
        .keys(EXPIRE_KEY)
        .doc("key time-ms [NX|XX|GT|LT]", "Makes a key expire at a Unix time."),
        Command::new("persist", 2, WRITE | FAST, persist)
            .keys(EXPIRE_KEY)
            .doc("key", "Removes a key's expiry."),
        Command::new("ttl", 2, READ | FAST, |cx, args| ttl(cx, args, Deadline::Seconds))
            .keys(TTL_KEY)
            .doc("key", "Returns the seconds until a key expires."),
        Command::new("pttl", 2, READ | FAST, |cx, args| ttl(cx, args, Deadline::Millis))
            .keys(TTL_KEY)
            .doc("key", "Returns the milliseconds until a key expires."),
        Command::new("expiretime", 2, READ | FAST, |cx, args| ttl(cx, args, Deadline::AtSecond))
            .keys(TTL_KEY)
            .doc("key", "Returns the Unix time at which a key expires."),
        Command::new("pexpiretime", 2, READ | FAST, |cx, args| ttl(cx, args, Deadline::AtMilli))
            .keys(TTL_KEY)
            .doc("key", "Returns the Unix time in milliseconds at which a key expires."),
    ],
};

/// How an argument gives a deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Deadline {
    Seconds,
    Millis,
    AtSecond,
    AtMilli,
}

impl Deadline {
    pub fn named(option: &str) -> Option<Deadline> {
        match option {
            "EX" => Some(Deadline::Seconds),
            "PX" => Some(Deadline::Millis),
            "EXAT" => Some(Deadline::AtSecond),
            "PXAT" => Some(Deadline::AtMilli),
            _ => None,
        }
    }

    /// Milliseconds per unit, and the time that it counts from.
    pub fn scale_and_origin(self, now: UnixMillis) -> (i64, UnixMillis) {
        match self {
            Deadline::Seconds => (1000, now),
            Deadline::Millis => (1, now),
            Deadline::AtSecond => (1000, 0),
            Deadline::AtMilli => (1, 0),
        }
    }

    pub fn resolve(self, amount: i64, now: UnixMillis, command: &str) -> Result<UnixMillis> {
        let (scale, origin) = self.scale_and_origin(now);
        amount
            .checked_mul(scale)
            .and_then(|millis| millis.checked_add(origin))
            .ok_or_else(|| invalid_time(command))
    }

    /// Like `resolve`, for commands that take only a positive amount.
    pub fn future(self, amount: &[u8], now: UnixMillis, command: &str) -> Result<UnixMillis> {
        match i64::from_arg(amount)? {
            ..=0 => Err(invalid_time(command)),
            amount => self.resolve(amount, now, command),
        }
    }
}

fn invalid_time(command: &str) -> Error {
    Error::new(format_args!("invalid expire time in '{command}' command"))
}

/// Gives an existing key a deadline, or removes it if that has passed.
pub(super) fn apply_deadline(cx: &mut Context, key: Key, deadline: UnixMillis) {
    if cx.db.has_passed(deadline) {
        cx.db.remove(key);
        cx.changed(key, Event::GENERIC, "del");
        cx.propagate([b"DEL", key.bytes()]);
    } else {
        cx.db.set_expiry(key, Some(deadline));
        cx.changed(key, Event::GENERIC, "expire");
        cx.propagate([b"PEXPIREAT", key.bytes(), itoa::Buffer::new().format(deadline).as_bytes()]);
    }
}

/// Returns whether the key had one.
pub(super) fn remove_deadline(cx: &mut Context, key: Key) -> bool {
    let had_one = cx.db.peek(key).is_some_and(|entry| entry.expires_at().is_some());
    if had_one {
        cx.db.set_expiry(key, None);
        cx.changed(key, Event::GENERIC, "persist");
    }
    had_one
}

fn expire(cx: &mut Context, mut args: Args, unit: Deadline, name: &str) -> Result<()> {
    let (key, amount) = (args.key()?, args.bytes()?);
    let [mut if_none, mut if_any, mut if_later, mut if_sooner] = [false; 4];
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "NX" => if_none = true,
            "XX" => if_any = true,
            "GT" => if_later = true,
            "LT" => if_sooner = true,
            _ => {
                return Err(Error::new(format_args!(
                    "Unsupported option {}",
                    Error::excerpt(option.original)
                )));
            }
        }
    }
    if if_none && (if_any || if_later || if_sooner) {
        return Err(Error::new("NX and XX, GT or LT options at the same time are not compatible"));
    }
    if if_later && if_sooner {
        return Err(Error::new("GT and LT options at the same time are not compatible"));
    }
    let deadline = unit.resolve(i64::from_arg(amount)?, cx.now(), name)?;
    let applies = match cx.db.peek(key).map(|entry| entry.expires_at()) {
        None => false,
        Some(None) => !if_any && !if_later,
        Some(Some(present)) => {
            !if_none && (!if_later || deadline > present) && (!if_sooner || deadline < present)
        }
    };
    if applies {
        apply_deadline(cx, key, deadline);
    }
    cx.reply.flag(applies);
    Ok(())
}

fn persist(cx: &mut Context, mut args: Args) -> Result<()> {
    let had_one = remove_deadline(cx, args.key()?);
    cx.reply.flag(had_one);
    Ok(())
}

fn ttl(cx: &mut Context, mut args: Args, unit: Deadline) -> Result<()> {
    let (scale, origin) = unit.scale_and_origin(cx.now());
    cx.reply.integer(match cx.db.inspect(args.key()?).map(|entry| entry.expires_at()) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => {
            deadline.saturating_sub(origin).max(0).saturating_add(scale / 2) / scale
        }
    });
    Ok(())
}
