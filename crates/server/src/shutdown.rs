//! Stopping: writes are paused until the replicas have them, and then the data goes to disk.
//! If that fails, the server keeps running, because it may hold the only copy.

use redoubt_engine::command::BUSY_OK;
use redoubt_engine::command::prelude::*;
use redoubt_engine::{ClientId, PauseReason, Paused};
use signal_hook::consts::SIGINT;
use tracing::{info, warn};

use crate::node::{Node, on_node};
use crate::process;

pub static GROUP: Group = Group {
    name: "server",
    category: Category::empty(),
    commands: &[Command::hosted(
        "shutdown",
        -1,
        ADMIN | NO_SCRIPT | LOADING_OK | STALE_OK | NO_MULTI | BUSY_OK,
        on_node!(shutdown),
    )
    .doc("[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Saves the data and stops the server.")],
};

const FAILED: Error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");

#[derive(Clone, Copy, Default)]
struct Options {
    /// Whether to write the RDB, if not as the save points say.
    save: Option<bool>,
    now: bool,
    force: bool,
    /// A cluster's primary lets a replica take its place first.
    hands_over: bool,
}

#[derive(Default)]
pub struct Shutdown {
    /// With the time until which replicas are waited for.
    pending: Option<(Options, i64)>,
    waiting_clients: Vec<ClientId>,
    complete: bool,
}

impl Shutdown {
    #[inline]
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    pub fn deadline(&self) -> Option<i64> {
        self.pending.map(|(_, deadline)| deadline)
    }
}

fn shutdown(node: &mut Node, cx: &mut Context, mut args: Args) -> Result<()> {
    if args.len() == 1 && args.flag("ABORT") {
        node.shutdown.pending.ok_or(Error::fixed("ERR No shutdown in progress."))?;
        warn!("Shutdown manually aborted");
        node.abandon_shutdown(cx);
        cx.reply.ok();
        return Ok(());
    }
    let mut options = Options::default();
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "SAVE" if options.save != Some(false) => options.save = Some(true),
            "NOSAVE" if options.save != Some(true) => options.save = Some(false),
            "NOW" => options.now = true,
            "FORCE" => options.force = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    if let Some(busy) = cx.busy_error() {
        return if options.save == Some(false) { node.exit_during_script(cx) } else { Err(busy) };
    }
    info!("User requested shutdown");
    node.shutdown.waiting_clients.push(cx.client.id);
    cx.wait_for_host();
    node.begin_shutdown(cx, options);
    Ok(())
}

impl Node {
    pub fn on_signal(&mut self, cx: &mut Context, signal: i32) {
        info!("Received {}, shutting down", if signal == SIGINT { "SIGINT" } else { "SIGTERM" });
        let is_repeated = signal == SIGINT && self.shutdown.pending.is_some();
        let words = if signal == SIGINT {
            &cx.config.shutdown_on_sigint
        } else {
            &cx.config.shutdown_on_sigterm
        };
        let has = |option: &str| words.iter().any(|word| word == option);
        let (save, now) =
            ((has("save") || has("nosave")).then_some(has("save")), is_repeated || has("now"));
        self.begin_shutdown(
            cx,
            Options { save, now, force: has("force"), hands_over: signal != SIGINT },
        );
    }

    /// The script's writes have not reached the AOF, so the next start has none of them.
    fn exit_during_script(&mut self, cx: &mut Context) -> ! {
        self.drain_effects(cx);
        if let Err(error) = self.sync_aof() {
            warn!("The AOF lacks its last writes: {error}");
        }
        self.listeners.close();
        _ = std::fs::remove_file(&cx.config.pidfile);
        warn!("Redoubt is exiting in the middle of a script, bye bye");
        std::process::exit(0)
    }

    fn begin_shutdown(&mut self, cx: &mut Context, options: Options) {
        let deadline =
            cx.now() + if options.now { 0 } else { i64::from(cx.config.shutdown_timeout) * 1000 };
        self.shutdown.pending =
            Some((options, self.shutdown.deadline().map_or(deadline, |set| set.min(deadline))));
        cx.pause(PauseReason::Shutdown, Paused::Writes, i64::MAX);
        self.begin_leaving_cluster(options.hands_over);
        self.drain_effects(cx);
        if !options.now && self.replication.lagging_replicas().next().is_some() {
            self.replication.request_acknowledgements();
        }
    }

    pub fn drive_shutdown(&mut self, cx: &mut Context) {
        let Some((options, deadline)) = self.shutdown.pending else { return };
        let is_halted = self.halted.chores && self.shutdown.waiting_clients.is_empty();
        if is_halted
            || cx.now() < deadline
                && (self.is_handing_over()
                    || self.durability.is_releasing()
                    || self.replication.lagging_replicas().next().is_some())
        {
            return;
        }
        self.replication.report_lag();
        if let Err(error) = self.save_for_exit(cx, options.save) {
            warn!("Error trying to save the DB, can't exit: {error}");
            if !options.force {
                warn!(
                    "Errors trying to shut down the server. It keeps running; SHUTDOWN FORCE stops it anyway"
                );
                return self.abandon_shutdown(cx);
            }
        }
        process::tell_supervisor(&cx.config, "STOPPING=1");
        self.listeners.close();
        self.shutdown.complete = true;
        warn!("Redoubt is now ready to exit, bye bye");
    }

    fn abandon_shutdown(&mut self, cx: &mut Context) {
        self.shutdown.pending = None;
        cx.unpause(PauseReason::Shutdown);
        self.stay_in_cluster();
        for client in std::mem::take(&mut self.shutdown.waiting_clients) {
            cx.resume(client, |_| Err(FAILED));
        }
    }
}
