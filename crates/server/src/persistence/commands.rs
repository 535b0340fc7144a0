//! The commands that save.

use redoubt_engine::command::prelude::*;

use crate::node::{Node, on_node};

pub static GROUP: Group = Group {
    name: "server",
    category: Category::ADMIN.union(Category::DANGEROUS),
    commands: &[
        Command::hosted("save", 1, ADMIN | NO_SCRIPT | NO_MULTI, on_node!(save))
            .doc("", "Writes the RDB file while all clients wait."),
        Command::hosted("bgsave", -1, ADMIN | NO_SCRIPT, on_node!(bgsave))
            .doc("[SCHEDULE]", "Writes the RDB file in the background."),
        Command::hosted("bgrewriteaof", 1, ADMIN | NO_SCRIPT, on_node!(bgrewriteaof))
            .doc("", "Makes the AOF short again, in the background."),
        Command::hosted("lastsave", 1, LOADING_OK | STALE_OK | FAST, on_node!(lastsave))
            .doc("", "Returns the Unix time of the last save."),
    ],
};

const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

fn save(node: &mut Node, cx: &mut Context, _: Args) -> Result<()> {
    if node.persistence.rdb.running.is_some() {
        return Err(ALREADY_SAVING);
    }
    node.save_now(cx).map_err(|error| Error::new(format_args!("The save failed: {error}")))?;
    cx.reply.ok();
    Ok(())
}

fn bgsave(node: &mut Node, cx: &mut Context, mut args: Args) -> Result<()> {
    args.flag("SCHEDULE");
    args.end()?;
    if node.persistence.rdb.running.is_some() {
        return Err(ALREADY_SAVING);
    }
    // A snapshot must not hold half a transaction.
    let has_started = cx.may_wait() && node.begin_save(cx).is_ok();
    node.persistence.rdb.scheduled = !has_started;
    cx.reply.status(if has_started {
        "Background saving started"
    } else {
        "Background saving scheduled"
    });
    Ok(())
}

fn bgrewriteaof(node: &mut Node, cx: &mut Context, _: Args) -> Result<()> {
    if node.persistence.aof.is_rewriting() {
        return Err(Error::new("Background append only file rewriting already in progress"));
    }
    if cx.may_wait() {
        node.begin_rewrite(cx).map_err(|error| {
            Error::new(format_args!("Can't execute an AOF background rewriting: {error}"))
        })?;
        cx.reply.status("Background append only file rewriting started");
    } else {
        node.persistence.aof.schedule_rewrite();
        cx.reply.status("Background append only file rewriting scheduled");
    }
    Ok(())
}

fn lastsave(node: &mut Node, cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.integer(node.persistence.rdb.saved_at / 1000);
    Ok(())
}
