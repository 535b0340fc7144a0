//! From the connections to the engine.
//!
//! Requests from any connections are parsed into a small batch, whose keys are prefetched together
//! so that their cache misses overlap. Then they run in order.
//!
//! A script can run for long, and other clients must hear BUSY and be able to end it. So a request that
//! may run one ends its batch, its connection is set aside, and the engine gets all the rest of the node
//! as its host. When the engine asks, that host takes a short turn, which changes no data and no role.

use std::io;
use std::time::Duration;

use redoubt_engine::command::{PROTECTED, RUNS_SCRIPTS};
use redoubt_engine::{
    Admission, Args, BATCH_LEN, ClientFlags, ClientId, ClientKind, Context, Error, Host, Result,
    Routing,
};
use redoubt_resp::{Limits, OwnedRequest, Parsed, Parser, ProtocolError};
use tracing::{debug, warn};

use super::batch::{Queued, Words};
use super::replies::check_hard_limit;
use super::serving::Serving;
use super::state::Clients;
use crate::io::{Ahead, Flaw};
use crate::parts::Parts;
use crate::{commands, role};

/// Offsets into the input have 32 bits.
const MAX_INPUT_BYTES: usize = 3 << 30;
const MAX_UNAUTHENTICATED_INPUT_BYTES: usize = 1 << 20;
/// Input of this size is counted against `maxmemory-clients` before it runs.
const LARGE_INPUT_BYTES: usize = 32 * 1024;
/// A reply of this size is checked against the output limit before the next request runs.
const LARGE_REPLY_BYTES: usize = 32 * 1024;

enum Stop {
    NeedsInput,
    BatchIsFull,
    /// The batch ends with a request that may run a script.
    AtScript,
    Malformed(ProtocolError),
}

fn is_stranger(cx: &Context, flags: ClientFlags) -> bool {
    !flags.contains(ClientFlags::AUTHENTICATED) && cx.requires_authentication()
}

/// The node as the engine sees it.
pub struct Hosting<'a> {
    parts: &'a mut Parts,
    /// They are lent only to a call that no other connection has requests in.
    clients: Option<&'a mut Clients>,
}

impl Host for Hosting<'_> {
    fn run(&mut self, cx: &mut Context, number: usize, args: Args) -> Result<()> {
        commands::run(self.parts, cx, number, args)
    }

    fn route(&mut self, cx: &mut Context, routing: Routing) -> Result<Admission> {
        self.parts.cluster.as_mut().map_or(Ok(Admission::Now), |member| member.route(cx, routing))
    }

    fn broadcast(&mut self, channel: &[u8], message: &[u8], sharded: bool) {
        if let Some(member) = &mut self.parts.cluster {
            member.protocol.publish(channel, message, sharded);
        }
    }

    fn serve_while_busy(&mut self, cx: &mut Context) {
        if let Some(clients) = &mut self.clients {
            Serving { cx, clients, parts: self.parts }.take_busy_turn();
        }
    }

    fn sleep(&mut self, cx: &Context, duration: Duration) {
        // Tests kill a link and then sleep, to keep it down for that long.
        for client in cx.clients.iter().filter(|it| it.flags.contains(ClientFlags::CLOSE_NOW)) {
            if let Some(killed) = self.clients.as_mut().and_then(|it| it.connections.get(client.id))
            {
                killed.stream.hang_up();
            }
        }
        self.parts.io.jobs.sleep(duration);
    }
}

fn check_large_reply(parts: &mut Parts, cx: &mut Context, queued_bytes: usize) {
    check_hard_limit(&mut parts.traffic, cx, queued_bytes);
    parts.client_eviction.evict(cx, &mut parts.traffic);
}

impl Serving<'_> {
    /// For a call to the engine in which a script may run. Follow it with [`Clients::end_busy`].
    #[inline]
    pub fn hosting(&mut self) -> (&mut Context, Hosting<'_>) {
        (self.cx, Hosting { parts: self.parts, clients: Some(self.clients) })
    }

    fn take_busy_turn(&mut self) {
        self.clients.busy.has_taken_events = true;
        let mut events = Vec::new();
        _ = self.parts.io.network.wait(Duration::ZERO, &mut events);
        events.into_iter().for_each(|event| self.note(event));
        if self.clients.may_accept {
            self.accept_some();
        }
        self.serve_scheduled();
        // Writes from before the script are about to be answered.
        let parts = &mut *self.parts;
        parts.log_effects(self.cx);
        parts.persistence.aof.write(self.cx, parts.replication.offset());
        self.send_replies();
    }

    pub fn serve_scheduled(&mut self) {
        for _ in 0..self.clients.scheduled.len() {
            let Some(client) = self.clients.scheduled.pop_front() else { break };
            if self.cx.scripts.is_running() && self.parts.replication.link_of(client).is_some() {
                self.clients.busy.deferred.push(client);
            } else if self.read(client) {
                self.take_requests(client);
            }
        }
        self.run_batch();
    }

    /// Returns whether the connection has input to run.
    #[inline]
    fn read(&mut self, client: ClientId) -> bool {
        let is_unread = self.cx.headroom.is_anyone_waiting()
            && self.clients.crowd.leaves_unread(self.cx, &self.clients.connections, client);
        let Some(connection) = self.clients.connections.get(client) else { return false };
        connection.scheduled = false;
        if is_unread {
            // Whole requests may be there already.
            return true;
        }
        let outcome = if let Some(link) = self.parts.replication.link_of(client) {
            link.read(connection, &mut self.clients.pool, &mut self.parts.traffic, self.cx.now())
        } else if connection.readable {
            let continues_request = !connection.input.bytes().is_empty();
            let outcome = connection.input.fill(&mut connection.stream, &mut self.clients.pool);
            if let Some(ahead) = connection.stream.ahead().filter(|_| continues_request) {
                ahead.clear();
            }
            outcome
        } else {
            return connection.input.len() > 0;
        };
        self.parts.traffic.reads += 1;
        let has_ended = match outcome {
            Ok((0, _)) => true,
            Ok((count, may_have_more)) => {
                self.parts.traffic.input_bytes += count as u64;
                if connection.moved_bytes == 0
                    && let Some(certificate) = connection.stream.take_certificate()
                {
                    super::certificate::log_in(self.cx, client, &certificate);
                }
                connection.moved_bytes += count as u64;
                connection.readable = may_have_more || connection.hung_up;
                false
            }
            Err(error) => {
                connection.readable = error.kind() == io::ErrorKind::Interrupted;
                !matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
            }
        };
        connection.input.release(&mut self.clients.pool);
        let (input_bytes, spare_bytes) = (connection.input.len(), connection.input.spare_bytes());
        let buffer_bytes = connection.input.memory_bytes();
        if has_ended {
            connection.readable = false;
            self.finish_input(client);
            return false;
        }
        if connection.readable {
            self.clients.schedule(client);
        }
        if input_bytes > LARGE_INPUT_BYTES {
            self.cx.clients.change(client, |state| {
                (state.input_bytes, state.spare_input_bytes) = (input_bytes, spare_bytes);
                state.input_buffer_bytes = buffer_bytes;
            });
            self.cx.watch_headroom();
            self.parts.client_eviction.evict(self.cx, &mut self.parts.traffic);
        }
        input_bytes > 0
    }

    /// The other side will send no more. It may still be waiting for its replies.
    fn finish_input(&mut self, client: ClientId) {
        self.take_requests(client);
        self.run_batch();
        if let Some(state) = self.cx.clients.notify(client) {
            let lingers = state.kind == ClientKind::Normal && !state.is_waiting();
            state.flags |=
                if lingers { ClientFlags::CLOSE_AFTER_REPLY } else { ClientFlags::CLOSE_NOW };
        }
    }

    #[inline]
    fn take_requests(&mut self, client: ClientId) {
        loop {
            match self.parse(client) {
                Stop::NeedsInput => return,
                Stop::AtScript => self.run_batch_to_script(),
                Stop::Malformed(error) if self.clients.batch.requests.is_empty() => {
                    return self.refuse(client, error);
                }
                // Earlier requests come first, and one of them may be the AUTH that lifts a limit.
                Stop::BatchIsFull | Stop::Malformed(_) => self.run_batch(),
            }
        }
    }

    #[inline]
    fn parse(&mut self, client: ClientId) -> Stop {
        let (Some(connection), Some(state)) =
            (self.clients.connections.get(client), self.cx.clients.get(client))
        else {
            return Stop::NeedsInput;
        };
        let (cx, batch, input) = (&*self.cx, &mut self.clients.batch, &mut connection.input);
        let mut ahead = connection.stream.ahead();
        let (limits, max_input_bytes) = match state.kind {
            ClientKind::Primary => (Limits::WIDEST, MAX_INPUT_BYTES),
            _ if is_stranger(cx, state.flags) => {
                ahead.take().into_iter().for_each(Ahead::clear);
                (Limits::UNAUTHENTICATED, MAX_UNAUTHENTICATED_INPUT_BYTES)
            }
            _ => {
                let max_bulk_bytes =
                    cx.config.proto_max_bulk_len.min(Limits::WIDEST.max_bulk_bytes);
                (
                    Limits { max_bulk_bytes, ..Limits::WIDEST },
                    cx.config.client_query_buffer_limit.min(MAX_INPUT_BYTES),
                )
            }
        };
        while state.is_ready() && !self.parts.shutdown.is_complete {
            if batch.requests.len() == BATCH_LEN {
                return Stop::BatchIsFull;
            }
            let first_span = batch.spans.len();
            let known = ahead.as_mut().and_then(|ahead| ahead.take(input.parsed, &mut batch.spans));
            let parsed = match known {
                Some((_, end)) => Ok(Parsed::Array { end }),
                None => {
                    connection.parser.parse(input.bytes(), input.parsed, limits, &mut batch.spans)
                }
            };
            let (words, end) = match parsed {
                Ok(Parsed::Array { end }) => (Words::InPlace(first_span..batch.spans.len()), end),
                Ok(Parsed::Inline { request, .. }) if is_web_request(&request) => {
                    warn!(
                        "Closing {}, which sent HTTP: a web page may be trying to reach this server",
                        state.peer.address
                    );
                    self.cx.kill(client);
                    return Stop::NeedsInput;
                }
                Ok(Parsed::Inline { end, request }) => (Words::Inline(Box::new(request)), end),
                Ok(Parsed::Incomplete) => break,
                Err(error) => {
                    connection.parser = Parser::default();
                    return Stop::Malformed(error);
                }
            };
            let prepared = match known {
                Some((prepared, _)) => prepared,
                None => cx.prepare(words.request(input.bytes(), &batch.spans)),
            };
            batch.requests.push(Queued { client, database: state.database, prepared, words, end });
            input.parsed = end;
            // While a script runs, other connections may be read, so none may have requests here. DEBUG needs them too.
            if prepared.command.is_some_and(|command| command.has(RUNS_SCRIPTS | PROTECTED))
                && state.kind == ClientKind::Normal
            {
                return Stop::AtScript;
            }
        }
        let unparsed_bytes = input.bytes().len() - input.parsed;
        if unparsed_bytes + state.queued_bytes() > max_input_bytes
            && !state.flags.contains(ClientFlags::CLOSE_NOW)
        {
            warn!(
                "Closing a client that passed the query buffer limit: {}",
                cx.describe_client(state)
            );
            self.parts.traffic.input_limit_disconnections += 1;
            self.cx.kill(client);
        }
        if let Some(state) = self.cx.clients.get_mut(client) {
            state.input_bytes = unparsed_bytes;
            state.spare_input_bytes = if unparsed_bytes > 0 { input.spare_bytes() } else { 0 };
        }
        if unparsed_bytes > 0 {
            self.cx.clients.change(client, |state| state.input_buffer_bytes = input.memory_bytes());
        }
        Stop::NeedsInput
    }

    fn refuse(&mut self, client: ClientId, error: ProtocolError) {
        self.cx.as_client(client, |cx| {
            let message = match error {
                ProtocolError::TooManyArguments if is_stranger(cx, cx.client.flags) => {
                    "unauthenticated multibulk length".into()
                }
                ProtocolError::BulkTooLong if is_stranger(cx, cx.client.flags) => {
                    "unauthenticated bulk length".into()
                }
                _ => error.to_string(),
            };
            debug!("Protocol error from {}: {message}", cx.client.peer.address);
            if cx.client.kind == ClientKind::Normal {
                cx.reply_error(&Error::new(format_args!("Protocol error: {message}")));
            }
            cx.kill(client);
        });
    }

    /// The script's connection is set aside meanwhile, since its request points into it.
    fn run_batch_to_script(&mut self) {
        let Some(last) = self.clients.batch.requests.pop() else { return };
        self.run_requests();
        let spans = std::mem::take(&mut self.clients.batch.spans);
        if let Some(mut connection) = self.clients.connections.remove(last.client) {
            let input = &mut connection.input;
            // If the client has begun to wait, the rest of its input has been given back.
            if input.parsed == last.end {
                let (cx, mut host) = self.hosting();
                cx.enter(last.client);
                if cx.client.is_ready() && !host.parts.shutdown.is_complete {
                    cx.read_stopwatch();
                    cx.execute(
                        &mut host,
                        last.words.request(input.bytes(), &spans),
                        &last.prepared,
                    );
                    input.start = last.end;
                    if cx.reply.bytes.len() > LARGE_REPLY_BYTES {
                        check_large_reply(host.parts, cx, connection.output.len());
                    }
                }
                cx.leave();
                input.parsed = input.start;
                input.release(&mut self.clients.pool);
                let buffer_bytes = input.memory_bytes();
                self.cx
                    .clients
                    .change(last.client, |state| state.input_buffer_bytes = buffer_bytes);
            }
            self.clients.connections.insert(connection);
        }
        self.clients.batch.spans = spans;
        self.run_batch();
        self.clients.end_busy(self.cx, Some(last.client));
    }

    fn run_batch(&mut self) {
        self.run_requests();
        self.clients.batch.spans.clear();
        self.clients.batch.spans.shrink_to(1 << 12);
    }

    fn run_requests(&mut self) {
        let (cx, Clients { connections, batch, pool, .. }) = (&mut *self.cx, &mut *self.clients);
        if batch.requests.len() > 1 {
            if let Some(member) = &self.parts.cluster
                && cx.config.cluster_slot_stats_enabled
            {
                let slots = batch.requests.iter().filter_map(|queued| queued.prepared.slot());
                slots.for_each(|slot| member.traffic.prefetch(slot));
            }
            batch.prefetch(cx, connections);
        }
        let mut host = Hosting { parts: self.parts, clients: None };
        for run in batch.requests.chunk_by(|a, b| a.client == b.client) {
            let client = run[0].client;
            let Some(connection) = connections.get(client) else { continue };
            let input = &mut connection.input;
            cx.enter(client);
            cx.read_stopwatch();
            for queued in run {
                if cx.client.kind == ClientKind::Primary {
                    cx.hold_primary_if_paused();
                }
                if !cx.client.is_ready() || host.parts.shutdown.is_complete {
                    // The rest is parsed again when the client resumes.
                    input.parsed = input.start;
                    cx.client.input_bytes = input.len();
                    connection.parser = Parser::default();
                    break;
                }
                let is_from_primary = cx.client.kind == ClientKind::Primary;
                let is_skipped = is_from_primary
                    && host.parts.io.has_flaw(Flaw::ReplicaSkipsCommands)
                    && cx.random.u8(..) == 0;
                if !is_skipped {
                    let request = queued.words.request(input.bytes(), &batch.spans);
                    cx.execute(&mut host, request, &queued.prepared);
                }
                if is_from_primary {
                    let bytes = &input.bytes()[input.start..queued.end];
                    match cx.status.bad_effect.take() {
                        None => host.parts.replication.applied(cx, bytes),
                        Some(bad_effect) => role::stop_following(host.parts, cx, bad_effect),
                    }
                }
                input.start = queued.end;
                if cx.reply.bytes.len() > LARGE_REPLY_BYTES {
                    check_large_reply(host.parts, cx, connection.output.len());
                }
            }
            input.release(pool);
            cx.client.input_buffer_bytes = input.memory_bytes();
            cx.leave();
        }
        batch.requests.clear();
    }
}

/// A browser can be made to post a page's text to any port, where its lines would run as commands.
fn is_web_request(request: &OwnedRequest) -> bool {
    request.as_request().get(0).is_some_and(|word| {
        word.eq_ignore_ascii_case(b"POST") || word.eq_ignore_ascii_case(b"Host:")
    })
}
