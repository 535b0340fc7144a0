//! Bloom filters, with RedisBloom's commands.

use redoubt_formats::rdb::bloom::{from_header, header};
use redoubt_resp::Reply;
use redoubt_store::collections::{Bloom, Full};
use redoubt_store::{Key, Value};

use super::collections::changed_elements;
use crate::command::prelude::*;

const ADDS: &[KeySpec] = &[key(1, Access::ADDS.union(Access::ACCESS))];
const READS: &[KeySpec] = &[key(1, Access::READS)];

pub static GROUP: Group = Group {
    name: "bf",
    category: Category::BLOOM,
    commands: &[
        Command::new("bf.reserve", -4, WRITE | GROWS | FAST, reserve)
            .keys(&[key(1, Access::CREATES)])
            .doc("key error-rate capacity [EXPANSION factor] [NONSCALING]", "Creates an empty Bloom filter."),
        Command::new("bf.add", 3, WRITE | GROWS | FAST, |cx, args| add(cx, args, false))
            .keys(ADDS)
            .doc("key item", "Adds an item, and tells whether it is new for certain."),
        Command::new("bf.madd", -3, WRITE | GROWS | FAST, |cx, args| add(cx, args, true))
            .keys(ADDS)
            .doc("key item [item ...]", "Adds several items."),
        Command::new("bf.insert", -4, WRITE | GROWS | FAST, insert).keys(ADDS).doc(
            "key [CAPACITY capacity] [ERROR rate] [EXPANSION factor] [NOCREATE] [NONSCALING] ITEMS item [item ...]",
            "Adds items, with the terms for a filter that does not exist yet.",
        ),
        Command::new("bf.exists", 3, READ | FAST, |cx, args| exists(cx, args, false))
            .keys(READS)
            .doc("key item", "Tells whether an item has probably been added."),
        Command::new("bf.mexists", -3, READ | FAST, |cx, args| exists(cx, args, true))
            .keys(READS)
            .doc("key item [item ...]", "Tells which of several items have probably been added."),
        Command::new("bf.card", 2, READ | FAST, card)
            .keys(READS)
            .doc("key", "Returns how many items were new when they were added."),
        Command::new("bf.info", -2, READ | FAST, info)
            .keys(READS)
            .doc("key [CAPACITY|SIZE|FILTERS|ITEMS|EXPANSION]", "Describes a Bloom filter."),
        Command::new("bf.scandump", 3, READ, scandump)
            .keys(READS)
            .doc("key cursor", "Returns a filter a piece at a time, for Redoubt's BF.LOADCHUNK."),
        Command::new("bf.loadchunk", 4, WRITE | GROWS, loadchunk)
            .keys(&[key(1, Access::UPDATES)])
            .doc("key cursor piece", "Rebuilds a filter from what Redoubt's BF.SCANDUMP returned."),
    ],
};

const NOT_FOUND: Error = Error::fixed("ERR not found");
const EXISTS: Error = Error::fixed("ERR item exists");

struct Terms {
    error_rate: f64,
    capacity: u64,
    expansion: Option<u64>,
    scales: bool,
}

impl Terms {
    const DEFAULT: Terms = Terms {
        error_rate: Bloom::DEFAULT_ERROR_RATE,
        capacity: Bloom::DEFAULT_CAPACITY,
        expansion: None,
        scales: true,
    };

    fn take(&mut self, name: &str, args: &mut Args) -> Result<()> {
        match name {
            "ERROR" => self.error_rate = args.parse_or("bad error rate")?,
            "CAPACITY" => self.capacity = args.parse_or::<Count>("bad capacity")?.0 as u64,
            "EXPANSION" => self.expansion = Some(args.parse_or::<Count>("bad expansion")?.0 as u64),
            "NONSCALING" => self.scales = false,
            _ => return Err(Error::SYNTAX),
        }
        let problem = match self {
            _ if self.error_rate <= 0.0 || self.error_rate >= 1.0 => "(0 < error rate range < 1)",
            Terms { capacity: 0, .. } => "(capacity should be larger than 0)",
            Terms { expansion: Some(1..), scales: false, .. } => "Nonscaling filters cannot expand",
            _ => return Ok(()),
        };
        Err(Error::new(problem))
    }

    fn create(&self, cx: &mut Context, key: Key) -> Result<()> {
        let expansion =
            if self.scales { self.expansion.unwrap_or(Bloom::DEFAULT_EXPANSION) } else { 0 };
        let bloom = Bloom::new(self.capacity, self.error_rate, expansion);
        let bloom = bloom
            .ok_or(Error::fixed("ERR could not create filter: it would be larger than 1 GiB"))?;
        cx.db.insert(key, Value::Collection(bloom.into()), None);
        Ok(())
    }
}

fn write_answer(reply: &mut Reply, yes: bool) {
    match reply.is_resp3() {
        true => reply.bytes.extend_from_slice(if yes { b"#t\r\n" } else { b"#f\r\n" }),
        false => reply.flag(yes),
    }
}

fn reserve(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, mut terms) = (args.key()?, Terms::DEFAULT);
    terms.take("ERROR", &mut args)?;
    terms.take("CAPACITY", &mut args)?;
    while let Some(option) = ["EXPANSION", "NONSCALING"].into_iter().find(|name| args.flag(name)) {
        terms.take(option, &mut args)?;
    }
    args.end()?;
    if cx.db.peek_as::<Bloom>(key)?.is_some() {
        return Err(EXISTS);
    }
    terms.create(cx, key)?;
    cx.changed(key, Event::MODULE, "bf.reserve");
    cx.reply.ok();
    Ok(())
}

fn add(cx: &mut Context, mut args: Args, is_many: bool) -> Result<()> {
    add_items(cx, args.key()?, args, Some(Terms::DEFAULT), is_many)
}

fn insert(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, mut terms, mut creates) = (args.key()?, Terms::DEFAULT, true);
    loop {
        match args.keyword().ok_or_else(|| Error::arity("bf.insert"))?.as_str() {
            "ITEMS" if !args.is_empty() => {
                return add_items(cx, key, args, creates.then_some(terms), true);
            }
            "ITEMS" => {}
            "NOCREATE" => creates = false,
            name => terms.take(name, &mut args)?,
        }
    }
}

fn add_items(
    cx: &mut Context,
    key: Key,
    mut items: Args,
    terms: Option<Terms>,
    is_many: bool,
) -> Result<()> {
    if cx.db.peek_as::<Bloom>(key)?.is_none() {
        terms.ok_or(NOT_FOUND)?.create(cx, key)?;
    }
    let bloom = cx.db.write::<Bloom>(key)?.ok_or(NOT_FOUND)?;
    let (start, mut answered, mut added) = (cx.reply.defer(), 0, 0);
    for item in items.rest() {
        answered += 1;
        let full = match bloom.insert(item) {
            Ok(is_new) => {
                added += usize::from(is_new);
                write_answer(&mut cx.reply, is_new);
                continue;
            }
            Err(Full::NotScaling) => Error::fixed("ERR non scaling filter is full"),
            Err(Full::AtLimit) => Error::fixed("ERR filter is full: it cannot expand any further"),
        };
        if !is_many {
            return Err(full);
        }
        cx.reply.error(full.text());
        break;
    }
    if is_many {
        cx.reply.finish(start, |reply| reply.array(answered));
    }
    changed_elements(cx, key, Event::MODULE, "bf.add", added);
    Ok(())
}

fn exists(cx: &mut Context, mut args: Args, is_many: bool) -> Result<()> {
    let bloom = cx.db.read::<Bloom>(args.key()?)?;
    if is_many {
        cx.reply.array(args.len());
    }
    args.rest().for_each(|item| {
        write_answer(&mut cx.reply, bloom.is_some_and(|bloom| bloom.contains(item)))
    });
    Ok(())
}

fn card(cx: &mut Context, mut args: Args) -> Result<()> {
    cx.reply.count(cx.db.read::<Bloom>(args.key()?)?.map_or(0, Bloom::len));
    Ok(())
}

fn info(cx: &mut Context, mut args: Args) -> Result<()> {
    let bloom = cx.db.read::<Bloom>(args.key()?)?.ok_or(NOT_FOUND)?;
    let mut facts = vec![
        ("CAPACITY", "Capacity", Some(bloom.shapes().map(|shape| shape.capacity as usize).sum())),
        ("SIZE", "Size", Some(bloom.memory_bytes())),
        ("FILTERS", "Number of filters", Some(bloom.shapes().len())),
        ("ITEMS", "Number of items inserted", Some(bloom.len())),
        (
            "EXPANSION",
            "Expansion rate",
            Some(bloom.expansion() as usize).filter(|&factor| factor > 0),
        ),
    ];
    if let Some(wanted) = args.keyword() {
        args.end().map_err(|_| Error::arity("bf.info"))?;
        facts.retain(|(option, ..)| *option == wanted.as_str());
    }
    let has_names = facts.len() > 1 || cx.reply.is_resp3();
    match facts.len() {
        0 => return Err(Error::new("Invalid information value")),
        len if has_names => cx.reply.map(len),
        len => cx.reply.array(len),
    }
    for (_, name, value) in facts {
        if has_names {
            cx.reply.status(name);
        }
        match value {
            Some(value) => cx.reply.count(value),
            None => cx.reply.null(),
        }
    }
    Ok(())
}

/// Piece 1 is the header, and the blocks follow.
fn scandump(cx: &mut Context, mut args: Args) -> Result<()> {
    let bloom = cx.db.read::<Bloom>(args.key()?)?.ok_or(NOT_FOUND)?;
    let (Count(cursor), header) = (args.parse()?, header(bloom));
    let piece = [&header[..]].into_iter().chain(bloom.blocks()).nth(cursor);
    cx.reply.array(2);
    cx.reply.count(piece.map_or(0, |_| cursor + 1));
    cx.reply.bulk(piece.unwrap_or_default());
    Ok(())
}

fn loadchunk(cx: &mut Context, mut args: Args) -> Result<()> {
    const FOREIGN: Error =
        Error::fixed("ERR received bad data: only pieces from Redoubt's BF.SCANDUMP can be loaded");
    let (key, Count(cursor), piece) = (args.key()?, args.parse()?, args.bytes()?);
    match (cx.db.write::<Bloom>(key)?, cursor) {
        (None, 1) => {
            cx.db.insert(key, Value::Collection(from_header(piece).ok_or(FOREIGN)?.into()), None)
        }
        (None, _) => return Err(NOT_FOUND),
        (Some(_), ..=1) => return Err(EXISTS),
        (Some(bloom), _) => {
            bloom.set_block(cursor - 2, piece.to_vec()).then_some(()).ok_or(FOREIGN)?
        }
    }
    cx.changed(key, Event::MODULE, "bf.loadchunk");
    cx.reply.ok();
    Ok(())
}
