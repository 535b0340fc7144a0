//! WAIT and WAITAOF. Each waits for every write before it, the client's own among them.

use redoubt_engine::command::prelude::*;
use redoubt_engine::{ClientId, Timeout};
use redoubt_replication::{Follower, Offset};
use redoubt_resp::Reply;

use crate::net::Barrier;
use crate::node::Node;

pub(super) struct Waiter {
    pub client: ClientId,
    offset: Offset,
    replicas: i64,
    /// For WAITAOF: the point in this server's log, and whether it must be synced here too.
    on_disk: Option<(Barrier, bool)>,
    deadline: Option<i64>,
}

/// Whether this server has the writes on disk, and how many replicas have them.
type Counts = (bool, usize);

impl Waiter {
    fn count(&self, node: &Node) -> Counts {
        let reached = |follower: &Follower| {
            if self.on_disk.is_some() { follower.on_disk } else { Some(follower.applied) }
        };
        let replicas = node
            .replication
            .replicas
            .iter()
            .filter(|replica| replica.is_online() && !replica.is_legacy);
        let durable = node.persistence.aof.durable().map(|(barrier, _)| barrier);
        let is_local = self.on_disk.is_some_and(|(barrier, _)| durable >= Some(barrier));
        (
            is_local,
            replicas.filter(|replica| reached(&replica.follower) >= Some(self.offset)).count(),
        )
    }

    fn is_met(&self, (is_local, replicas): Counts) -> bool {
        replicas as i64 >= self.replicas && (is_local || !self.needs_local())
    }

    fn needs_local(&self) -> bool {
        matches!(self.on_disk, Some((_, true)))
    }

    fn answer(&self, reply: &mut Reply, (is_local, replicas): Counts) {
        if self.on_disk.is_some() {
            reply.array(2);
            reply.flag(is_local);
        }
        reply.count(replicas);
    }
}

const AOF_IS_OFF: Error =
    Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

pub(super) fn wait(node: &mut Node, cx: &mut Context, mut args: Args) -> Result<()> {
    if node.replication.is_replica() {
        return Err(Error::new(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is \
             configured to be writable (which is not the default) writes to replicas are just local and are not propagated.",
        ));
    }
    begin(node, cx, args.parse()?, Timeout::from_millis(args.bytes()?)?, None)
}

pub(super) fn waitaof(node: &mut Node, cx: &mut Context, mut args: Args) -> Result<()> {
    let needs_local = match args.parse::<i64>()? {
        local @ 0..=1 => local == 1,
        _ => return Err(Error::new("value is out of range, value must between 0 and 1")),
    };
    let (Count(replicas), timeout) = (args.parse()?, Timeout::from_millis(args.bytes()?)?);
    if node.replication.is_replica() {
        return Err(Error::new(
            "WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local \
             and are not propagated.",
        ));
    }
    if needs_local && !cx.config.appendonly {
        return Err(AOF_IS_OFF);
    }
    begin(node, cx, replicas as i64, timeout, Some(needs_local))
}

fn begin(
    node: &mut Node,
    cx: &mut Context,
    replicas: i64,
    timeout: Timeout,
    local: Option<bool>,
) -> Result<()> {
    node.drain_effects(cx);
    let on_disk = local.map(|needs_local| (node.persistence.aof.logged(), needs_local));
    let (offset, deadline) = (node.replication.last_write, timeout.deadline(cx.now()));
    let waiter = Waiter { client: cx.client.id, offset, replicas, on_disk, deadline };
    let counts = waiter.count(node);
    if waiter.is_met(counts) || !cx.may_wait() {
        waiter.answer(&mut cx.reply, counts);
        return Ok(());
    }
    if waiter.needs_local() {
        node.persistence.aof.request_sync();
    }
    node.replication.request_acknowledgements();
    node.replication.waiters.push(waiter);
    cx.wait_for_host();
    Ok(())
}

impl Node {
    /// Returns the next deadline.
    pub(super) fn serve_waiters(&mut self, cx: &mut Context) -> i64 {
        let mut waiters = std::mem::take(&mut self.replication.waiters);
        waiters.retain(|waiter| {
            let counts = waiter.count(self);
            if waiter.needs_local() && !cx.config.appendonly {
                cx.resume(waiter.client, |_| Err(AOF_IS_OFF));
            } else if waiter.is_met(counts)
                || waiter.deadline.is_some_and(|deadline| deadline < cx.now())
            {
                cx.resume(waiter.client, |reply| {
                    Ok(reply).map(|reply| waiter.answer(reply, counts))
                });
            } else {
                return true;
            }
            false
        });
        let next_deadline = waiters.iter().filter_map(|waiter| waiter.deadline).min();
        self.replication.waiters = waiters;
        next_deadline.map_or(i64::MAX, |deadline| deadline + 1)
    }
}
