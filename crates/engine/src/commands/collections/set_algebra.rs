//! Unions, intersections and differences of sets. A missing key is an empty set.

use redoubt_store::Key;
use redoubt_store::collections::{Packing, Set};

use super::{positive, store};
use crate::Db;
use crate::command::prelude::*;

const SOURCES: &[KeySpec] = &[key_range(1, -1, 1, Access::READS)];
const STORE_KEYS: &[KeySpec] = &[key(1, Access::OVERWRITES), key_range(2, -1, 1, Access::READS)];

pub static GROUP: Group = Group {
    name: "set",
    category: Category::SET,
    commands: &[
        Command::new("sunion", -2, READ, |cx, args| show(cx, args, union))
            .keys(SOURCES)
            .doc("key [key ...]", "Returns the members that are in any of the sets."),
        Command::new("sinter", -2, READ, |cx, args| show(cx, args, intersection))
            .keys(SOURCES)
            .doc("key [key ...]", "Returns the members that are in all of the sets."),
        Command::new("sdiff", -2, READ, |cx, args| show(cx, args, difference))
            .keys(SOURCES)
            .doc("key [key ...]", "Returns the members that are only in the first set."),
        Command::new("sunionstore", -3, WRITE | GROWS, |cx, args| {
            keep(cx, args, union, "sunionstore")
        })
        .keys(STORE_KEYS)
        .doc("destination key [key ...]", "Stores the result of SUNION."),
        Command::new("sinterstore", -3, WRITE | GROWS, |cx, args| {
            keep(cx, args, intersection, "sinterstore")
        })
        .keys(STORE_KEYS)
        .doc("destination key [key ...]", "Stores the result of SINTER."),
        Command::new("sdiffstore", -3, WRITE | GROWS, |cx, args| {
            keep(cx, args, difference, "sdiffstore")
        })
        .keys(STORE_KEYS)
        .doc("destination key [key ...]", "Stores the result of SDIFF."),
        Command::new("sintercard", -3, READ, sintercard)
            .keys(&[counted_keys(1, Access::READS)])
            .doc(
                "numkeys key [key ...] [LIMIT limit]",
                "Counts the members that are in all of the sets.",
            ),
    ],
};

type Operation = fn(Vec<Set>, &Packing) -> Set;

/// Clones, which share their memory with the stored sets.
fn sources(db: &Db, keys: &[Key]) -> Result<Vec<Set>> {
    keys.iter().map(|&key| Ok(db.read::<Set>(key)?.cloned().unwrap_or_default())).collect()
}

fn collect<'a>(members: impl Iterator<Item = &'a [u8]>, packing: &Packing) -> Set {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(member, packing));
    set
}

fn union(sets: Vec<Set>, packing: &Packing) -> Set {
    collect(sets.iter().flat_map(Set::iter), packing)
}

fn common(sets: &mut [Set]) -> impl Iterator<Item = &[u8]> {
    sets.sort_by_key(Set::len);
    let (smallest, others) = (&sets[0], &sets[1..]);
    smallest.iter().filter(|member| others.iter().all(|other| other.contains(member)))
}

fn intersection(mut sets: Vec<Set>, packing: &Packing) -> Set {
    collect(common(&mut sets), packing)
}

fn difference(sets: Vec<Set>, packing: &Packing) -> Set {
    let (first, others) = (&sets[0], &sets[1..]);
    if first.len() * others.len() / 2 <= others.iter().map(Set::len).sum() {
        return collect(
            first.iter().filter(|member| !others.iter().any(|other| other.contains(member))),
            packing,
        );
    }
    // Against many small sets, it is cheaper to strike their members out.
    let mut rest = first.clone();
    others.iter().flat_map(Set::iter).for_each(|member| _ = rest.remove(member));
    rest
}

fn combine(cx: &Context, mut args: Args, operation: Operation) -> Result<Set> {
    Ok(operation(sources(&cx.db, &args.keys(args.len())?)?, &cx.config.packing))
}

fn show(cx: &mut Context, args: Args, operation: Operation) -> Result<()> {
    let result = combine(cx, args, operation)?;
    cx.reply.set(result.len());
    result.iter().for_each(|member| cx.reply.bulk(member));
    Ok(())
}

fn keep(cx: &mut Context, mut args: Args, operation: Operation, event: &str) -> Result<()> {
    let (destination, result) = (args.key()?, combine(cx, args, operation)?);
    store(cx, destination, result, Event::SET, event)
}

fn sintercard(cx: &mut Context, mut args: Args) -> Result<()> {
    let key_count = positive(&mut args, "numkeys should be greater than 0")?;
    let keys = args
        .keys(key_count)
        .map_err(|_| Error::new("Number of keys can't be greater than number of args"))?;
    let mut limit = 0;
    while args.flag("LIMIT") {
        Count(limit) = args.parse_or("LIMIT can't be negative")?;
    }
    args.end()?;
    let mut sets = sources(&cx.db, &keys)?;
    cx.reply.count(common(&mut sets).take(super::zero_as_unlimited(limit)).count());
    Ok(())
}
