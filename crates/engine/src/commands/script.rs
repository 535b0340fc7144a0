//! EVAL and SCRIPT.

use crate::Host;
use crate::command::prelude::*;
use crate::command::{BUSY_OK, Flags, RUNS_SCRIPTS};
use crate::script::{Invocation, ScriptCache, Sha};

pub(super) const RUNS: Flags = NO_SCRIPT | STALE_OK | RUNS_SCRIPTS;
pub(super) const EDITED_KEYS: &[KeySpec] = &[counted_keys(2, Access::EDITS)];
pub(super) const READ_KEYS: &[KeySpec] = &[counted_keys(2, Access::READS)];

pub static GROUP: Group = Group {
    name: "scripting",
    category: Category::SCRIPTING,
    commands: &[
        Command::hosted("eval", -3, RUNS | MAY_REPLICATE, eval)
            .keys(EDITED_KEYS)
            .doc("script numkeys [key]... [argument]...", "Runs a Lua script."),
        Command::hosted("eval_ro", -3, RUNS | READ, eval)
            .keys(READ_KEYS)
            .doc("script numkeys [key]... [argument]...", "Runs a Lua script that may not write."),
        Command::hosted("evalsha", -3, RUNS | MAY_REPLICATE, evalsha)
            .keys(EDITED_KEYS)
            .doc("sha1 numkeys [key]... [argument]...", "Runs a cached script."),
        Command::hosted("evalsha_ro", -3, RUNS | READ, evalsha)
            .keys(READ_KEYS)
            .doc("sha1 numkeys [key]... [argument]...", "Runs a cached script that may not write."),
        Command::parent(
            "script",
            &[
                Command::new("load", 3, NO_SCRIPT | STALE_OK, load)
                    .sent_to("all_nodes", Some("all_succeeded"))
                    .doc("script", "Caches a script, and returns its SHA-1."),
                Command::new("exists", -3, NO_SCRIPT, exists)
                    .sent_to("all_shards", Some("agg_logical_and"))
                    .doc("sha1...", "Tells which scripts are cached."),
                Command::new("show", 3, NO_SCRIPT | STALE_OK, show)
                    .doc("sha1", "Returns a cached script's source."),
                Command::new("flush", -2, NO_SCRIPT, flush)
                    .sent_to("all_nodes", Some("all_succeeded"))
                    .doc("[ASYNC|SYNC]", "Empties the cache of scripts."),
                Command::new("kill", 2, NO_SCRIPT | BUSY_OK, |cx, _| kill(cx, false))
                    .sent_to("all_shards", Some("one_succeeded"))
                    .doc("", "Stops a slow script that has not written."),
                Command::new("debug", 3, NO_SCRIPT, debug).doc("NO", "There is no debugger."),
            ],
        ),
    ],
};

fn show(cx: &mut Context, mut args: Args) -> Result<()> {
    let text = Sha::parse(args.bytes()?).and_then(|sha| cx.scripts.cache.text(&sha));
    cx.reply.bulk(text.ok_or(Error::fixed("NOSCRIPT No matching script."))?);
    Ok(())
}

fn eval(host: &mut dyn Host, cx: &mut Context, mut args: Args) -> Result<()> {
    let (text, invocation) = (args.bytes()?, Invocation::new(cx, args.parse()?, args)?);
    let room_bytes = cx.script_room_bytes();
    let source = cx.scripts.cache.add(text, false, room_bytes)?;
    cx.run_script(host, source, invocation)
}

fn evalsha(host: &mut dyn Host, cx: &mut Context, mut args: Args) -> Result<()> {
    const MISSING: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");
    let name = args.bytes()?;
    let invocation = args.parse().and_then(|key_count| Invocation::new(cx, key_count, args));
    let (sha, invocation) = (Sha::parse(name).ok_or(MISSING)?, invocation?);
    let source = cx.scripts.cache.get(&sha).ok_or(MISSING)?;
    cx.run_script(host, source, invocation)
}

fn load(cx: &mut Context, mut args: Args) -> Result<()> {
    let room_bytes = cx.script_room_bytes();
    let source = cx.scripts.cache.add(args.bytes()?, true, room_bytes)?;
    cx.reply.bulk(&source.name);
    Ok(())
}

fn exists(cx: &mut Context, mut args: Args) -> Result<()> {
    cx.reply.array(args.len());
    for name in args.rest() {
        cx.reply.flag(Sha::parse(name).is_some_and(|sha| cx.scripts.cache.peek(&sha).is_some()));
    }
    Ok(())
}

fn flush(cx: &mut Context, mut args: Args) -> Result<()> {
    _ = args.flag("ASYNC") || args.flag("SYNC");
    args.end().map_err(|_| Error::new("SCRIPT FLUSH only support SYNC|ASYNC option"))?;
    cx.scripts.cache = ScriptCache::default();
    cx.reply.ok();
    Ok(())
}

pub(super) fn kill(cx: &mut Context, is_function: bool) -> Result<()> {
    let running = cx.scripts.running.as_mut();
    let running = running.ok_or(Error::fixed("NOTBUSY No scripts in execution right now."))?;
    if running.has_written {
        return Err(Error::fixed(
            "UNKILLABLE The script has already written. Wait for it, or drop its writes with SHUTDOWN NOSAVE.",
        ));
    }
    if running.source.is_function != is_function {
        return Err(running.busy_error());
    }
    running.is_killed = true;
    cx.reply.ok();
    Ok(())
}

fn debug(cx: &mut Context, mut args: Args) -> Result<()> {
    if !args.flag("NO") {
        return Err(Error::new("Redoubt has no Lua debugger"));
    }
    cx.reply.ok();
    Ok(())
}
