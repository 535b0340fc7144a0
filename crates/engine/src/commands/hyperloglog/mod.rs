//! HyperLogLogs: strings that estimate how many different elements they have been shown.

mod sketch;

use std::cmp::Reverse;

use redoubt_store::Key;

use crate::Role;
use crate::command::prelude::*;
use sketch::{Observation, REGISTERS, Sketch};

pub static GROUP: Group = Group {
    name: "hyperloglog",
    category: Category::HYPERLOGLOG,
    commands: &[
        Command::new("pfadd", -2, WRITE | GROWS | FAST, pfadd)
            .keys(&[key(1, Access::ADDS)])
            .doc("key [element ...]", "Shows elements to a HyperLogLog."),
        Command::new("pfcount", -2, READ | MAY_REPLICATE, pfcount)
            .keys(&[key_range(1, -1, 1, Access::RW.union(Access::ACCESS))])
            .doc("key [key ...]", "Estimates how many different elements HyperLogLogs have seen."),
        Command::new("pfmerge", -2, WRITE | GROWS, pfmerge)
            .keys(&[key(1, Access::ADDS.union(Access::ACCESS)), key_range(2, -1, 1, Access::READS)])
            .doc("destination [source ...]", "Adds to a HyperLogLog all that others have seen."),
        Command::new("pfdebug", 3, WRITE | GROWS | ADMIN, pfdebug)
            .keys(&[key(2, Access::RW.union(Access::ACCESS))])
            .doc("GETREG|ENCODING|TODENSE key", "Inspects a HyperLogLog, or makes it dense."),
        Command::new("pfselftest", 1, ADMIN, pfselftest)
            .doc("", "Checks that both encodings agree, and that estimates are close."),
    ],
};

fn peek<'a>(cx: &'a Context, key: Key) -> Result<Option<Sketch<'a>>> {
    cx.db.peek_string(key)?.map(Sketch::new).transpose()
}

/// Replaces a sketch, and keeps the key's expiry.
fn rewrite(
    cx: &mut Context,
    key: Key,
    registers: &[Observation],
    must_be_dense: bool,
) -> Result<()> {
    let max_sparse_bytes = if must_be_dense { 0 } else { cx.config.hll_sparse_max_bytes };
    let bytes = sketch::encode(peek(cx, key)?, registers, max_sparse_bytes);
    cx.db.set_string(key, &bytes, cx.db.peek(key).and_then(|entry| entry.expires_at()));
    Ok(())
}

fn pfadd(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, mut seen) = (args.key()?, Vec::from_iter(args.rest().map(sketch::observe)));
    let old = peek(cx, key)?;
    let has_changed = if let Some(dense) = old.filter(|old| old.is_dense()) {
        seen.retain(|&(index, rank)| rank > dense.register(index));
        if !seen.is_empty() {
            let bytes = cx.db.write_string(key, 0)?;
            seen.iter().for_each(|&observation| sketch::raise(bytes, observation));
        }
        !seen.is_empty()
    } else {
        let mut registers = Vec::new();
        old.map_or(Ok(()), |old| old.for_each(|register| registers.push(register)))?;
        let known = |index| {
            registers
                .binary_search_by_key(&index, |(index, _)| *index)
                .map_or(0, |at| registers[at].1)
        };
        seen.retain(|&(index, rank)| rank > known(index));
        let has_changed = old.is_none() || !seen.is_empty();
        if has_changed {
            registers.append(&mut seen);
            registers.sort_by_key(|&(index, rank)| (index, Reverse(rank)));
            registers.dedup_by_key(|(index, _)| *index);
            rewrite(cx, key, &registers, false)?;
        }
        has_changed
    };
    if has_changed {
        cx.changed(key, Event::STRING, "pfadd");
    }
    cx.reply.flag(has_changed);
    Ok(())
}

/// The highest value of each register, and whether any of the sketches is dense.
fn union(cx: &Context, keys: &[Key]) -> Result<(Vec<u8>, bool)> {
    let (mut ranks, mut any_dense) = (vec![0; REGISTERS], false);
    for &key in keys {
        if let Some(sketch) = cx.db.read_string(key)?.map(Sketch::new).transpose()? {
            any_dense |= sketch.is_dense();
            sketch.for_each(|(index, rank)| ranks[index] = rank.max(ranks[index]))?;
        }
    }
    Ok((ranks, any_dense))
}

fn in_use(ranks: &[u8]) -> Vec<Observation> {
    ranks.iter().copied().enumerate().filter(|(_, rank)| *rank > 0).collect()
}

fn pfcount(cx: &mut Context, mut args: Args) -> Result<()> {
    let keys = args.keys(args.len())?;
    let count = match keys[..] {
        [key] => count_one(cx, key)?,
        _ => sketch::estimate(union(cx, &keys)?.0.into_iter()),
    };
    cx.reply.integer(count as i64);
    Ok(())
}

fn count_one(cx: &mut Context, key: Key) -> Result<u64> {
    let Some(sketch) = cx.db.read_string(key)?.map(Sketch::new).transpose()? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let mut ranks = Vec::new();
    sketch.for_each(|(_, rank)| ranks.push(rank))?;
    let count = sketch::estimate(ranks.into_iter());
    // The cached count is part of the value, which on a replica only its primary may change.
    if cx.status.role == Role::Primary || cx.client.must_be_obeyed() {
        sketch::cache_count(cx.db.write_string(key, 0)?, count);
        cx.changed_without_key();
    }
    Ok(count)
}

fn pfmerge(cx: &mut Context, mut args: Args) -> Result<()> {
    let keys = args.keys(args.len())?;
    let (ranks, any_dense) = union(cx, &keys)?;
    rewrite(cx, keys[0], &in_use(&ranks), any_dense)?;
    cx.changed(keys[0], Event::STRING, "pfadd");
    cx.reply.ok();
    Ok(())
}

fn pfdebug(cx: &mut Context, mut args: Args) -> Result<()> {
    let (action, key) = (args.keyword().ok_or(Error::SYNTAX)?, args.key()?);
    peek(cx, key)?.ok_or(Error::fixed("ERR The specified key does not exist"))?;
    let (ranks, is_dense) = union(cx, &[key])?;
    match action.as_str() {
        "ENCODING" => cx.reply.status(if is_dense { "dense" } else { "sparse" }),
        "GETREG" => {
            cx.reply.array(REGISTERS);
            ranks.into_iter().for_each(|rank| cx.reply.count(rank.into()));
        }
        "TODENSE" => {
            if !is_dense {
                let cached = peek(cx, key)?.and_then(|sketch| sketch.cached_count());
                rewrite(cx, key, &in_use(&ranks), true)?;
                if let Some(count) = cached {
                    sketch::cache_count(cx.db.write_string(key, 0)?, count);
                }
                cx.changed_without_key();
            }
            cx.reply.flag(!is_dense);
        }
        _ => {
            return Err(Error::new(format_args!(
                "Unknown PFDEBUG subcommand '{}'",
                Error::excerpt(action.original)
            )));
        }
    }
    Ok(())
}

fn pfselftest(cx: &mut Context, _: Args) -> Result<()> {
    /// Six times the standard error.
    const TOLERANCE: f64 = 0.05;
    let mut ranks = vec![0; REGISTERS];
    for count in 1..=1u32 << 17 {
        let (index, rank) = sketch::observe(&count.to_le_bytes());
        ranks[index] = rank.max(ranks[index]);
        for max_sparse_bytes in [0, usize::MAX].into_iter().filter(|_| count.is_power_of_two()) {
            let (registers, mut read) = (in_use(&ranks), Vec::new());
            Sketch::new(&sketch::encode(None, &registers, max_sparse_bytes))?
                .for_each(|register| read.push(register))?;
            let estimate = sketch::estimate(read.iter().map(|(_, rank)| *rank));
            if read != registers || (estimate as f64 / f64::from(count) - 1.0).abs() > TOLERANCE {
                return Err(Error::coded(
                    "TESTFAILED",
                    format_args!("{count} elements gave {estimate}"),
                ));
            }
        }
    }
    cx.reply.ok();
    Ok(())
}
