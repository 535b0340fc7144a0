//! Looking into a running server.

use crate::ClientFlags;
use crate::command::Flags;
use crate::command::prelude::*;

const ANY_TIME: Flags = LOADING_OK | STALE_OK;

pub static GROUP: Group = Group {
    name: "server",
    category: Category::empty(),
    commands: &[
        Command::new("time", 1, ANY_TIME | FAST, time)
            .doc("", "Returns the Unix time in seconds and microseconds."),
        Command::new("lolwut", -1, READ | FAST, lolwut)
            .doc("[VERSION version]", "Draws a redoubt, and names the version."),
        Command::new("monitor", 1, ANY_TIME | ADMIN | NO_SCRIPT, monitor)
            .doc("", "Streams every command that runs."),
        Command::parent(
            "slowlog",
            &[
                Command::new("get", -2, ANY_TIME | ADMIN, slowlog_get)
                    .sent_to("all_nodes", None)
                    .doc("[count]", "Returns the latest slow commands."),
                Command::new("len", 2, ANY_TIME | ADMIN, slowlog_len)
                    .sent_to("all_nodes", Some("agg_sum"))
                    .doc("", "Counts the slow commands that are kept."),
                Command::new("reset", 2, ANY_TIME | ADMIN, slowlog_reset)
                    .sent_to("all_nodes", Some("all_succeeded"))
                    .doc("", "Forgets the slow commands."),
            ],
        ),
        Command::parent(
            "module",
            &[Command::new("list", 2, ADMIN | NO_SCRIPT, no_modules)
                .doc("", "Returns an empty list: there are no modules.")],
        ),
        Command::parent(
            "memory",
            &[Command::new("usage", -3, READ, memory_usage)
                .keys(&[key(2, Access::INSPECTS)])
                .doc("key [SAMPLES count]", "Estimates the bytes that a key takes.")],
        ),
    ],
};

fn time(cx: &mut Context, _: Args) -> Result<()> {
    let micros = (cx.unix_nanos() / 1000) as i64;
    cx.reply.array(2);
    cx.reply.bulk_integer(micros / 1_000_000);
    cx.reply.bulk_integer(micros % 1_000_000);
    Ok(())
}

fn lolwut(cx: &mut Context, mut args: Args) -> Result<()> {
    if args.len() >= 2 && args.flag("VERSION") {
        args.parse::<i64>()?;
    }
    cx.reply.verbatim(&format!("|_|_|_|\n|  _  |\n|_| |_|\nRedis ver. {}\n", crate::REDIS_VERSION));
    Ok(())
}

fn no_modules(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.array(0);
    Ok(())
}

fn monitor(cx: &mut Context, _: Args) -> Result<()> {
    if !cx.may_wait() {
        return Err(Error::new("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if !cx.client.flags.contains(ClientFlags::MONITOR) {
        cx.client.flags.insert(ClientFlags::MONITOR);
        cx.monitors.push(cx.client.id);
        cx.reply.ok();
    }
    Ok(())
}

fn slowlog_get(cx: &mut Context, mut args: Args) -> Result<()> {
    let count = match args.optional::<i64>() {
        Ok(None) => 10,
        Ok(Some(count @ -1..)) => count as usize,
        _ => return Err(Error::new("count should be greater than or equal to -1")),
    };
    args.end()?;
    cx.reply.array(cx.slowlog.entries.len().min(count));
    for entry in cx.slowlog.entries.iter().take(count) {
        cx.reply.array(6);
        [entry.id, entry.unix_seconds, entry.micros]
            .iter()
            .for_each(|&number| cx.reply.integer(number));
        cx.reply.bulks(&entry.words);
        cx.reply.bulk(&entry.address);
        cx.reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn slowlog_len(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.count(cx.slowlog.entries.len());
    Ok(())
}

fn slowlog_reset(cx: &mut Context, _: Args) -> Result<()> {
    cx.slowlog.entries.clear();
    cx.reply.ok();
    Ok(())
}

fn memory_usage(cx: &mut Context, mut args: Args) -> Result<()> {
    /// A key's average share of its bucket.
    const TABLE_BYTES: usize = 11;
    let key = args.key()?;
    while args.flag("SAMPLES") {
        usize::try_from(args.parse::<i64>()?).map_err(|_| Error::SYNTAX)?;
    }
    args.end()?;
    match cx.db.peek(key) {
        Some(entry) => cx.reply.count(entry.memory_bytes() + TABLE_BYTES),
        None => cx.reply.null(),
    }
    Ok(())
}
