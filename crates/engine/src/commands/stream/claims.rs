//! A group's pending entries: listing, acknowledging, and handing them to another consumer.

use redoubt_resp::Reply;
use redoubt_store::collections::Stream;
use redoubt_store::collections::stream::{self, Delivery, Entries, StreamId};

use super::{
    ALL, Reader, no_key_or_group, one_more, range_end, range_start, write_entry, write_id,
};
use crate::FromArg;
use crate::command::prelude::*;

/// XAUTOCLAIM looks at this many pending entries for each that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;
const MAX_AUTOCLAIM_COUNT: usize = i64::MAX as usize / 16;

pub static GROUP: Group = Group {
    name: "stream",
    category: Category::STREAM,
    commands: &[
        Command::new("xack", -4, WRITE | FAST, xack)
            .member_at(2)
            .keys(&[key(1, Access::UPDATES)])
            .doc("key group id [id ...]", "Marks pending entries as done."),
        Command::new("xpending", -3, READ, xpending)
            .keys(&[key(1, Access::READS)])
            .doc("key group [[IDLE min-idle-time] start end count [consumer]]", "Lists a group's pending entries."),
        Command::new("xclaim", -6, WRITE | FAST, xclaim).member_at(2).keys(&[key(1, Access::UPDATES)]).doc(
            "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-ms] [RETRYCOUNT count] [FORCE] \
             [JUSTID] [LASTID id]",
            "Hands pending entries to a consumer.",
        ),
        Command::new("xautoclaim", -6, WRITE | FAST, xautoclaim).member_at(2).keys(&[key(1, Access::TRIMS)]).doc(
            "key group consumer min-idle-time start [COUNT count] [JUSTID]",
            "Finds entries that have long been pending, and hands them to a consumer.",
        ),
    ],
};

fn xack(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, name, mut done) = (args.key()?, args.bytes()?, 0);
    if let Some(group) = cx.db.write::<Stream>(key)?.and_then(|stream| stream.groups.get_mut(name))
    {
        let ids = args.rest().map(StreamId::from_arg).collect::<Result<Vec<_>>>()?;
        done = ids.into_iter().filter(|&id| group.acknowledge(id)).count();
    }
    (0..done).for_each(|_| cx.changed_without_key());
    cx.reply.count(done);
    Ok(())
}

fn xpending(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, name) = (args.key()?, args.bytes()?);
    let group = || {
        let group = cx.db.read::<Stream>(key)?.and_then(|stream| stream.groups.get(name));
        group.ok_or_else(|| no_key_or_group(key, name, ""))
    };
    match args.len() {
        0 => return group().map(|group| summarise_pending(&mut cx.reply, group)),
        3..=6 => {}
        _ => return Err(Error::SYNTAX),
    }
    let min_idle_ms: i64 = if args.flag("IDLE") { args.parse()? } else { 0 };
    let (start, end, count) = (args.bytes()?, args.bytes()?, args.parse::<i64>()?);
    let (ids, group) = (range_start(start)?..=range_end(end)?, group()?);
    let deliveries: &mut dyn Iterator<Item = _> = match args.peek() {
        Some(consumer) => {
            let own = group.consumers().get(consumer).map(|consumer| consumer.pending(ids));
            &mut own.into_iter().flatten().filter_map(|id| group.delivery(id))
        }
        None => &mut group.pending(ids),
    };
    let idle_ms = |delivery: Delivery| (cx.db.now - delivery.last_ms as i64).max(0);
    let idle =
        deliveries.filter(|(delivery, owner)| owner.is_none() || idle_ms(*delivery) >= min_idle_ms);
    let found: Vec<_> = idle.take(count.try_into().unwrap_or(0)).collect();
    cx.reply.array(found.len());
    for (delivery, consumer) in found {
        cx.reply.array(4);
        write_id(&mut cx.reply, delivery.id);
        cx.reply.bulk(consumer.unwrap_or_default());
        cx.reply.integer(consumer.map_or(-1, |_| idle_ms(delivery)));
        cx.reply.integer(delivery.count as i64);
    }
    Ok(())
}

fn summarise_pending(reply: &mut Reply, group: &stream::Group) {
    reply.array(4);
    reply.count(group.pending_len());
    for end in [group.pending(ALL).next(), group.pending(ALL).next_back()] {
        reply.bulk_or_null(end.map(|(delivery, _)| delivery.id.to_string()));
    }
    let busy = group.consumers().iter().filter(|(_, consumer)| consumer.pending_len() > 0);
    match group.pending_len() {
        0 => reply.null_array(),
        _ => reply.array(busy.clone().count()),
    }
    busy.for_each(|(name, consumer)| {
        reply.bulks([name, consumer.pending_len().to_string().as_bytes()])
    });
}

/// One command's claims: its terms, and what has come of them.
struct Claims<'a> {
    reader: Reader<'a>,
    now_ms: u64,
    min_idle_ms: i64,
    delivery_ms: u64,
    delivery_count: Option<u64>,
    just_ids: bool,
    forces: bool,
    claimed: Vec<Delivery>,
    /// Pending entries that were dropped, because the stream no longer has them.
    dropped: Vec<Delivery>,
}

impl<'a> Claims<'a> {
    fn new(reader: Reader<'a>, now_ms: u64, min_idle_ms: i64) -> Self {
        Claims {
            reader,
            now_ms,
            min_idle_ms,
            delivery_ms: now_ms,
            delivery_count: None,
            just_ids: false,
            forces: false,
            claimed: Vec::new(),
            dropped: Vec::new(),
        }
    }

    fn attempt(&mut self, entries: &Entries, group: &mut stream::Group, id: StreamId) {
        let is_released = group.delivery(id).is_some_and(|(_, owner)| owner.is_none());
        let old = group.delivery(id).map(|(delivery, _)| delivery);
        if entries.get(id).is_none() {
            group.acknowledge(id);
            return self.dropped.extend(old);
        }
        let is_idle =
            |old: Delivery| self.now_ms.saturating_sub(old.last_ms) as i64 >= self.min_idle_ms;
        if is_released || old.map_or(self.forces, is_idle) {
            let count = old.map_or(1, |old| old.count);
            let count = if self.just_ids { count } else { one_more(count) };
            let delivery = Delivery {
                id,
                last_ms: self.delivery_ms,
                count: self.delivery_count.unwrap_or(count),
            };
            group.deliver(delivery, self.reader.consumer, self.now_ms);
            self.claimed.push(delivery);
        }
    }

    fn write_claimed(&self, reply: &mut Reply, entries: &Entries) {
        reply.array(self.claimed.len());
        for delivery in &self.claimed {
            match entries.get(delivery.id).filter(|_| !self.just_ids) {
                Some(entry) => write_entry(reply, entry),
                None => write_id(reply, delivery.id),
            }
        }
    }

    fn announce(self, cx: &mut Context, is_new_consumer: bool) {
        if is_new_consumer {
            self.reader.announce_creation(cx);
        }
        for delivery in self.claimed.into_iter().chain(self.dropped) {
            cx.changed_without_key();
            self.reader.propagate_delivery(cx, delivery);
        }
    }
}

fn reader<'a>(args: &mut Args<'a>) -> Result<Reader<'a>> {
    Ok(Reader { key: args.key()?, group: args.bytes()?, consumer: args.bytes()? })
}

fn xclaim(cx: &mut Context, mut args: Args) -> Result<()> {
    let (reader, now) = (reader(&mut args)?, cx.now());
    let found =
        cx.db.write::<Stream>(reader.key)?.and_then(|stream| stream.with_group(reader.group));
    let (stream, group) = found.ok_or_else(|| no_key_or_group(reader.key, reader.group, ""))?;
    let mut claims = Claims::new(
        reader,
        now as u64,
        args.parse_or("Invalid min-idle-time argument for XCLAIM")?,
    );
    let (mut ids, mut last_id, mut delivery_ms) = (Vec::new(), StreamId::MIN, now);
    while let Ok(id) = { args }.parse() {
        args.bytes()?;
        ids.push(id);
    }
    while let Some(option) = args.keyword() {
        let (name, has_value) = (option.as_str(), !args.is_empty());
        let mut number =
            || args.parse_or::<i64>(&format!("Invalid {name} option argument for XCLAIM"));
        match name {
            "FORCE" => claims.forces = true,
            "JUSTID" => claims.just_ids = true,
            "IDLE" if has_value => delivery_ms = now.saturating_sub(number()?),
            "TIME" if has_value => delivery_ms = number()?,
            "RETRYCOUNT" if has_value => claims.delivery_count = number()?.try_into().ok(),
            "LASTID" if has_value => last_id = args.parse()?,
            _ => {
                return Err(Error::new(format_args!(
                    "Unrecognized XCLAIM option '{}'",
                    Error::excerpt(option.original)
                )));
            }
        }
    }
    if (0..now).contains(&delivery_ms) {
        claims.delivery_ms = delivery_ms as u64;
    }
    let (moves_on, entries_read) = (last_id > group.last_delivered_id, group.entries_read);
    group.last_delivered_id = group.last_delivered_id.max(last_id);
    let is_new_consumer = group.see(reader.consumer, now as u64);
    ids.into_iter().for_each(|id| claims.attempt(stream.entries, group, id));
    claims.write_claimed(&mut cx.reply, stream.entries);
    claims.announce(cx, is_new_consumer);
    if moves_on {
        cx.changed_without_key();
        reader.propagate_position(cx, last_id, entries_read);
    }
    Ok(())
}

fn xautoclaim(cx: &mut Context, mut args: Args) -> Result<()> {
    const BAD_COUNT: &str = "COUNT must be > 0";
    let (reader, now) = (reader(&mut args)?, cx.now() as u64);
    let mut claims =
        Claims::new(reader, now, args.parse_or("Invalid min-idle-time argument for XAUTOCLAIM")?);
    let (start, mut count) = (range_start(args.bytes()?)?, 100);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "COUNT" if !args.is_empty() => Count(count) = args.parse_or(BAD_COUNT)?,
            "JUSTID" => claims.just_ids = true,
            _ => return Err(Error::SYNTAX),
        }
        if !(1..=MAX_AUTOCLAIM_COUNT).contains(&count) {
            return Err(Error::new(BAD_COUNT));
        }
    }
    let found =
        cx.db.write::<Stream>(reader.key)?.and_then(|stream| stream.with_group(reader.group));
    let (stream, group) = found.ok_or_else(|| no_key_or_group(reader.key, reader.group, ""))?;
    let is_new_consumer = group.see(reader.consumer, now);
    let pending_from =
        |group: &stream::Group, id| Some(group.pending(id..=StreamId::MAX).next()?.0.id);
    let mut next = pending_from(group, start);
    for _ in 0..count * ATTEMPTS_PER_CLAIM {
        let Some(id) = next.filter(|_| claims.claimed.len() + claims.dropped.len() < count) else {
            break;
        };
        claims.attempt(stream.entries, group, id);
        next = id.successor().and_then(|id| pending_from(group, id));
    }
    cx.reply.array(3);
    write_id(&mut cx.reply, next.unwrap_or_default());
    claims.write_claimed(&mut cx.reply, stream.entries);
    cx.reply.bulks(claims.dropped.iter().map(|delivery| delivery.id.to_string()));
    claims.announce(cx, is_new_consumer);
    Ok(())
}
