//! The CONFIG command. A change is applied whole or not at all.

use std::collections::BTreeMap;

use anyhow::{Context as _, ensure};
use redoubt_engine::command::Flags;
use redoubt_engine::command::prelude::*;
use redoubt_engine::config::{Config, Setting};
use redoubt_engine::glob;

use crate::net::Tls;
use crate::node::{Node, on_node};
use crate::{log, process, settings};

const FLAGS: Flags = ADMIN | NO_SCRIPT | LOADING_OK | STALE_OK;

pub static GROUP: Group = Group {
    name: "server",
    category: Category::empty(),
    commands: &[Command::parent(
        "config",
        &[
            Command::new("get", -3, FLAGS, get)
                .doc("pattern...", "Returns the directives that match."),
            Command::hosted("set", -4, FLAGS | SECRET, on_node!(set))
                .sent_to("all_nodes", Some("all_succeeded"))
                .doc("name value [name value]...", "Changes directives."),
            Command::hosted("rewrite", 2, FLAGS, |host, cx, _| {
                rewrite_file(Node::of(host), cx, false)
            })
            .sent_to("all_nodes", Some("all_succeeded"))
            .doc("", "Writes the configuration to its file."),
            Command::hosted("resetstat", 2, FLAGS, on_node!(resetstat))
                .sent_to("all_nodes", Some("all_succeeded"))
                .doc("", "Sets INFO's counters to zero."),
        ],
    )],
};

/// A Sentinel's directives are fixed, but its certificates can be renewed.
pub static SENTINEL_GROUP: Group = Group {
    name: "sentinel",
    category: Category::empty(),
    commands: &[Command::parent(
        "config",
        &[
            Command::new("get", 3, FLAGS, |cx, args| get(cx, only_tls(args)?))
                .doc("tls-pattern", "Returns the TLS directives that match."),
            Command::hosted("set", -4, FLAGS | SECRET, |host, cx, args| {
                set(Node::of(host), cx, only_tls(args)?)
            })
            .doc(
                "tls-name value [tls-name value]...",
                "Changes TLS directives until the next start.",
            ),
        ],
    )],
};

fn only_tls(args: Args) -> Result<Args> {
    let is_tls =
        |name: &[u8]| name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"tls-"));
    let is_allowed = args.request().iter().skip(2).step_by(2).all(is_tls);
    is_allowed.then_some(args).ok_or(Error::fixed(
        "ERR A Sentinel's CONFIG takes only tls- directives. Try SENTINEL CONFIG.",
    ))
}

/// They say where files are written, which could be anywhere.
const PROTECTED: [&str; 2] = ["dir", "dbfilename"];

fn get(cx: &mut Context, mut args: Args) -> Result<()> {
    let mut found = BTreeMap::new();
    for pattern in args.rest() {
        if let Some(setting) = Setting::named(pattern) {
            found.insert(String::from_utf8_lossy(pattern).to_lowercase(), setting);
        } else {
            let names = Setting::all().filter(|setting| !setting.is_hidden()).flat_map(|setting| {
                setting.spellings().into_iter().map(move |name| (name, setting))
            });
            found.extend(names.filter(|(name, _)| glob::matches_ignoring_case(pattern, name)));
        }
    }
    cx.reply.map(found.len());
    for (name, setting) in found {
        cx.reply.bulk(name);
        cx.reply.bulk(cx.config.get(setting));
    }
    Ok(())
}

fn refusal(name: &str, problem: impl std::fmt::Display) -> Error {
    Error::new(format_args!(
        "CONFIG SET failed (possibly related to argument '{name}') - {problem}"
    ))
}

fn set(node: &mut Node, cx: &mut Context, mut args: Args) -> Result<()> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    let (mut new, mut names) = (cx.config.clone(), Vec::new());
    while let Ok(name) = args.bytes() {
        let setting = Setting::named(name).ok_or_else(|| {
            Error::new(format_args!(
                "Unknown option or number of arguments for CONFIG SET - '{}'",
                Error::excerpt(name)
            ))
        })?;
        let problem = match setting.name() {
            _ if !setting.is_live() => Err("can't set immutable config".into()),
            name if PROTECTED.contains(&name)
                && !cx.config.enable_protected_configs.allows(&cx.client) =>
            {
                Err("can't set protected config".into())
            }
            "appendonly" | "dir" | "dbfilename" if cx.status.loading => return Err(Error::LOADING),
            name if names.contains(&name) => Err("duplicate parameter".into()),
            _ => new.set(setting, args.bytes()?),
        };
        problem.map_err(|problem| refusal(&Error::excerpt(name), problem))?;
        names.push(setting.name());
    }
    let old = std::mem::replace(&mut cx.config, new);
    // Even with the same names, so that renewed certificates can be taken up.
    let tls_name = names.iter().find(|name| name.starts_with("tls-"));
    let old_tls = node.tls.clone();
    let outcome =
        tls_name.map_or(Ok(()), |name| reload_tls(node, cx).map_err(|error| (*name, error)));
    let outcome = outcome.and_then(|()| apply(node, cx, &old));
    if outcome.is_ok() && names.contains(&"requirepass") {
        cx.apply_requirepass();
    }
    if outcome.is_ok() {
        settings::warn_of_inert(&old, &cx.config);
    } else {
        node.tls = old_tls;
        let attempted = std::mem::replace(&mut cx.config, old);
        if let Err((_, error)) = apply(node, cx, &attempted) {
            tracing::warn!("A failed CONFIG SET could not be undone: {error:#}");
        }
    }
    node.update_status(cx);
    outcome.map_err(|(name, error)| refusal(name, format_args!("{error:#}")))?;
    cx.reply.ok();
    Ok(())
}

type Step = fn(&mut Node, &mut Context) -> anyhow::Result<()>;

/// Makes the differences from `old` take effect. An error comes with the directive that caused it.
fn apply(
    node: &mut Node,
    cx: &mut Context,
    old: &Config,
) -> std::result::Result<(), (&'static str, anyhow::Error)> {
    log::set_level(cx.config.loglevel);
    crate::crash::set_wanted(cx.config.crash_log_enabled);
    node.footprint.apply_page_size(&cx.config);
    if let Some(member) = &mut node.cluster {
        member.configure(&cx.config, node.tls.as_ref());
    }
    let new = &cx.config;
    let steps: [(&str, bool, Step); 10] = [
        ("maxclients", new.maxclients > old.maxclients, check_client_limit),
        ("port", new.port != old.port, rebind),
        ("outside-port", new.outside_port != old.outside_port, rebind),
        ("tls-port", new.tls_port != old.tls_port, rebind),
        ("bind", new.bind != old.bind, |node, cx| {
            node.listeners.rebind(&cx.config).context("Failed to bind to specified addresses")
        }),
        ("tls-cluster", new.tls_cluster != old.tls_cluster, |_, cx| {
            ensure!(!cx.config.cluster_enabled, "a cluster node cannot change that while it runs");
            Ok(())
        }),
        ("oom-score-adj", true, |node, cx| {
            node.oom_score.follow(cx).context("Failed to set current oom_score_adj")
        }),
        ("durability", new.durability != old.durability, |node, cx| node.check_durability(cx)),
        ("dir", new.dir != old.dir, change_directory),
        ("appendonly", new.appendonly != old.appendonly, switch_aof),
    ];
    let mut due = steps.into_iter().filter(|(_, has_changed, _)| *has_changed);
    due.try_for_each(|(name, _, step)| step(node, cx).map_err(|error| (name, error)))
}

fn check_client_limit(_: &mut Node, cx: &mut Context) -> anyhow::Result<()> {
    let possible = process::make_room_for_clients(cx.config.maxclients);
    ensure!(
        possible == cx.config.maxclients,
        "The operating system is not able to handle the specified number of clients, try with {possible}"
    );
    Ok(())
}

fn reload_tls(node: &mut Node, cx: &Context) -> anyhow::Result<()> {
    node.tls = Tls::load(&cx.config).context("Unable to update TLS configuration")?;
    Ok(())
}

fn rebind(node: &mut Node, cx: &mut Context) -> anyhow::Result<()> {
    node.listeners.rebind(&cx.config).context("Unable to listen on this port")
}

/// An AOF that is being written stays where it is, and a restart would not find it.
fn change_directory(node: &mut Node, cx: &mut Context) -> anyhow::Result<()> {
    let present = std::env::current_dir()?;
    let moves = std::fs::canonicalize(&cx.config.dir)? != present;
    ensure!(!moves || !cx.config.cluster_enabled, "a cluster node cannot move while it runs");
    cx.config.dir = process::enter_directory(&cx.config.dir)?;
    if moves && node.persistence.aof.is_logging() {
        node.stop_aof(cx);
        return switch_aof(node, cx);
    }
    Ok(())
}

fn switch_aof(node: &mut Node, cx: &mut Context) -> anyhow::Result<()> {
    if cx.config.appendonly {
        node.restart_aof(cx).context("Unable to turn on AOF")?;
    } else {
        node.stop_aof(cx);
    }
    Ok(())
}

pub(super) fn rewrite_file(node: &mut Node, cx: &mut Context, in_full: bool) -> Result<()> {
    let path = node
        .config_file
        .as_ref()
        .ok_or(Error::fixed("ERR The server is running without a config file"))?;
    settings::rewrite(path, cx, in_full, &[])
        .map_err(|error| Error::new(format_args!("Rewriting config file: {error}")))?;
    cx.reply.ok();
    Ok(())
}

fn resetstat(node: &mut Node, cx: &mut Context, _: Args) -> Result<()> {
    cx.reset_stats();
    if let Some(member) = &mut node.cluster {
        member.traffic = Default::default();
    }
    (node.traffic, node.replication.syncs, node.peak_bytes) = Default::default();
    (node.persistence.rdb.saves, node.persistence.aof.stats.rewrites) = (0, 0);
    cx.reply.ok();
    Ok(())
}
