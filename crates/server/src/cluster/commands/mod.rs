//! CLUSTER, and the commands by which a client says how it wants to be routed.

pub mod admin;
pub mod debug;
pub mod slots;
pub mod topology;

use redoubt_cluster::{NodeId, Refusal, SLOT_COUNT, Slot};
use redoubt_engine::command::Flags;
use redoubt_engine::command::prelude::*;
use redoubt_engine::{ClientFlags, FromArg};

use super::Member;
use crate::node::Node;

/// The flags of a subcommand that only tells of the cluster, and of one that changes it.
const TELLS: Flags = LOADING_OK | STALE_OK;
const CHANGES: Flags = ADMIN | STALE_OK | NO_SCRIPT;

const DISABLED: Error = Error::fixed("ERR This instance has cluster support disabled");

pub static GROUP: Group = Group {
    name: "cluster",
    category: Category::CONNECTION,
    commands: &[
        Command::new("asking", 1, FAST, |cx, _| set_flag(cx, ClientFlags::ASKING_NEXT, true))
            .doc("", "Lets the next command use a slot that is being imported."),
        Command::new("readonly", 1, FAST | TELLS, |cx, _| {
            set_flag(cx, ClientFlags::READS_FROM_REPLICA, true)
        })
        .doc("", "Lets this connection read from a cluster's replica."),
        Command::new("readwrite", 1, FAST | TELLS, |cx, _| {
            set_flag(cx, ClientFlags::READS_FROM_REPLICA, false)
        })
        .doc("", "Undoes READONLY."),
    ],
};

fn set_flag(cx: &mut Context, flag: ClientFlags, value: bool) -> Result<()> {
    if !cx.config.cluster_enabled {
        return Err(DISABLED);
    }
    cx.client.flags.set(flag, value);
    cx.reply.ok();
    Ok(())
}

type Handler = fn(&mut Member, &mut Context, Args) -> Result<()>;

/// Makes a [`Handler`] the handler of a `Command::hosted`.
macro_rules! on_member {
    ($handler:expr) => {
        |host, cx, args| super::run($crate::node::Node::of(host), cx, args, $handler)
    };
}

use on_member;

fn run(node: &mut Node, cx: &mut Context, args: Args, handler: Handler) -> Result<()> {
    node.report_replication(cx);
    let member = node.cluster.as_mut().ok_or(DISABLED)?;
    let outcome = handler(member, cx, args);
    node.drop_served_strays(cx);
    node.settle_cluster(cx);
    outcome
}

/// Replies to a change that the protocol may have refused.
fn answer(cx: &mut Context, outcome: std::result::Result<(), Refusal>) -> Result<()> {
    outcome.map(|()| cx.reply.ok()).map_err(Error::new)
}

fn slot(args: &mut Args) -> Result<Slot> {
    let number =
        i64::from_arg(args.bytes()?).ok().filter(|number| (0..SLOT_COUNT as i64).contains(number));
    number.map(|number| number as Slot).ok_or(Error::fixed("ERR Invalid or out of range slot"))
}

fn slot_range(args: &mut Args) -> Result<(Slot, Slot)> {
    match (slot(args)?, slot(args)?) {
        (first, last) if first > last => Err(Error::new(format_args!(
            "start slot number {first} is greater than end slot number {last}"
        ))),
        range => Ok(range),
    }
}

fn node_id(args: &mut Args) -> Result<NodeId> {
    let name = args.bytes()?;
    NodeId::parse(name)
        .ok_or_else(|| Error::new(format_args!("Unknown node {}", Error::excerpt(name))))
}
