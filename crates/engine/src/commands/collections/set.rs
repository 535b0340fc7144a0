//! Sets, one at a time.

use redoubt_store::collections::Set;

use super::random::{self, Detail, Draw};
use super::{changed_elements, stored_elements};
use crate::command::prelude::*;

/// SPOP's effect is split, so that no replica has to take one huge command.
const MEMBERS_PER_EFFECT: usize = 1024;

pub static GROUP: Group = Group {
    name: "set",
    category: Category::SET,
    commands: &[
        Command::new("sadd", -3, WRITE | GROWS | FAST, sadd)
            .keys(&[key(1, Access::ADDS)])
            .member_at(2)
            .doc("key member [member ...]", "Adds members to a set."),
        Command::new("srem", -3, WRITE | FAST, srem)
            .keys(&[key(1, Access::TRIMS)])
            .member_at(2)
            .doc("key member [member ...]", "Removes members from a set."),
        Command::new("smove", 4, WRITE | FAST, smove)
            .keys(&[key(1, Access::POPS), key(2, Access::ADDS)])
            .doc("source destination member", "Moves a member from one set to another."),
        Command::new("spop", -2, WRITE | FAST, spop)
            .keys(&[key(1, Access::POPS)])
            .doc("key [count]", "Removes and returns members picked at random."),
        Command::new("scard", 2, READ | FAST, scard)
            .keys(&[key(1, Access::INSPECTS)])
            .doc("key", "Returns the number of members."),
        Command::new("sismember", 3, READ | FAST, sismember)
            .keys(&[key(1, Access::INSPECTS)])
            .member_at(2)
            .doc("key member", "Tells whether a member is in a set."),
        Command::new("smismember", -3, READ | FAST, smismember)
            .keys(&[key(1, Access::READS)])
            .member_at(2)
            .doc("key member [member ...]", "Tells which of several members are in a set."),
        Command::new("smembers", 2, READ, smembers)
            .keys(&[key(1, Access::READS)])
            .doc("key", "Returns every member."),
        Command::new("srandmember", -2, READ, srandmember)
            .keys(&[key(1, Access::READS)])
            .doc("key [count]", "Returns members picked at random."),
        Command::new("sscan", -3, READ, sscan).keys(&[key(1, Access::READS)]).doc(
            "key cursor [MATCH pattern] [COUNT count]",
            "Walks a set a few members at a time.",
        ),
    ],
};

fn sadd(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, packing) = (args.key()?, cx.config.packing);
    let set = cx.db.write_or_create::<Set>(key)?;
    let added = args.rest().filter(|member| set.insert(member, &packing)).count();
    stored_elements(cx, key, Event::SET, "sadd", added);
    cx.reply.count(added);
    Ok(())
}

fn srem(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, members) = (args.key()?, args.rest());
    let removed = cx
        .db
        .write::<Set>(key)?
        .map_or(0, |set| members.filter(|member| set.remove(member)).count());
    changed_elements(cx, key, Event::SET, "srem", removed);
    cx.reply.count(removed);
    Ok(())
}

fn smove(cx: &mut Context, mut args: Args) -> Result<()> {
    let (source, destination, member) = (args.key()?, args.key()?, args.bytes()?);
    let is_member = match cx.db.peek_as::<Set>(source)? {
        Some(set) => cx.db.peek_as::<Set>(destination).map(|_| set.contains(member))?,
        None => false,
    };
    if is_member && source.bytes() != destination.bytes() {
        cx.db.write_or_create::<Set>(source)?.remove(member);
        cx.changed(source, Event::SET, "srem");
        if cx.db.write_or_create::<Set>(destination)?.insert(member, &cx.config.packing) {
            cx.changed(destination, Event::SET, "sadd");
        }
    }
    cx.reply.flag(is_member);
    Ok(())
}

fn spop(cx: &mut Context, mut args: Args) -> Result<()> {
    let key = args.key()?;
    if args.len() > 1 {
        return Err(Error::SYNTAX);
    }
    let (count, mut missing) = (args.optional()?.map(|Count(count)| count), Set::default());
    let set = cx.db.write::<Set>(key)?.unwrap_or(&mut missing);
    let drawn = random::distinct(set, count.unwrap_or(1), &mut cx.random);
    match count {
        Some(_) => cx.reply.set(drawn.len()),
        None if drawn.is_empty() => cx.reply.null(),
        None => {}
    }
    drawn.iter().for_each(|(member, _)| cx.reply.bulk(member));
    let popped = drawn.len();
    if count.is_some() && popped > 0 && popped == set.len() {
        cx.db.remove(key);
        cx.propagate([b"DEL", key.bytes()]);
        changed_elements(cx, key, Event::SET, "spop", popped);
        cx.notify(Event::GENERIC, "del", key.bytes());
        return Ok(());
    }
    let members: Vec<Vec<u8>> = drawn.into_iter().map(|(member, _)| member.to_vec()).collect();
    members.iter().for_each(|member| _ = set.remove(member));
    for members in members.chunks(MEMBERS_PER_EFFECT) {
        let words = [b"SREM", key.bytes()].into_iter().chain(members.iter().map(Vec::as_slice));
        cx.propagate(Vec::from_iter(words));
    }
    changed_elements(cx, key, Event::SET, "spop", popped);
    Ok(())
}

fn scard(cx: &mut Context, mut args: Args) -> Result<()> {
    cx.reply.count(cx.db.read::<Set>(args.key()?)?.map_or(0, Set::len));
    Ok(())
}

fn sismember(cx: &mut Context, mut args: Args) -> Result<()> {
    let (set, member) = (cx.db.read::<Set>(args.key()?)?, args.bytes()?);
    cx.reply.flag(set.is_some_and(|set| set.contains(member)));
    Ok(())
}

fn smismember(cx: &mut Context, mut args: Args) -> Result<()> {
    let set = cx.db.read::<Set>(args.key()?)?;
    cx.reply.array(args.len());
    args.rest().for_each(|member| cx.reply.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smembers(cx: &mut Context, mut args: Args) -> Result<()> {
    let set = cx.db.read::<Set>(args.key()?)?;
    cx.reply.set(set.map_or(0, Set::len));
    set.into_iter().flat_map(Set::iter).for_each(|member| cx.reply.bulk(member));
    Ok(())
}

fn srandmember(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, draw) = (args.key()?, Draw::parse(args, None)?);
    draw.answer(cx.db.read::<Set>(key)?, &mut cx.reply, &mut cx.random)
}

fn sscan(cx: &mut Context, args: Args) -> Result<()> {
    super::scan::scan::<Set>(cx, args, false, |set, cursor, visit| {
        set.scan(cursor, |member| visit((member, Detail::Nothing)))
    })
}
