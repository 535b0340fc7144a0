//! DURABILITY, the members' own requests, and who may be a replica.

use std::net::SocketAddr;

use anyhow::bail;
use redoubt_engine::command::prelude::*;
use redoubt_engine::config::Durability as Wanted;
use redoubt_replication::Announcement;
use redoubt_replication::quorum::{Address, Obstacle};
use tracing::warn;

use super::couriers::MAX_MESSAGE_BYTES;
use crate::commands::Section;
use crate::node::{Node, on_node};
use crate::replication;

const FLAGS: u32 = ADMIN | NO_SCRIPT | NO_MULTI | STALE_OK;

pub static GROUP: Group = Group {
    name: "server",
    category: Category::empty(),
    commands: &[Command::parent(
        "durability",
        &[
            Command::hosted("remove", 4, FLAGS, on_node!(remove))
                .doc("host port", "Takes a member that has left off the shard's roster."),
            Command::hosted("override", 2, FLAGS, on_node!(overrule))
                .doc("", "Goes on from the best copy that answers, and gives up the rest. It can lose writes."),
            Command::hosted("leave", 2, FLAGS, on_node!(leave))
                .doc("", "Makes a replica forget its group, so that it can copy from any primary."),
        ],
    )],
};

fn remove(node: &mut Node, cx: &mut Context, mut args: Args) -> Result<()> {
    let host = String::from_utf8_lossy(args.bytes()?).into_owned();
    let port = args.parse::<i64>()?.try_into().map_err(|_| Error::NOT_INTEGER)?;
    node.durability.quorum.remove(&Address { host, port }).map_err(Error::new)?;
    cx.reply.ok();
    Ok(())
}

fn overrule(node: &mut Node, cx: &mut Context, _: Args) -> Result<()> {
    if !node.durability.quorum.overrule() {
        return Err(Error::new("Only a primary that waits for its shard can be overridden"));
    }
    warn!(
        "DURABILITY OVERRIDE: going on without the members that do not answer, and any writes that only they have"
    );
    node.update_status(cx);
    cx.reply.ok();
    Ok(())
}

fn leave(node: &mut Node, cx: &mut Context, _: Args) -> Result<()> {
    if node.is_nominated() {
        return Err(Error::new(
            "A primary cannot leave its group; set durability to async instead",
        ));
    }
    node.durability.leave();
    node.drop_link(cx);
    cx.reply.ok();
    Ok(())
}

/// One that gives no port is a tool that only reads, and can never be promoted.
fn could_lead(replica: &Announcement) -> bool {
    replica.port != 0 && !replica.snapshot_only
}

impl Node {
    /// REPLCONF QUORUM.
    pub fn answer_member(&mut self, cx: &mut Context, request: &[u8]) -> Result<()> {
        let request = (request.len() as u64 <= MAX_MESSAGE_BYTES)
            .then(|| serde_json::from_slice(request).ok());
        let request =
            request.flatten().ok_or(Error::fixed("ERR That is not a member's request"))?;
        self.persistence.restored.ok_or(Error::LOADING)?;
        self.update_quorum(cx);
        let promised = self.durability.quorum.promised();
        let reply = self.durability.quorum.answer(request);
        self.durability
            .store(&cx.config)
            .map_err(|error| Error::new(format_args!("Cannot save a promise: {error}")))?;
        if self.durability.quorum.promised() != promised {
            self.update_status(cx);
        }
        if std::mem::replace(&mut self.durability.led_in, self.durability.quorum.leader())
            != self.durability.led_in
        {
            self.replication.retry_now();
        }
        cx.reply.status(&serde_json::to_string(&reply).map_err(Error::new)?);
        Ok(())
    }

    /// Lets the quorum know of a replica whose connection came to `local_address`.
    pub(super) fn introduce(
        quorum: &mut super::Quorum,
        cx: &Context,
        local_address: &str,
        replica: &Announcement,
    ) {
        let (Some(member), Some(host)) = (replica.member, &replica.address) else { return };
        quorum.introduce(
            member,
            Address { host: host.clone(), port: replica.port },
            replica.is_bound,
        );
        let (announced, port) = replication::announced(&cx.config);
        let reached_at =
            || local_address.parse::<SocketAddr>().ok().map(|address| address.ip().to_string());
        if let Some(host) = announced.cloned().or_else(reached_at) {
            quorum.set_address(Address { host, port });
        }
    }

    /// A replica gets the stream only once it has saved the roster, so that it cannot be promoted in ignorance of it.
    pub fn admit_replica(&mut self, cx: &mut Context, replica: &Announcement) -> Result<()> {
        let is_durable = self.durability.quorum.roster().is_some()
            || cx.config.durability == Wanted::Replicated && self.is_nominated();
        if !could_lead(replica) || !is_durable && !replica.is_bound {
            return Ok(());
        }
        self.update_quorum(cx);
        let (is_nominated, quorum) = (self.is_nominated(), &mut self.durability.quorum);
        Node::introduce(quorum, cx, &cx.client.peer.local_address, replica);
        Err(Error::fixed(match replica.member {
            Some(member) if quorum.is_followed_by(member) => return Ok(()),
            None => "ERR With durability replicated every replica must be a Redoubt server",
            _ if !is_nominated => {
                "NOMASTERLINK With durability replicated a replica has no replicas"
            }
            _ if replica.is_bound => {
                "NOMASTERLINK This primary has not been elected by the replica's group. If it is not one of that group, \
                 run DURABILITY LEAVE on the replica"
            }
            _ => {
                "NOMASTERLINK This primary has yet to reach the replica's announced address, or to be elected"
            }
        }))
    }

    pub fn check_durability(&self, cx: &Context) -> anyhow::Result<()> {
        let is_foreign =
            |(_, replica): &(_, &Announcement)| replica.member.is_none() && could_lead(replica);
        match self.replication.announcements().find(is_foreign) {
            Some((_, Announcement { address, port, .. }))
                if cx.config.durability == Wanted::Replicated =>
            {
                bail!(
                    "the replica {}:{port} is not a Redoubt server",
                    address.as_deref().unwrap_or_default()
                )
            }
            _ => Ok(()),
        }
    }

    pub fn describe_durability(&self, _: &Context, section: &mut Section) {
        let quorum = &self.durability.quorum;
        let Some(roster) = quorum.roster() else { return section.field("durability", "async") };
        section.field("durability", "replicated");
        let is_seated = roster.members.iter().any(|seat| seat.id == quorum.id());
        let state = match quorum.obstacle() {
            _ if quorum.objects() => "contested",
            _ if !self.is_nominated() && !is_seated => "joining",
            _ if !self.is_nominated() => {
                if quorum.is_witness() {
                    "member"
                } else {
                    "recovering"
                }
            }
            None if !roster.former.is_empty() => "changing",
            obstacle => obstacle.map_or("serving", Obstacle::name),
        };
        section.field("durability_state", state);
        section.field("durability_term", quorum.promised().number);
        let members = Vec::from_iter(roster.members.iter().map(|seat| seat.address.to_string()));
        section.field("durability_members", members.join(",").escape_debug());
        section.field("durability_pledges", roster.pledges.len());
        section.field("durability_held_bytes", self.durability.held_bytes);
    }
}
