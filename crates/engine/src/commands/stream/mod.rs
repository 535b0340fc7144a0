//! Streams, and what their commands share: ids as arguments, and entries as replies.

pub mod claims;
pub mod deletes;
pub mod entries;
pub mod groups;
pub mod info;
pub mod producers;
pub mod reads;
pub mod releases;
mod trim;

use std::ops::RangeInclusive;

use redoubt_resp::Reply;
use redoubt_store::Key;
use redoubt_store::collections::stream::{Delivery, Entry, StreamId};

use crate::FromArg;
use crate::command::prelude::*;

const INVALID_ID: Error =
    Error::fixed("ERR Invalid stream ID specified as stream command argument");
/// An entry that has been given up for good has this count.
const MAX_DELIVERIES: u64 = i64::MAX as u64;
const ALL: RangeInclusive<StreamId> = StreamId::MIN..=StreamId::MAX;

fn id_part(text: &[u8]) -> Result<u64> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(INVALID_ID)
}

fn parse_id(text: &[u8], missing_seq: u64) -> Result<StreamId> {
    match text.iter().position(|&byte| byte == b'-') {
        Some(dash) => {
            Ok(StreamId { ms: id_part(&text[..dash])?, seq: id_part(&text[dash + 1..])? })
        }
        None => Ok(StreamId { ms: id_part(text)?, seq: missing_seq }),
    }
}

impl FromArg for StreamId {
    fn from_arg(argument: &[u8]) -> Result<StreamId> {
        parse_id(argument, 0)
    }
}

/// An id, or `-` or `+` for the least and the greatest.
fn parse_id_or_extreme(text: &[u8], missing_seq: u64) -> Result<StreamId> {
    match text {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => parse_id(text, missing_seq),
    }
}

/// The first id of a range. A `(` leaves out the id that follows it.
fn range_start(text: &[u8]) -> Result<StreamId> {
    match text.strip_prefix(b"(") {
        Some(id) => parse_id(id, 0)?
            .successor()
            .ok_or(Error::fixed("ERR invalid start ID for the interval")),
        None => parse_id_or_extreme(text, 0),
    }
}

fn range_end(text: &[u8]) -> Result<StreamId> {
    match text.strip_prefix(b"(") {
        Some(id) => parse_id(id, u64::MAX)?
            .predecessor()
            .ok_or(Error::fixed("ERR invalid end ID for the interval")),
        None => parse_id_or_extreme(text, u64::MAX),
    }
}

/// An id as text, made without an allocation.
struct IdText([u8; 41], usize);

impl IdText {
    #[inline]
    fn new(id: StreamId) -> IdText {
        let (mut ms, mut seq) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (ms, seq) = (ms.format(id.ms).as_bytes(), seq.format(id.seq).as_bytes());
        let (mut text, len) = ([b'-'; 41], ms.len() + 1 + seq.len());
        text[..ms.len()].copy_from_slice(ms);
        text[ms.len() + 1..len].copy_from_slice(seq);
        IdText(text, len)
    }

    fn as_bytes(&self) -> &[u8] {
        &self.0[..self.1]
    }
}

fn write_id(reply: &mut Reply, id: StreamId) {
    reply.bulk(IdText::new(id).as_bytes());
}

fn one_more(deliveries: u64) -> u64 {
    deliveries.saturating_add(1).min(MAX_DELIVERIES)
}

fn write_entry(reply: &mut Reply, entry: Entry) {
    reply.array(2);
    write_id_and_fields(reply, entry);
}

fn write_id_and_fields(reply: &mut Reply, entry: Entry) {
    write_id(reply, entry.id);
    reply.array(entry.fields().count() * 2);
    for (name, value) in entry.fields() {
        reply.bulk(name);
        reply.bulk(value);
    }
}

fn write_entries<'a>(reply: &mut Reply, entries: impl ExactSizeIterator<Item = Entry<'a>>) {
    reply.array(entries.len());
    entries.for_each(|entry| write_entry(reply, entry));
}

/// A key, one of its groups, and one of that group's consumers.
#[derive(Clone, Copy)]
struct Reader<'a> {
    key: Key<'a>,
    group: &'a [u8],
    consumer: &'a [u8],
}

fn no_key_or_group(key: Key, group: &[u8], suffix: &str) -> Error {
    let (key, group) = (Error::excerpt(key.bytes()), Error::excerpt(group));
    Error::coded("NOGROUP", format_args!("No such key '{key}' or consumer group '{group}'{suffix}"))
}

fn no_group(key: Key, group: &[u8]) -> Error {
    let (key, group) = (Error::excerpt(key.bytes()), Error::excerpt(group));
    Error::coded("NOGROUP", format_args!("No such consumer group '{group}' for key name '{key}'"))
}

impl Reader<'_> {
    /// Reports a consumer that a command has added on the way.
    fn announce_creation(self, cx: &mut Context) {
        cx.changed_without_key();
        cx.notify(Event::STREAM, "xgroup-createconsumer", self.key.bytes());
        cx.propagate([
            b"XGROUP",
            &b"CREATECONSUMER"[..],
            self.key.bytes(),
            self.group,
            self.consumer,
        ]);
    }

    /// Gives a replica the same pending entry, or has it drop one whose entry is gone.
    fn propagate_delivery(self, cx: &mut Context, delivery: Delivery) {
        if !cx.effects.wanted {
            return;
        }
        let Delivery { id, last_ms, count } = delivery;
        let options = format!("0 {id} TIME {last_ms} RETRYCOUNT {count} FORCE JUSTID");
        let head = [b"XCLAIM", self.key.bytes(), self.group, self.consumer];
        cx.propagate(Vec::from_iter(head.into_iter().chain(options.split(' ').map(str::as_bytes))));
    }

    fn propagate_position(self, cx: &mut Context, id: StreamId, entries_read: Option<u64>) {
        let (id, read) = (id.to_string(), entries_read.map_or(-1, |read| read as i64).to_string());
        let key = self.key.bytes();
        cx.propagate([
            &b"XGROUP"[..],
            b"SETID",
            key,
            self.group,
            id.as_bytes(),
            b"ENTRIESREAD",
            read.as_bytes(),
        ]);
    }
}

fn bad_subcommand(args: Args, command: &str) -> Error {
    let name = Error::excerpt(args.request().get(1).unwrap_or_default());
    Error::new(format_args!(
        "unknown subcommand or wrong number of arguments for '{name}'. Try {command} HELP."
    ))
}
