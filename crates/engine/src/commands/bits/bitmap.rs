//! Single bits, and counts, searches and logic over whole strings.

use std::ops::Range;

use redoubt_store::Value;

use super::{bit, offset, set_bit};
use crate::command::prelude::*;

pub static GROUP: Group = Group {
    name: "bitmap",
    category: Category::BITMAP,
    commands: &[
        Command::new("setbit", 4, WRITE | GROWS, setbit)
            .keys(&[key(1, Access::EDITS)])
            .doc("key offset 0|1", "Sets a bit, and returns what it was."),
        Command::new("getbit", 3, READ | FAST, getbit)
            .keys(&[key(1, Access::READS)])
            .doc("key offset", "Returns a bit."),
        Command::new("bitcount", -2, READ, bitcount)
            .keys(&[key(1, Access::READS)])
            .doc("key [start end [BYTE|BIT]]", "Counts the bits that are set."),
        Command::new("bitpos", -3, READ, bitpos)
            .keys(&[key(1, Access::READS)])
            .doc("key 0|1 [start [end [BYTE|BIT]]]", "Finds the first bit that is set, or clear."),
        Command::new("bitop", -4, WRITE | GROWS, bitop)
            .keys(&[key(2, Access::OVERWRITES), key_range(3, -1, 1, Access::READS)])
            .doc(
                "AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE destination key [key ...]",
                "Combines strings bit by bit.",
            ),
    ],
};

fn setbit(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, offset) = (args.key()?, offset(cx, args.bytes()?, 1)?);
    let on = match args.bytes()? {
        b"0" => false,
        b"1" => true,
        _ => return Err(Error::new("bit is not an integer or out of range")),
    };
    let (old, len) = (cx.db.peek_string(key)?.unwrap_or_default(), (offset / 8) as usize + 1);
    let was_on = bit(old, offset);
    if was_on != on || old.len() < len {
        set_bit(cx.db.write_string(key, len)?, offset, on);
        cx.changed(key, Event::STRING, "setbit");
    }
    cx.reply.flag(was_on);
    Ok(())
}

fn getbit(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, offset) = (args.key()?, offset(cx, args.bytes()?, 1)?);
    cx.reply.flag(bit(cx.db.read_string(key)?.unwrap_or_default(), offset));
    Ok(())
}

/// Takes BYTE or BIT, if there is one, as a number of bits.
fn unit(args: &mut Args) -> Result<u64> {
    let unit = if args.flag("BIT") { 1 } else { 8 };
    if unit == 8 {
        args.flag("BYTE");
    }
    args.end().map(|()| unit)
}

/// The bits from `start` to `end` inclusive, counted in `unit`s, and from the end if negative.
fn bits(bytes: &[u8], start: i64, end: i64, unit: u64) -> Range<u64> {
    let len = (bytes.len() as u64 * 8 / unit) as i64;
    let from_front = |index: i64| if index < 0 { (index + len).max(0) } else { index };
    let end = from_front(end).saturating_add(1).min(len);
    from_front(start).min(end) as u64 * unit..end as u64 * unit
}

/// Cuts a range of bits into loose ones, whole bytes, and loose ones again.
fn split(bytes: &[u8], bits: Range<u64>) -> (Range<u64>, &[u8], Range<u64>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let end = (bits.end / 8 * 8).max(start);
    (bits.start..start, &bytes[(start / 8) as usize..(end / 8) as usize], end..bits.end)
}

fn bitcount(cx: &mut Context, mut args: Args) -> Result<()> {
    let key = args.key()?;
    let (start, end, unit) = match args.len() {
        0 => (0, -1, 8),
        2 | 3 => (args.parse()?, args.parse()?, unit(&mut args)?),
        _ => return Err(Error::SYNTAX),
    };
    let bytes = cx.db.read_string(key)?.unwrap_or_default();
    let is_backwards = start < 0 && start > end;
    let (head, whole, tail) =
        split(bytes, if is_backwards { 0..0 } else { bits(bytes, start, end, unit) });
    let (words, rest) = whole.as_chunks();
    let in_words: usize =
        words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize).sum();
    let in_rest: usize = rest.iter().map(|byte| byte.count_ones() as usize).sum();
    cx.reply
        .count(in_words + in_rest + head.chain(tail).filter(|&offset| bit(bytes, offset)).count());
    Ok(())
}

fn bitpos(cx: &mut Context, mut args: Args) -> Result<()> {
    let key = args.key()?;
    let wanted = match args.parse::<i64>()? {
        value @ (0 | 1) => value == 1,
        _ => return Err(Error::new("The bit argument must be 1 or 0.")),
    };
    if args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let (start, mut end_args) = (args.optional()?.unwrap_or(0), args);
    let _end = args.bytes();
    let (unit, end) = (unit(&mut args)?, end_args.optional()?);
    let Some(bytes) = cx.db.read_string(key)? else {
        cx.reply.integer(if wanted { -1 } else { 0 });
        return Ok(());
    };
    let range = bits(bytes, start, end.unwrap_or(-1), unit);
    let (head, whole, _) = split(bytes, range.clone());
    let unwanted = [if wanted { 0 } else { u8::MAX }; 16];
    let skipped =
        whole.as_chunks().0.iter().take_while(|chunk| **chunk == unwanted).count() * unwanted.len();
    let found = head
        .clone()
        .chain(head.end + skipped as u64 * 8..range.end)
        .find(|&at| bit(bytes, at) == wanted);
    // With no end given, the string counts as followed by zeros.
    let padding = (!wanted && end.is_none() && !range.is_empty()).then_some(range.end);
    cx.reply.integer(found.or(padding).map_or(-1, |offset| offset as i64));
    Ok(())
}

fn combine(sources: &[&[u8]], operation: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let mut result = sources[0].to_vec();
    result.resize(sources.iter().map(|source| source.len()).max().unwrap_or(0), 0);
    for source in &sources[1..] {
        let (shared, beyond) = result.split_at_mut(source.len());
        shared.iter_mut().zip(*source).for_each(|(byte, other)| *byte = operation(*byte, *other));
        beyond.iter_mut().for_each(|byte| *byte = operation(*byte, 0));
    }
    result
}

fn in_exactly_one(sources: &[&[u8]]) -> Vec<u8> {
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let (mut seen, mut once) = (vec![0; len], vec![0; len]);
    for source in sources {
        for ((seen, once), byte) in seen.iter_mut().zip(&mut once).zip(*source) {
            (*once, *seen) = (*once & !byte | byte & !*seen, *seen | byte);
        }
    }
    once
}

fn bitop(cx: &mut Context, mut args: Args) -> Result<()> {
    let operation = ["AND", "OR", "XOR", "NOT", "DIFF", "DIFF1", "ANDOR", "ONE"]
        .into_iter()
        .find(|name| args.flag(name))
        .ok_or(Error::SYNTAX)?;
    let (destination, keys) = (args.key()?, args.keys(args.len())?);
    if operation == "NOT" && keys.len() > 1 {
        return Err(Error::new("BITOP NOT must be called with a single source key."));
    }
    if matches!(operation, "DIFF" | "DIFF1" | "ANDOR") && keys.len() < 2 {
        return Err(Error::new(format_args!(
            "BITOP {operation} must be called with at least two source keys."
        )));
    }
    let sources = keys.into_iter().map(|key| cx.db.read_string(key).map(Option::unwrap_or_default));
    let sources = sources.collect::<Result<Vec<_>>>()?;
    let others = || combine(&sources[1..], |a, b| a | b);
    let result = match operation {
        "AND" => combine(&sources, |a, b| a & b),
        "OR" => combine(&sources, |a, b| a | b),
        "XOR" => combine(&sources, |a, b| a ^ b),
        "DIFF" => combine(&[sources[0], &others()], |first, others| first & !others),
        "DIFF1" => combine(&[sources[0], &others()], |first, others| !first & others),
        "ANDOR" => combine(&[sources[0], &others()], |first, others| first & others),
        "ONE" => in_exactly_one(&sources),
        _ => sources[0].iter().map(|byte| !byte).collect(),
    };
    cx.reply.count(result.len());
    if !result.is_empty() {
        cx.db.insert(destination, Value::String(result), None);
        cx.changed(destination, Event::STRING, "set");
    } else if cx.db.remove(destination) {
        cx.changed(destination, Event::GENERIC, "del");
    }
    Ok(())
}
