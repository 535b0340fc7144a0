//! The host's side of [`redoubt_engine::Headroom`]: measuring its buffers, and dropping the follower
//! that writes have waited for too long.

use redoubt_cluster::{JobId, LinkId};
use redoubt_engine::{ClientId, Context};
use redoubt_store::allocator;

use crate::crowd;
use crate::event_loop::Server;
use crate::node::Node;

const PATIENCE_MS: i64 = 1000;
/// Dropping a follower that holds less would not help. Then the disk is behind, and writes wait on.
const LEAST_DROPPED_BYTES: usize = 1 << 20;
/// What a follower is told, or its log, when it is dropped.
pub const TOO_SLOW: &str = "it fell too far behind the writes to fit beside the data";

#[derive(Clone, Copy)]
enum Follower {
    Save,
    Rewrite,
    Replica(ClientId),
    Migration(JobId),
    BusLink(LinkId),
}

/// Replicas' streams have `client-output-buffer-limit`, and need no lower one while there is room.
fn is_container_tight(cx: &Context) -> bool {
    cx.headroom.container_bytes.is_some_and(|limit| allocator::used_bytes() > limit / 4 * 3)
}

impl Server {
    /// Ends a turn. Returns the time by which it wants to be called again.
    #[inline]
    pub fn tend_headroom(&mut self) -> i64 {
        self.measure_buffers();
        self.cx.watch_headroom();
        if self.cx.headroom.is_crowded() || self.cx.headroom.excused_bytes > 0 {
            self.review_crowd();
        }
        if self.cx.end_waits_for_headroom() {
            self.read_the_unread();
        }
        let now = self.cx.now();
        match self.cx.headroom.writes_wait_since {
            Some(since) => {
                if !(0..PATIENCE_MS).contains(&(now - since)) {
                    self.node.drop_largest_follower(&mut self.cx);
                    self.cx.headroom.writes_wait_since = Some(now);
                }
                // Memory that another thread frees does not wake the loop.
                now + 1
            }
            None => now + crowd::REVIEW_INTERVAL_MS,
        }
    }

    #[inline]
    fn measure_buffers(&mut self) {
        let (node, cx) = (&self.node, &mut *self.cx);
        let (replicas_bytes, aof) = (node.replication.excess_bytes(cx), &node.persistence.aof);
        let cluster_bytes = node
            .cluster
            .as_ref()
            .map_or(0, |member| member.transfers.buffered_bytes() + member.bus.unsent_bytes());
        cx.status.uncounted_bytes = replicas_bytes + aof.buffered_bytes() + cluster_bytes;
        if cx.config.maxmemory == 0 {
            return;
        }
        cx.headroom.stream_bytes = aof.unwritten_bytes()
            + cluster_bytes
            + if is_container_tight(cx) { replicas_bytes } else { 0 };
        // Beyond this, the backlog and the scripts are what a user has chosen to keep in place of keys.
        let spare_bytes =
            cx.headroom.container_bytes.map(|limit| limit.saturating_sub(cx.config.maxmemory));
        let kept_bytes = (node.replication.memory_bytes() - replicas_bytes)
            + cx.scripts.memory_bytes()
            + cx.scripts.functions.memory_bytes();
        let most_kept_bytes = (cx.config.maxmemory / 10).min(spare_bytes.unwrap_or(usize::MAX) / 6);
        cx.headroom.bounded_bytes = kept_bytes.min(most_kept_bytes) + self.pool.memory_bytes();
    }
}

impl Node {
    fn drop_largest_follower(&mut self, cx: &mut Context) {
        let mut sizes = vec![
            (self.persistence.rdb.old_value_bytes(cx), Follower::Save),
            (self.persistence.aof.old_value_bytes(cx), Follower::Rewrite),
        ];
        let replicas = self.replication.replica_sizes(cx, is_container_tight(cx));
        sizes.extend(replicas.map(|(bytes, client)| (bytes, Follower::Replica(client))));
        if let Some(member) = &self.cluster {
            let jobs = member.transfers.export_sizes(cx);
            sizes.extend(jobs.map(|(bytes, job)| (bytes, Follower::Migration(job))));
            let links = member.bus.unsent_by_link();
            sizes.extend(links.map(|(bytes, link)| (bytes, Follower::BusLink(link))));
        }
        let least_bytes = LEAST_DROPPED_BYTES.max(self.persistence.aof.unwritten_bytes());
        let largest = sizes.into_iter().max_by_key(|(bytes, _)| *bytes);
        match largest.filter(|(bytes, _)| *bytes >= least_bytes).map(|(_, follower)| follower) {
            None => {}
            Some(Follower::Save) => self.give_up_save(cx),
            Some(Follower::Rewrite) => self.persistence.aof.give_up_rewrite(cx),
            Some(Follower::Replica(client)) => {
                tracing::warn!("Disconnecting a replica, because {TOO_SLOW}");
                self.traffic.output_limit_disconnections += 1;
                self.replication.remove_replica(cx, client);
            }
            Some(Follower::Migration(job)) => {
                self.fail_transfer(cx, job, &format!("The target was dropped, because {TOO_SLOW}"))
            }
            Some(Follower::BusLink(link)) => {
                tracing::warn!("Closing a cluster bus link, because {TOO_SLOW}");
                self.cluster.iter_mut().for_each(|member| member.bus.end_overflowing(link));
            }
        }
        self.update_status(cx);
    }
}
