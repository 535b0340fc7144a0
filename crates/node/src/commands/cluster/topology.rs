//! The CLUSTER subcommands that describe the cluster.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::net::SocketAddr;

use redoubt_cluster::{Cluster, Health, Liveness, Node};
use redoubt_engine::Peer;
use redoubt_engine::config::{Config, EndpointType};

use super::handling::{TELLS, node_id, on_member};
use crate::cluster::{Audience, Member, Whereabouts};
use crate::commands::declare::*;

pub static GROUP: Group = Group {
    name: "cluster",
    category: Category::empty(),
    commands: &[Command::parent(
        "cluster",
        &[
            Command::delegated("info", 2, TELLS, on_member!(info))
                .doc("", "Returns the cluster's state and counters."),
            Command::delegated("nodes", 2, TELLS, on_member!(nodes))
                .doc("", "Lists the nodes, one to a line."),
            Command::delegated("slots", 2, TELLS, on_member!(slots))
                .doc("", "Lists slot ranges with their nodes."),
            Command::delegated("shards", 2, TELLS, on_member!(shards))
                .doc("", "Lists shards with their slots and nodes."),
            Command::delegated(
                "myid",
                2,
                TELLS,
                on_member!(|member, cx, _| name(cx, member.protocol.myself().id)),
            )
            .doc("", "Returns this node's id."),
            Command::delegated(
                "myshardid",
                2,
                TELLS,
                on_member!(|member, cx, _| name(cx, member.protocol.myself().shard)),
            )
            .doc("", "Returns this node's shard's id."),
            Command::delegated("replicas", 3, ADMIN | TELLS, on_member!(replicas))
                .doc("node-id", "Lists a primary's replicas."),
            Command::delegated("slaves", 3, ADMIN | TELLS, on_member!(replicas))
                .doc("node-id", "The old name of CLUSTER REPLICAS."),
            Command::delegated(
                "count-failure-reports",
                3,
                ADMIN | TELLS,
                on_member!(count_failure_reports),
            )
            .doc("node-id", "Counts the primaries that cannot reach a node."),
            Command::delegated("links", 2, TELLS, on_member!(links))
                .doc("", "Lists this node's bus links."),
        ],
    )],
};

fn name(cx: &mut Context, id: impl Display) -> Result<()> {
    cx.reply.bulk(id.to_string());
    Ok(())
}

fn info(member: &mut Member, cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.verbatim(&state(member));
    Ok(())
}

/// The text of CLUSTER INFO.
pub fn state(member: &Member) -> String {
    let protocol = &member.protocol;
    let mut text = String::new();
    let mut field = |name: &str, value: &dyn Display| _ = write!(text, "{name}:{value}\r\n");
    let slots_of = |wanted: fn(&Node) -> bool| -> usize {
        protocol.nodes().filter(|node| wanted(node)).map(|node| node.slots.len()).sum()
    };
    field("cluster_state", &if protocol.health().is_ok() { "ok" } else { "fail" });
    field("cluster_slots_assigned", &slots_of(|_| true));
    field("cluster_slots_ok", &slots_of(Node::is_up));
    field("cluster_slots_pfail", &slots_of(|node| node.liveness == Liveness::Suspected));
    field("cluster_slots_fail", &slots_of(Node::has_failed));
    field("cluster_known_nodes", &protocol.nodes().count());
    field("cluster_size", &protocol.nodes().filter(|node| node.is_voter()).count());
    field("cluster_current_epoch", &protocol.current_epoch());
    field("cluster_my_epoch", &protocol.shard_leader().epoch);
    for (direction, traffic) in [("sent", protocol.sent()), ("received", protocol.received())] {
        for (kind, count) in &traffic.messages {
            field(&format!("cluster_stats_messages_{kind}_{direction}"), count);
        }
        field(
            &format!("cluster_stats_messages_{direction}"),
            &traffic.messages.values().sum::<u64>(),
        );
        field(&format!("cluster_stats_bytes_{direction}"), &traffic.bytes);
    }
    field("total_cluster_links_buffer_limit_exceeded", &member.bus.overflows);
    let health = match protocol.health() {
        Health::Ok => "ok",
        Health::Uncovered => "uncovered",
        Health::Minority => "minority",
        Health::Rejoining => "rejoining",
        Health::Recovering => "recovering",
    };
    field("cluster_health", &health);
    field("cluster_has_copy", &u8::from(protocol.has_copy(protocol.myself())));
    field("cluster_stray_slots", &protocol.stray_slots().len());
    text
}

fn nodes(member: &mut Member, cx: &mut Context, _: Args) -> Result<()> {
    let audience = Audience::of(&cx.config, &cx.client.peer);
    let line = |node| audience.describe(&cx.config, &member.protocol, node) + "\n";
    let text: String = member.protocol.nodes().map(line).collect();
    cx.reply.verbatim(&text);
    Ok(())
}

/// A node that has met no other knows only where this client found it.
fn whereabouts<'a>(
    protocol: &Cluster,
    (config, peer): (&'a Config, &'a Peer),
    node: &'a Node,
) -> Whereabouts<'a> {
    let mut at = Audience::of(config, peer).locate(config, protocol, node);
    if at.ip.is_empty()
        && node.id == protocol.myself().id
        && peer.local_address.parse::<SocketAddr>().is_ok()
        && let Some((ip, _)) = peer.local_address.rsplit_once(':')
    {
        at.ip = ip.trim_matches(['[', ']']);
        at.endpoint = at.endpoint.map(|host| if host.is_empty() { at.ip } else { host });
    }
    at
}

fn slots(member: &mut Member, cx: &mut Context, _: Args) -> Result<()> {
    let protocol = &member.protocol;
    let mut ranges = Vec::new();
    let mut readable: BTreeMap<_, Vec<&Node>> = BTreeMap::new();
    for node in protocol.nodes() {
        ranges.extend(node.slots.ranges().iter().map(|&range| (range, node)));
        if let Some(primary) =
            node.primary().filter(|_| !node.has_failed() && protocol.is_readable(node))
        {
            readable.entry(primary).or_default().push(node);
        }
    }
    ranges.sort_by_key(|&(range, _)| range);
    // Clients compare the answers of several nodes, so all must use one order.
    readable.values_mut().for_each(|replicas| replicas.sort_by_key(|node| node.id));
    cx.reply.array(ranges.len());
    let preferred = cx.config.cluster_preferred_endpoint_type;
    for ((first, last), owner) in ranges {
        let replicas = readable.get(&owner.id).map_or(&[][..], Vec::as_slice);
        cx.reply.array(3 + replicas.len());
        cx.reply.count(first.into());
        cx.reply.count(last.into());
        for node in [&owner].into_iter().chain(replicas) {
            let Whereabouts { ip, hostname, endpoint, port, .. } =
                whereabouts(protocol, (&cx.config, &cx.client.peer), node);
            cx.reply.array(4);
            cx.reply.bulk_or_null(endpoint);
            cx.reply.count(port.into());
            cx.reply.bulk(node.id.as_bytes());
            let others = [
                (preferred != EndpointType::Ip).then_some(["ip", ip]),
                (preferred != EndpointType::Hostname && !hostname.is_empty())
                    .then_some(["hostname", hostname]),
            ];
            cx.reply.map(others.iter().flatten().count());
            others.into_iter().flatten().flatten().for_each(|word| cx.reply.bulk(word));
        }
    }
    Ok(())
}

fn shards(member: &mut Member, cx: &mut Context, _: Args) -> Result<()> {
    let protocol = &member.protocol;
    let mut shards: BTreeMap<_, Vec<&Node>> = BTreeMap::new();
    for node in protocol.nodes().filter(|node| node.handshake_since.is_none()) {
        shards.entry(node.shard).or_default().push(node);
    }
    cx.reply.array(shards.len());
    for mut nodes in shards.into_values() {
        nodes.sort_by_key(|node| (!node.is_voter(), !node.is_primary(), node.id));
        let ranges = nodes[0].slots.ranges();
        cx.reply.map(2);
        cx.reply.bulk("slots");
        cx.reply.array(2 * ranges.len());
        ranges
            .iter()
            .flat_map(|&(first, last)| [first, last])
            .for_each(|slot| cx.reply.count(slot.into()));
        cx.reply.bulk("nodes");
        cx.reply.array(nodes.len());
        nodes.into_iter().for_each(|node| describe_in_shard(protocol, cx, node));
    }
    Ok(())
}

fn describe_in_shard(protocol: &Cluster, cx: &mut Context, node: &Node) {
    let Whereabouts { ip, hostname, endpoint, port, is_outside } =
        whereabouts(protocol, (&cx.config, &cx.client.peer), node);
    let health = if node.has_failed() {
        "fail"
    } else if node.is_primary() || protocol.is_readable(node) {
        "online"
    } else {
        "loading"
    };
    let reply = &mut cx.reply;
    let names =
        if protocol.settings().is_tls { ["tls-port", "port"] } else { ["port", "tls-port"] };
    let ports = if is_outside { [port, 0] } else { [node.address.port, node.other_port] };
    let ports = names.into_iter().zip(ports).filter(|(_, port)| *port != 0);
    reply.map(6 + ports.clone().count() + usize::from(!hostname.is_empty()));
    reply.bulk("id");
    reply.bulk(node.id.as_bytes());
    for (name, port) in ports {
        reply.bulk(name);
        reply.count(port.into());
    }
    let hostname = (!hostname.is_empty()).then_some(["hostname", hostname]);
    let role = if node.is_primary() { "master" } else { "replica" };
    let texts = [
        Some(["ip", ip]),
        Some(["endpoint", endpoint.unwrap_or_default()]),
        hostname,
        Some(["role", role]),
    ];
    texts.into_iter().flatten().flatten().for_each(|word| reply.bulk(word));
    reply.bulk("replication-offset");
    reply.count(node.offset as usize);
    reply.bulk("health");
    reply.bulk(health);
}

fn replicas(member: &mut Member, cx: &mut Context, mut args: Args) -> Result<()> {
    let protocol = &member.protocol;
    let primary = protocol.member(node_id(&mut args)?).map_err(Error::new)?;
    if !primary.is_primary() {
        return Err(Error::new("The specified node is not a master"));
    }
    let lines: Vec<_> = protocol
        .replicas_of(primary.id)
        .map(|node| Audience::of(&cx.config, &cx.client.peer).describe(&cx.config, protocol, node))
        .collect();
    cx.reply.bulks(lines);
    Ok(())
}

fn count_failure_reports(member: &mut Member, cx: &mut Context, mut args: Args) -> Result<()> {
    let node = member.protocol.member(node_id(&mut args)?).map_err(Error::new)?;
    cx.reply.count(member.protocol.failure_reports(node.id));
    Ok(())
}

fn links(member: &mut Member, cx: &mut Context, _: Args) -> Result<()> {
    let (mut links, reply) = (member.protocol.link_infos().collect::<Vec<_>>(), &mut cx.reply);
    links.sort_by_key(|link| (link.node, !link.outbound));
    reply.array(links.len());
    for link in links {
        let queued_bytes = member.bus.links.queued_bytes(link.link.0);
        reply.map(6);
        reply.bulk("direction");
        reply.bulk(if link.outbound { "to" } else { "from" });
        reply.bulk("node");
        reply.bulk(link.node.as_bytes());
        reply.bulk("create-time");
        reply.count(link.created as usize);
        reply.bulk("events");
        reply.bulk(if queued_bytes > 0 { "rw" } else { "r" });
        for name in ["send-buffer-allocated", "send-buffer-used"] {
            reply.bulk(name);
            reply.count(queued_bytes);
        }
    }
    Ok(())
}
