//! From the engine to sockets, and closing the clients that do not keep up.

use std::collections::BTreeSet;
use std::io::{self, Write};

use redoubt_engine::config::OutputLimit;
use redoubt_engine::{Client, ClientFlags, ClientId, ClientKind, Context, Event};
use tracing::{debug, warn};

use crate::durability::Holding;
use crate::event_loop::Server;
use crate::net::Hold;
use crate::node::Node;

/// A reply buffer that has grown past this is not kept for the next reply.
const KEPT_CAPACITY_BYTES: usize = 1 << 20;
const KEPT_FOR_NOTICES_BYTES: usize = 1 << 10;
const IDLE_MS: i64 = 2000;

#[derive(Default)]
pub struct Replies {
    pending: Vec<ClientId>,
    /// Clients whose output waits for more than `passed`.
    held: BTreeSet<ClientId>,
    passed: Hold,
}

fn limit_for(cx: &Context, client: &Client) -> OutputLimit {
    let limits = &cx.config.client_output_buffer_limit;
    if client.is_subscribed() { limits.pubsub } else { limits.normal }
}

/// Stops the entered client before a pipeline of large replies can fill the memory.
pub fn check_hard_limit(node: &mut Node, cx: &mut Context, queued_bytes: usize) {
    let limit = limit_for(cx, &cx.client).hard_bytes;
    if limit > 0 && cx.reply.bytes.len() + queued_bytes >= limit {
        note_overflow(node, cx, &cx.client);
        cx.client.flags |= ClientFlags::CLOSE_NOW;
    }
    node.evict_clients(cx);
}

fn note_overflow(node: &mut Node, cx: &Context, client: &Client) {
    warn!("Closing a client that passed its output buffer limit: {}", cx.describe_client(client));
    node.traffic.output_limit_disconnections += 1;
}

impl Server {
    pub fn send_replies(&mut self) {
        let (on_disk, disk_passed) = self.node.persistence.aof.barriers(&self.cx.config);
        let holding = self.node.holding(&mut self.cx);
        let (needed, majority_passed) = match holding {
            Holding::Nothing => (Hold { disk: on_disk, majority: 0 }, u64::MAX),
            Holding::Until { needed, passed } => (Hold { disk: on_disk, majority: needed }, passed),
            Holding::InVain => (Hold { disk: on_disk, majority: u64::MAX }, 0),
        };
        let passed = Hold { disk: disk_passed, majority: majority_passed };
        if std::mem::replace(&mut self.replies.passed, passed) != passed {
            for client in std::mem::take(&mut self.replies.held) {
                self.cx.clients.notify(client);
            }
        }
        let mut pending = std::mem::take(&mut self.replies.pending);
        self.cx.clients.take_pending(&mut pending);
        for client in pending.drain(..) {
            match self.send(client, needed, passed) {
                Ok(true) => {}
                Ok(false) => self.close(client),
                Err(error) => {
                    debug!("Cannot write to a client: {error}");
                    self.close(client);
                }
            }
        }
        self.replies.pending = pending;
        if holding != Holding::Nothing {
            self.review_held(passed, holding == Holding::InVain);
        }
    }

    /// A client whose reply can never be sent is closed, which leaves the fate of its request open.
    fn review_held(&mut self, passed: Hold, is_in_vain: bool) {
        let outputs = self
            .replies
            .held
            .iter()
            .filter_map(|id| Some((*id, &self.connections.peek(*id)?.output)));
        let waiting = outputs.filter(|(_, output)| output.awaits_majority(passed));
        let bytes = waiting.clone().map(|(_, output)| output.len()).sum();
        if self.node.note_held_replies(&mut self.cx, bytes, passed.majority) || is_in_vain {
            for client in Vec::from_iter(waiting.map(|(id, _)| id)) {
                self.replies.held.remove(&client);
                self.close(client);
            }
        }
    }

    /// Returns whether the connection stays open.
    #[inline]
    fn send(&mut self, id: ClientId, mut needed: Hold, passed: Hold) -> io::Result<bool> {
        let is_short_of_room = self.cx.config.maxmemory > 0
            && self.cx.client_bytes() > self.cx.client_allowance_bytes() / 2;
        let (Some(connection), Some(client)) =
            (self.connections.get(id), self.cx.clients.get_mut(id))
        else {
            return Ok(true);
        };
        if client.flags.contains(ClientFlags::CLOSE_NOW) {
            return Ok(false);
        }
        // Under a memory limit, a buffer that a burst of notices has grown would cost keys.
        let is_notified =
            self.cx.config.maxmemory > 0 && (client.tracking.is_some() || client.is_subscribed());
        let kept_bytes = if is_notified || is_short_of_room {
            KEPT_FOR_NOTICES_BYTES
        } else {
            KEPT_CAPACITY_BYTES
        };
        if needed.majority > 0 && !takes_hold(client, self.cx.config.notify_keyspace_events, needed)
        {
            needed.majority = 0;
        }
        let (reply, output) = (&mut client.reply.bytes, &mut connection.output);
        let written = if output.is_empty() && needed.is_met_by(passed) {
            let written =
                if reply.is_empty() { 0 } else { unless_full(connection.socket.write(reply))? };
            if written < reply.len() || reply.capacity() > kept_bytes {
                output.push(reply, written, Hold::default());
            }
            reply.clear();
            written
        } else {
            output.push(reply, 0, needed);
            unless_full(output.write_to(&mut connection.socket, passed))?
        };
        self.node.traffic.writes += 1;
        self.node.traffic.output_bytes += written as u64;
        connection.moved_bytes += written as u64;
        let is_closing = client.flags.contains(ClientFlags::CLOSE_AFTER_REPLY);
        if written > 0 && !output.is_empty() && !output.is_held(passed) {
            client.last_active = self.cx.db.now;
        }
        self.cx.clients.change(id, |client| {
            (client.output_bytes, client.output_buffer_bytes) =
                (output.len(), output.memory_bytes());
        });
        if output.is_empty() {
            return Ok(!is_closing);
        }
        self.node.client_eviction.has_grown = true;
        // A reply behind others that the client has yet to read must be closed with the term too.
        if output.is_held(passed) || (passed.majority != u64::MAX && output.awaits_majority(passed))
        {
            self.replies.held.insert(id);
        }
        if written > 0 && !output.is_held(passed) {
            // The socket signals only after a write has found it full.
            self.cx.clients.notify(id);
        }
        Ok(self.is_within_output_limit(id))
    }

    fn is_within_output_limit(&mut self, id: ClientId) -> bool {
        let (Some(connection), Some(client)) = (self.connections.get(id), self.cx.clients.get(id))
        else {
            return true;
        };
        let breaks = connection.output.breaks(limit_for(&self.cx, client), self.cx.now());
        if breaks {
            note_overflow(&mut self.node, &self.cx, client);
        }
        !breaks
    }

    /// Closes idle and stalled clients, and frees the buffers of quiet ones.
    pub fn review_connections(&mut self) {
        let clients: Vec<_> =
            self.connections.iter_mut().map(|connection| connection.client).collect();
        let (now, timeout_ms) = (self.cx.now(), i64::from(self.cx.config.timeout) * 1000);
        for id in clients {
            let Some(client) = self.cx.clients.get(id) else { continue };
            let idle_ms = now - client.last_active;
            let may_idle = client.kind != ClientKind::Normal
                || client.is_waiting()
                || client.is_subscribed()
                || client.flags.contains(ClientFlags::MONITOR);
            if idle_ms > IDLE_MS && !self.node.halted.buffer_shrinking {
                self.cx.clients.change(id, |client| client.reply.bytes.shrink_to_fit());
            }
            if (timeout_ms > 0 && idle_ms > timeout_ms && !may_idle)
                || !self.is_within_output_limit(id)
            {
                self.close(id);
            }
        }
    }
}

/// Whether the client's new output may show the data. All else, such as INFO, goes out without a majority.
fn takes_hold(client: &mut Client, events: Event, needed: Hold) -> bool {
    let reply = &client.reply.bytes;
    if reply.is_empty() {
        return false;
    }
    let is_redirect =
        || reply.starts_with(b"-MOVED ") && !reply[..reply.len() - 1].contains(&b'\n');
    let saw_data = client.flags.contains(ClientFlags::SAW_DATA) && !is_redirect();
    // A blocked client's answer is still to come.
    client.flags.set(ClientFlags::SAW_DATA, saw_data && client.is_waiting());
    let hears_of_writes =
        client.flags.contains(ClientFlags::MONITOR) || client.is_subscribed() && !events.is_empty();
    saw_data || hears_of_writes && needed.majority != u64::MAX
}

/// A full socket takes no bytes, which is no error.
#[inline]
pub fn unless_full(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(0),
        other => other,
    }
}
