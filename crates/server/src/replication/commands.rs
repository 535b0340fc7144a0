//! The commands of replication.

use std::io::Write;
use std::net::SocketAddr;

use redoubt_engine::command::BUSY_OK;
use redoubt_engine::command::prelude::*;
use redoubt_engine::config::{Config, Setting};
use redoubt_engine::{ClientKind, FromArg};
use redoubt_replication::quorum::Claim;
use redoubt_replication::{Follower, HistoryId, Offset, Position};
use tracing::info;

use super::replicas::{Phase, Replica};
use super::{LinkState, failover, waits};
use crate::node::{Node, on_node};

pub static GROUP: Group = Group {
    name: "server",
    category: Category::empty(),
    commands: &[
        Command::hosted("replicaof", 3, ADMIN | NO_SCRIPT | STALE_OK, on_node!(replicaof))
            .doc("host port|NO ONE", "Follows a primary, or stops following."),
        Command::hosted("slaveof", 3, ADMIN | NO_SCRIPT | STALE_OK, on_node!(replicaof))
            .doc("host port|NO ONE", "The old name of REPLICAOF."),
        Command::hosted(
            "role",
            1,
            NO_SCRIPT | LOADING_OK | STALE_OK | FAST,
            on_node!(super::info::role),
        )
        .also(Category::ADMIN.union(Category::DANGEROUS))
        .doc("", "Returns this server's role and offset."),
        Command::hosted("failover", -1, ADMIN | NO_SCRIPT | STALE_OK, on_node!(failover::failover))
            .doc(
                "[TO host port [FORCE]] [TIMEOUT ms] [ABORT]",
                "Swaps roles with a replica, losing no write.",
            ),
        Command::hosted("wait", 3, BLOCKING, on_node!(waits::wait))
            .also(Category::CONNECTION)
            .sent_to("all_shards", Some("agg_min"))
            .doc("replicas timeout-ms", "Waits until replicas have the writes so far."),
        Command::hosted("waitaof", 4, BLOCKING, on_node!(waits::waitaof))
            .also(Category::CONNECTION)
            .sent_to("all_shards", Some("agg_min"))
            .doc("local replicas timeout-ms", "Waits until the writes so far are synced to AOFs."),
        Command::hosted(
            "replconf",
            -1,
            ADMIN | NO_SCRIPT | LOADING_OK | STALE_OK | BUSY_OK,
            on_node!(replconf),
        )
        .doc("[option value]...", "Used between a primary and its replicas."),
        Command::hosted("psync", -3, ADMIN | NO_SCRIPT | NO_MULTI | STALE_OK, on_node!(psync))
            .doc("id offset [FAILOVER]", "Used by a replica to ask for the stream."),
        Command::hosted("sync", 1, ADMIN | NO_SCRIPT | NO_MULTI, on_node!(psync))
            .doc("", "Asks for a snapshot, and the stream after it."),
    ],
};

fn replicaof(node: &mut Node, cx: &mut Context, mut args: Args) -> Result<()> {
    if cx.config.cluster_enabled {
        return Err(Error::new("REPLICAOF not allowed in cluster mode."));
    }
    if node.replication.failover.is_some() {
        return Err(Error::new("REPLICAOF not allowed while failing over."));
    }
    if cx.client.kind != ClientKind::Normal {
        return Err(Error::new("Command is not valid when client is a replica."));
    }
    let mut parsed = Config::default();
    let setting = Setting::named(b"replicaof").ok_or(Error::SYNTAX)?;
    parsed.set(setting, &[args.bytes()?, args.bytes()?].join(&b' ')).map_err(Error::new)?;
    match parsed.replicaof {
        None => {
            node.become_primary(cx);
            node.replication.note_standing(cx, true);
        }
        Some(address) if node.replication.primary_address() == Some(&address) => {
            node.trust_primary();
            cx.reply.status("OK Already connected to specified master");
            return Ok(());
        }
        Some(address) => node.replicate(cx, address),
    }
    cx.reply.ok();
    Ok(())
}

fn offset_from(argument: &[u8]) -> Option<Offset> {
    i64::from_arg(argument).ok()?.try_into().ok().map(Offset)
}

fn replconf(node: &mut Node, cx: &mut Context, mut args: Args) -> Result<()> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    while let Some(option) = args.keyword() {
        let value = args.bytes()?;
        match option.as_str() {
            "ACK" => {
                let mut option = |name| args.flag(name).then(|| args.bytes().ok()).flatten();
                let (on_disk, held) =
                    (option("FACK").and_then(offset_from), option("HELD").and_then(Claim::parse));
                acknowledge(node, cx, offset_from(value).unwrap_or_default(), on_disk, held);
                return Ok(());
            }
            // An answer can change the role and write a file, which must not happen inside a script.
            "QUORUM" if cx.scripts.is_running() => {
                return Err(Error::fixed("BUSY A script is running"));
            }
            "QUORUM" => return node.answer_member(cx, value),
            "GETACK" => {
                if let Some(link) = node.replication.link_of(cx.client.id) {
                    link.owes_acknowledgement = true;
                }
                return Ok(());
            }
            _ => {}
        }
        let announced = node.replication.announcements.entry(cx.client.id).or_default();
        match (option.as_str(), &value.to_ascii_lowercase()[..]) {
            ("LISTENING-PORT", _) => {
                announced.port = i64::from_arg(value)?.try_into().map_err(|_| Error::NOT_INTEGER)?
            }
            // It is shown in INFO, between commas.
            ("IP-ADDRESS", _)
                if value.len() < 256
                    && value
                        .iter()
                        .all(|byte| byte.is_ascii_graphic() && !b",=".contains(byte)) =>
            {
                announced.address = Some(String::from_utf8_lossy(value).into());
            }
            ("IP-ADDRESS", _) => {
                return Err(Error::new("REPLCONF ip-address is too long or is not a host name"));
            }
            ("CAPA", name) => announced.note_capability(name),
            ("RDB-ONLY", b"0" | b"1") => announced.snapshot_only = value == b"1",
            ("RDB-FILTER-ONLY", b"functions" | b"") => announced.functions_only = true,
            ("RDB-FILTER-ONLY", _) => {
                return Err(Error::new(format_args!(
                    "Unsupported rdb-filter-only option: {}",
                    Error::excerpt(value)
                )));
            }
            // Only Valkey's replicas say which version they are, and ours, which read its format.
            ("VERSION", _) => announced.is_valkey = true,
            _ => {
                return Err(Error::new(format_args!(
                    "Unrecognized REPLCONF option: {}",
                    Error::excerpt(option.original)
                )));
            }
        }
    }
    cx.reply.ok();
    Ok(())
}

fn acknowledge(
    node: &mut Node,
    cx: &mut Context,
    applied: Offset,
    on_disk: Option<Offset>,
    held: Option<Claim>,
) {
    let Some(replica) =
        node.replication.replicas.iter_mut().find(|replica| replica.client == cx.client.id)
    else {
        return;
    };
    replica.follower.acknowledge(applied, on_disk, cx.now());
    if let Some((member, held)) = replica.follower.announced.member.zip(held) {
        node.durability.quorum.acknowledged(member, held);
    }
    if matches!(replica.phase, Phase::WaitingForAcknowledgement) {
        replica.phase = Phase::Streaming;
    }
    if cx.status.write_refusal.is_some() && !cx.scripts.is_running() {
        node.update_status(cx);
    }
}

fn psync(node: &mut Node, cx: &mut Context, mut args: Args) -> Result<()> {
    if cx.client.kind != ClientKind::Normal {
        return Ok(());
    }
    let asked = args.bytes().ok().map(|id| Ok((id, args.parse::<i64>()?))).transpose();
    let asked = asked.inspect_err(|_: &Error| {
        info!("Replica {} asks for synchronization but with a wrong offset", cx.client.peer.address)
    })?;
    let position = asked.and_then(|(id, next)| {
        Some(Position {
            id: HistoryId::parse(id)?,
            offset: Offset(u64::try_from(next).ok()?.checked_sub(1)?),
        })
    });
    let hands_over = args.flag("FAILOVER");
    if hands_over {
        if !node.replication.is_replica() || cx.config.cluster_enabled {
            return Err(Error::new("PSYNC FAILOVER can't be sent to a master."));
        }
        if position.map(|position| position.id) != Some(node.replication.history.id()) {
            return Err(Error::new("PSYNC FAILOVER replid must match my replid."));
        }
        let is_behind = !position.is_some_and(|at| node.replication.history.can_continue(at));
        let asker = node.replication.announcements.get(&cx.client.id);
        if is_behind && asker.is_some_and(|asker| asker.is_bound && !asker.guards_hand_over) {
            return Err(Error::new(
                "This replica is behind, and that primary's release would lose writes by copying it",
            ));
        }
        node.become_primary(cx);
    }
    if node.replication.failover.is_some() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    }
    let mut announced =
        node.replication.announcements.get(&cx.client.id).cloned().unwrap_or_default();
    // A new primary fetches the last writes from whichever member has them.
    let is_fetch =
        announced.member.is_some_and(|member| node.durability.quorum.has_promised(member));
    if !is_fetch {
        if node.replication.link_state().is_some_and(|state| state != LinkState::Streaming) {
            return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
        }
        node.check_may_be_copied()?;
    }
    // `redis-cli --replica` asks for this. It could never be promoted, having no keys.
    if announced.functions_only && !announced.snapshot_only && asked.is_some() {
        return Err(Error::new("Filtered replica requires rdb-only"));
    }
    let peer = cx.client.peer.address.parse::<SocketAddr>();
    announced
        .address
        .get_or_insert_with(|| peer.map_or("127.0.0.1".into(), |peer| peer.ip().to_string()));
    if !is_fetch && !hands_over {
        node.admit_replica(cx, &announced)?;
    }
    node.drain_effects(cx);
    let replication = &mut node.replication;
    replication.announcements.remove(&cx.client.id);
    let mut replica = Replica {
        client: cx.client.id,
        follower: Follower::new(announced, cx.now()),
        phase: Phase::WaitingForSnapshot,
        is_legacy: asked.is_none(),
        outgoing: Vec::new(),
        progressed_at: cx.now(),
        asked_at: cx.now(),
    };
    if let Some(position) = position.filter(|&position| replication.history.can_continue(position))
    {
        info!(
            "Partial resynchronization of replica {} from offset {}",
            replica.name(),
            position.offset
        );
        replication.syncs.partial += 1;
        (replica.follower.sent, replica.phase) = (position.offset, Phase::Streaming);
        _ = match replica.follower.announced.takes_new_id {
            true => write!(replica.outgoing, "+CONTINUE {}\r\n", replication.history.id()),
            false => write!(replica.outgoing, "+CONTINUE\r\n"),
        };
    } else {
        replication.syncs.full += 1;
        replication.syncs.partial_refused += u64::from(asked.is_some_and(|(id, _)| id != b"?"));
    }
    replication.replicas.push(replica);
    cx.client.kind = ClientKind::Replica;
    // One that resumes counts towards `min-replicas-to-write` at once.
    node.update_status(cx);
    Ok(())
}
