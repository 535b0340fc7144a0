//! FCALL and FUNCTION.

use redoubt_formats::rdb;

use super::script::{EDITED_KEYS, READ_KEYS, RUNS, kill};
use crate::command::BUSY_OK;
use crate::command::prelude::*;
use crate::script::{Functions, Invocation};
use crate::{Host, glob};

const LOAD_TIMEOUT_NANOS: u64 = 500_000_000;

pub static GROUP: Group = Group {
    name: "scripting",
    category: Category::SCRIPTING,
    commands: &[
        Command::hosted("fcall", -3, RUNS | MAY_REPLICATE, fcall)
            .keys(EDITED_KEYS)
            .doc("function numkeys [key]... [argument]...", "Runs a function."),
        Command::hosted("fcall_ro", -3, RUNS | READ, fcall)
            .keys(READ_KEYS)
            .doc("function numkeys [key]... [argument]...", "Runs a function that does not write."),
        Command::parent(
            "function",
            &[
                Command::new("load", -3, NO_SCRIPT | WRITE | GROWS, load)
                    .sent_to("all_shards", Some("all_succeeded"))
                    .doc("[REPLACE] source", "Adds a library of functions."),
                Command::new("delete", 3, NO_SCRIPT | WRITE, delete)
                    .sent_to("all_shards", Some("all_succeeded"))
                    .doc("library", "Removes a library."),
                Command::new("flush", -2, NO_SCRIPT | WRITE, flush)
                    .sent_to("all_shards", Some("all_succeeded"))
                    .doc("[ASYNC|SYNC]", "Removes all libraries."),
                Command::new("list", -2, NO_SCRIPT, list)
                    .doc("[LIBRARYNAME pattern] [WITHCODE]", "Describes libraries."),
                Command::new("dump", 2, NO_SCRIPT, dump).doc("", "Serialises all libraries."),
                Command::new("restore", -3, NO_SCRIPT | WRITE | GROWS, restore)
                    .sent_to("all_shards", Some("all_succeeded"))
                    .doc("payload [FLUSH|APPEND|REPLACE]", "Adds serialised libraries."),
                Command::new("kill", 2, NO_SCRIPT | BUSY_OK, |cx, _| kill(cx, true))
                    .sent_to("all_shards", Some("one_succeeded"))
                    .doc("", "Stops a slow function that has not written."),
                Command::new("stats", 2, NO_SCRIPT | BUSY_OK, stats)
                    .doc("", "Describes the running function, and counts the loaded ones."),
            ],
        ),
    ],
};

fn fcall(host: &mut dyn Host, cx: &mut Context, mut args: Args) -> Result<()> {
    let source = cx.scripts.functions.get(args.bytes()?).cloned();
    let source = source.ok_or(Error::fixed("ERR Function not found"))?;
    let invocation = Invocation::new(cx, args.parse_or("Bad number of keys provided")?, args)?;
    cx.run_script(host, source, invocation)
}

/// What a primary has loaded must load here too, however long it takes.
fn deadline(cx: &Context) -> Option<(fn() -> u64, u64)> {
    let stopwatch = cx.gauges.stopwatch_nanos;
    (!cx.client.must_be_obeyed()).then(|| (stopwatch, stopwatch() + LOAD_TIMEOUT_NANOS))
}

fn done(cx: &mut Context) -> Result<()> {
    cx.changed_without_key();
    cx.reply.ok();
    Ok(())
}

fn load(cx: &mut Context, mut args: Args) -> Result<()> {
    let mut replaces = false;
    while args.len() > 1 {
        if !args.flag("REPLACE") {
            let option = Error::excerpt(args.bytes()?);
            return Err(Error::new(format_args!("Unknown option given: {option}")));
        }
        replaces = true;
    }
    let deadline = deadline(cx);
    let name = cx.scripts.functions.load(args.bytes()?, replaces, deadline)?;
    cx.changed_without_key();
    cx.reply.bulk(name);
    Ok(())
}

fn delete(cx: &mut Context, mut args: Args) -> Result<()> {
    if !cx.scripts.functions.remove(&String::from_utf8_lossy(args.bytes()?)) {
        return Err(Error::new("Library not found"));
    }
    done(cx)
}

fn flush(cx: &mut Context, mut args: Args) -> Result<()> {
    if args.len() > 1 {
        return Err(Error::subcommand_arity(args.request()));
    }
    _ = args.flag("ASYNC") || args.flag("SYNC");
    args.end().map_err(|_| Error::new("FUNCTION FLUSH only supports SYNC|ASYNC option"))?;
    cx.scripts.functions = Functions::default();
    done(cx)
}

fn list(cx: &mut Context, mut args: Args) -> Result<()> {
    let (mut with_code, mut pattern) = (false, None);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "WITHCODE" if !with_code => with_code = true,
            "LIBRARYNAME" if pattern.is_none() => {
                let missing = |_| Error::new("library name argument was not given");
                pattern = Some(args.bytes().map_err(missing)?);
            }
            _ => {
                let option = Error::excerpt(option.original);
                return Err(Error::new(format_args!("Unknown argument {option}")));
            }
        }
    }
    let matches = |name: &str| pattern.is_none_or(|p| glob::matches_ignoring_case(p, name));
    let libraries: Vec<_> = cx.scripts.functions.libraries().filter(|l| matches(&l.name)).collect();
    let reply = &mut cx.reply;
    reply.array(libraries.len());
    for library in libraries {
        reply.map(3 + usize::from(with_code));
        ["library_name", &library.name, "engine", "LUA", "functions"]
            .iter()
            .for_each(|word| reply.bulk(word));
        reply.array(library.functions.len());
        for (function, description) in &library.functions {
            reply.map(3);
            ["name", &function.name, "description"].iter().for_each(|word| reply.bulk(word));
            reply.bulk_or_null(description.as_ref());
            reply.bulk("flags");
            let names = function.flags.unwrap_or_default().names();
            reply.set(names.len());
            names.iter().for_each(|name| reply.status(name));
        }
        if with_code {
            reply.bulk("library_code");
            reply.bulk(&library.text);
        }
    }
    Ok(())
}

fn dump(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.bulk(rdb::dump_functions(&cx.scripts.functions.texts(), cx.config.rdbcompression));
    Ok(())
}

fn restore(cx: &mut Context, mut args: Args) -> Result<()> {
    let payload = args.bytes()?;
    if args.len() > 1 {
        return Err(Error::subcommand_arity(args.request()));
    }
    let (flushes, replaces) = (args.flag("FLUSH"), args.flag("REPLACE"));
    args.flag("APPEND");
    args.end().map_err(|_| {
        Error::new("Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")
    })?;
    let texts = rdb::restore_functions(payload).map_err(Error::new)?;
    let mut functions = if flushes { Functions::default() } else { cx.scripts.functions.clone() };
    functions.load_all(&texts, replaces, deadline(cx))?;
    cx.scripts.functions = functions;
    done(cx)
}

fn stats(cx: &mut Context, _: Args) -> Result<()> {
    let reply = &mut cx.reply;
    reply.map(2);
    reply.bulk("running_script");
    match &cx.scripts.running {
        Some(running) if !running.source.is_function => return Err(running.busy_error()),
        Some(running) => {
            reply.map(3);
            ["name", &running.source.name, "command"].iter().for_each(|word| reply.bulk(word));
            reply.bulks(running.overdue.clone().unwrap_or_default().as_request().iter());
            reply.bulk("duration_ms");
            reply.count(((cx.nanos - running.started_nanos) / 1_000_000) as usize);
        }
        None => reply.null(),
    }
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    reply.bulk("libraries_count");
    reply.count(cx.scripts.functions.library_count());
    reply.bulk("functions_count");
    reply.count(cx.scripts.functions.function_count());
    Ok(())
}
