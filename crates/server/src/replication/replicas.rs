//! This server's replicas: their full syncs, and the stream to each.

use std::io::{self, IoSlice, Seek, Write};
use std::sync::mpsc::{self, Receiver, SyncSender, TryRecvError};

use redoubt_engine::{ClientFlags, ClientId, Context};
use redoubt_replication::frames::{self, Kind};
use redoubt_replication::{Follower, History, HistoryId};
use redoubt_store::allocator;
use tracing::{info, warn};

use super::{Replication, spool};
use crate::background::Background;
use crate::event_loop::Server;
use crate::net::Connection;
use crate::node::{Node, Traffic};
use crate::persistence::{Export, Header, Progress};
use crate::replies::unless_full;

const QUEUED_CHUNKS: usize = 16;
const CHUNK_BYTES: usize = 128 << 10;
const WRITES_PER_TURN: usize = 8;
const BLOCKS_PER_WRITE: usize = 16;

pub(super) struct Replica {
    pub client: ClientId,
    pub follower: Follower,
    pub phase: Phase,
    /// It sent SYNC, so it will not acknowledge anything.
    pub is_legacy: bool,
    /// Goes out before anything else.
    pub outgoing: Vec<u8>,
    /// When the socket last took bytes, or had none to take.
    pub progressed_at: i64,
    pub asked_at: i64,
}

pub(super) enum Phase {
    WaitingForSnapshot,
    Syncing(Transfer),
    /// Redis looks for the end mark only at the end of what it reads, so nothing may follow the mark yet.
    WaitingForAcknowledgement,
    Streaming,
}

pub(super) struct Transfer {
    /// `None` once all chunks are in the queue.
    export: Option<Export<()>>,
    chunks: Receiver<Vec<u8>>,
    form: Form,
    has_begun: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Frames,
    EndMark,
    LengthFirst,
}

/// Hands a snapshot's bytes from its thread to the loop.
struct Chunks {
    queue: SyncSender<Vec<u8>>,
    background: Background,
    is_framed: bool,
}

impl Write for Chunks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(CHUNK_BYTES)];
        let header = frames::header(Kind::Snapshot, bytes.len() as u32);
        let chunk = [if self.is_framed { &header[..] } else { &[] }, bytes].concat();
        self.queue.send(chunk).map_err(|_| io::Error::other("the replica has gone"))?;
        self.background.wake();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Replica {
    pub fn is_online(&self) -> bool {
        matches!(self.phase, Phase::Streaming | Phase::WaitingForAcknowledgement)
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.host(), self.follower.announced.port)
    }

    pub fn host(&self) -> &str {
        self.follower.announced.address.as_deref().unwrap_or_default()
    }

    /// Whether the backlog must keep what it has not been sent.
    fn needs_stream(&self) -> bool {
        !matches!(self.phase, Phase::WaitingForSnapshot) && !self.follower.announced.snapshot_only
    }

    /// Puts the next part of a full sync in `outgoing`. Returns false when there is none yet.
    fn take_from_transfer(&mut self, history: &History, now: i64) -> bool {
        let Phase::Syncing(transfer) = &mut self.phase else { return false };
        if transfer.form == Form::Frames {
            for block in history.read(self.follower.sent).take(BLOCKS_PER_WRITE) {
                self.outgoing.extend(frames::header(Kind::Stream, block.len() as u32));
                self.outgoing.extend_from_slice(block);
                self.follower.sent.0 += block.len() as u64;
            }
        }
        match transfer.chunks.try_recv() {
            Ok(chunk) => {
                transfer.has_begun = true;
                self.outgoing.extend_from_slice(&chunk);
            }
            Err(TryRecvError::Disconnected) if transfer.export.is_none() => {
                if transfer.form == Form::Frames {
                    self.outgoing.extend(frames::header(Kind::End, 0));
                }
                self.phase = if transfer.form == Form::EndMark {
                    Phase::WaitingForAcknowledgement
                } else {
                    Phase::Streaming
                };
                self.follower.heard_at = now;
                info!("Synchronization with replica {} succeeded", self.name());
                return true;
            }
            Err(_) => {}
        }
        !self.outgoing.is_empty()
    }

    /// Writes what the socket takes. Returns whether more could be written at once.
    fn feed(
        &mut self,
        history: &History,
        connection: &mut Connection,
        traffic: &mut Traffic,
        now: i64,
    ) -> io::Result<bool> {
        for _ in 0..WRITES_PER_TURN {
            let has_outgoing = !self.outgoing.is_empty() || self.take_from_transfer(history, now);
            let is_streaming = matches!(self.phase, Phase::Streaming) && self.needs_stream();
            if !has_outgoing && is_streaming {
                // It still has the room of the snapshot's last piece.
                self.outgoing = Vec::new();
            }
            if !has_outgoing && (!is_streaming || self.follower.sent == history.offset()) {
                self.progressed_at = now;
                return Ok(false);
            }
            if !connection.writable {
                return Ok(false);
            }
            let written = if has_outgoing {
                if self.outgoing.is_empty() {
                    continue;
                }
                let written = unless_full(connection.socket.write(&self.outgoing))?;
                self.outgoing.drain(..written);
                written
            } else {
                let mut parts = [IoSlice::new(&[]); BLOCKS_PER_WRITE];
                let blocks = parts.iter_mut().zip(history.read(self.follower.sent));
                let count = blocks.map(|(part, block)| *part = IoSlice::new(block)).count();
                let written = unless_full(connection.socket.write_vectored(&parts[..count]))?;
                self.follower.sent.0 += written as u64;
                written
            };
            traffic.replication_output_bytes += written as u64;
            connection.writable = written > 0;
            if written > 0 {
                self.progressed_at = now;
            }
        }
        Ok(true)
    }
}

impl Replication {
    pub(super) fn good_replica_count(&self, cx: &Context) -> usize {
        let is_recent = |replica: &&Replica| {
            replica.follower.lag_seconds(cx.now()) <= cx.config.min_replicas_max_lag
        };
        self.replicas.iter().filter(|replica| replica.is_online()).filter(is_recent).count()
    }

    /// The replicas that have not acknowledged the last write, with how many bytes they lack.
    pub fn lagging_replicas(&self) -> impl Iterator<Item = (String, u64)> {
        let counted = self
            .replicas
            .iter()
            .filter(|replica| !replica.is_legacy && !replica.follower.announced.snapshot_only);
        let lags =
            counted.map(|replica| (replica, self.last_write.since(replica.follower.applied)));
        lags.filter(|(_, lag)| *lag > 0).map(|(replica, lag)| (replica.name(), lag))
    }

    pub fn report_lag(&self) {
        let lagging = self
            .lagging_replicas()
            .inspect(|(name, lag)| warn!("Lagging replica {name} lacks {lag} bytes"))
            .count();
        if !self.replicas.is_empty() {
            info!(
                "{} of {} replicas are in sync",
                self.replicas.len() - lagging,
                self.replicas.len()
            );
        }
    }

    /// What each replica keeps alive, with or without its part of the stream.
    pub fn replica_sizes(
        &self,
        cx: &Context,
        with_stream: bool,
    ) -> impl Iterator<Item = (usize, ClientId)> {
        self.replicas.iter().map(move |replica| {
            let lag = self.history.offset().since(replica.follower.sent) as usize;
            let stream_bytes = lag.saturating_sub(cx.config.repl_backlog_size);
            let snapshot_bytes = match &replica.phase {
                Phase::Syncing(Transfer { export: Some(export), .. }) => export.old_value_bytes(cx),
                _ => 0,
            };
            let counts_stream = with_stream && replica.needs_stream();
            (snapshot_bytes + if counts_stream { stream_bytes } else { 0 }, replica.client)
        })
    }

    pub fn remove_replica(&mut self, cx: &mut Context, client: ClientId) -> bool {
        let Some(index) = self.replicas.iter().position(|replica| replica.client == client) else {
            return false;
        };
        let replica = self.replicas.remove(index);
        info!("Connection with replica {} lost", replica.name());
        if let Phase::Syncing(Transfer { export: Some(export), .. }) = replica.phase {
            export.cancel(cx);
        }
        cx.kill(client);
        true
    }

    /// They come back by themselves, and learn what has changed.
    pub fn drop_replicas(&mut self, cx: &mut Context) {
        while let Some(replica) = self.replicas.last() {
            self.remove_replica(cx, replica.client);
        }
    }

    pub fn is_sending_snapshot(&self) -> bool {
        self.replicas.iter().any(|replica| {
            matches!(replica.phase, Phase::Syncing(Transfer { export: Some(_), .. }))
        })
    }

    fn is_sync_delay_over(&self, cx: &Context) -> bool {
        let mut waiting = self
            .replicas
            .iter()
            .filter(|replica| matches!(replica.phase, Phase::WaitingForSnapshot));
        let delay_ms = i64::from(cx.config.repl_diskless_sync_delay) * 1000;
        !cx.config.repl_diskless_sync
            || (1..=waiting.clone().count()).contains(&cx.config.repl_diskless_sync_max_replicas)
            || waiting.any(|replica| !(0..delay_ms).contains(&(cx.now() - replica.asked_at)))
    }

    /// Drops the replicas that are silent or too far behind.
    pub(super) fn review_replicas(&mut self, cx: &mut Context, traffic: &mut Traffic) {
        let (now, limit) = (cx.now(), cx.config.client_output_buffer_limit.replica);
        let timeout_ms = i64::from(cx.config.repl_timeout) * 1000;
        let mut dropped = Vec::new();
        for replica in &mut self.replicas {
            let lag = if replica.needs_stream() {
                self.history.offset().since(replica.follower.sent) as usize
            } else {
                0
            };
            // What the backlog keeps anyway costs nothing.
            let is_over = |limit_bytes: usize| {
                limit_bytes > 0 && lag > limit_bytes.max(cx.config.repl_backlog_size)
            };
            let mut overflows = is_over(limit.hard_bytes)
                | replica.follower.outstays(is_over(limit.soft_bytes), limit.soft_seconds, now);
            let heard_at = cx
                .clients
                .get(replica.client)
                .map_or(0, |client| client.last_active)
                .max(replica.follower.heard_at);
            let mut is_silent =
                replica.is_online() && !replica.is_legacy && now - heard_at > timeout_ms;
            match &replica.phase {
                Phase::Syncing(Transfer { export: Some(export), has_begun, form, .. }) => {
                    let allowed_bytes = limit.hard_bytes.max(allocator::used_bytes() / 3);
                    overflows |= limit.hard_bytes > 0 && export.backlog_bytes(cx) > allowed_bytes;
                    if !has_begun && *form == Form::LengthFirst {
                        replica.outgoing.push(b'\n');
                    }
                }
                Phase::WaitingForSnapshot => replica.outgoing.push(b'\n'),
                _ => {}
            }
            is_silent |= now - replica.progressed_at > timeout_ms;
            if overflows {
                warn!(
                    "Disconnecting replica {}, which passed its output buffer limit",
                    replica.name()
                );
                traffic.output_limit_disconnections += 1;
            } else if is_silent {
                let stage = if replica.is_online() { "streaming sync" } else { "full sync" };
                warn!("Disconnecting timedout replica ({stage}): {}", replica.name());
            }
            dropped.extend((overflows || is_silent).then_some(replica.client));
        }
        dropped.into_iter().for_each(|client| _ = self.remove_replica(cx, client));
    }
}

impl Node {
    /// The snapshot and the offset that is announced for it are taken at the same moment.
    fn begin_full_sync(&mut self, cx: &mut Context, index: usize) -> io::Result<()> {
        let replication = &mut self.replication;
        replication.history.start_recording(HistoryId::random(&mut cx.random));
        let announced = &replication.replicas[index].follower.announced;
        let form = match announced {
            _ if announced.takes_frames && !announced.snapshot_only => Form::Frames,
            _ if announced.takes_end_mark => Form::EndMark,
            _ => Form::LengthFirst,
        };
        let header = Header {
            position: replication.resume_point(cx),
            without_keys: announced.functions_only,
            for_valkey: announced.is_valkey && !announced.takes_frames,
            empty_start: replication.started_empty.then_some(self.run_id),
            ..Header::default()
        };
        let (queue, chunks) = mpsc::sync_channel(QUEUED_CHUNKS);
        let mut sink =
            Chunks { queue, background: self.background.clone(), is_framed: form == Form::Frames };
        let mark = HistoryId::random(&mut cx.random);
        let export = if form == Form::LengthFirst {
            let (folder, bytes) = (cx.config.dir.clone(), spool::in_memory_bytes(&cx.config));
            let open = move || Ok(tempfile::spooled_tempfile_in(bytes, folder));
            Export::start(cx, &self.background, header, open, move |mut spooled, _| {
                write!(sink, "${}\r\n", spooled.stream_position()?)?;
                spooled.rewind()?;
                io::copy(&mut io::BufReader::with_capacity(64 * 1024, spooled), &mut sink).map(drop)
            })
        } else {
            let finish = move |mut sink: Chunks, _: &_| {
                if sink.is_framed { Ok(()) } else { write!(sink, "{mark}") }
            };
            Export::start(cx, &self.background, header, move || Ok(sink), finish)
        }?;
        replication.selected = None;
        let (history, replica) = (&replication.history, &mut replication.replicas[index]);
        if !replica.is_legacy {
            write!(replica.outgoing, "+FULLRESYNC {} {}\r\n", history.id(), history.offset())?;
        }
        match form {
            Form::Frames => write!(replica.outgoing, "{}\r\n", frames::OPENING)?,
            Form::EndMark => write!(replica.outgoing, "$EOF:{mark}\r\n")?,
            Form::LengthFirst => {}
        }
        replica.follower.sent = history.offset();
        replica.phase =
            Phase::Syncing(Transfer { export: Some(export), chunks, form, has_begun: false });
        info!("Starting a full sync with replica {}", replica.name());
        self.update_status(cx);
        Ok(())
    }

    /// Returns whether more is ready to do.
    fn drive_full_sync(
        &mut self,
        cx: &mut Context,
        index: usize,
        may_begin: bool,
    ) -> io::Result<bool> {
        // The delay lets replicas gather, and a backup is none.
        let replica = &mut self.replication.replicas[index];
        let may_begin = may_begin || replica.follower.announced.snapshot_only;
        match &mut replica.phase {
            Phase::WaitingForSnapshot if may_begin && !self.persistence.is_loading() => {
                self.drain_effects(cx);
                match self.begin_full_sync(cx, index) {
                    Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Ok(false),
                    other => other.map(|()| true),
                }
            }
            Phase::Syncing(Transfer { export: running, .. }) => {
                match running.as_mut().map(|export| export.drive(cx)) {
                    Some(Progress::Done(result)) => {
                        *running = None;
                        result.map(|()| true)
                    }
                    progress => Ok(matches!(progress, Some(Progress::Busy))),
                }
            }
            _ => Ok(false),
        }
    }
}

impl Server {
    /// Returns whether more is ready to do.
    pub fn feed_replicas(&mut self) -> bool {
        let Server { node, cx, connections, .. } = self;
        let (mut is_busy, may_begin) = (false, node.replication.is_sync_delay_over(cx));
        for index in (0..node.replication.replicas.len()).rev() {
            let client = node.replication.replicas[index].client;
            let outcome = node.drive_full_sync(cx, index, may_begin).and_then(|is_walking| {
                let Replication { replicas, history, .. } = &mut node.replication;
                let state = cx.clients.get(client);
                if state.is_some_and(|state| state.flags.contains(ClientFlags::CLOSE_NOW)) {
                    return Err(io::Error::other("it was killed"));
                }
                let has_replies = state.is_some_and(|state| !state.reply.bytes.is_empty());
                // Replies from before PSYNC go first.
                let Some(connection) =
                    connections.get(client).filter(|found| found.output.is_empty() && !has_replies)
                else {
                    return Ok(is_walking || has_replies);
                };
                let replica = &mut replicas[index];
                let has_more = replica.feed(history, connection, &mut node.traffic, cx.now())?;
                if replica.follower.announced.snapshot_only
                    && replica.is_online()
                    && replica.outgoing.is_empty()
                {
                    return Err(io::Error::other("it has the snapshot that it asked for"));
                }
                Ok(is_walking || has_more)
            });
            match outcome {
                Ok(has_more) => is_busy |= has_more,
                Err(error) => {
                    info!("Closing the link to a replica: {error}");
                    node.replication.remove_replica(cx, client);
                }
            }
        }
        let Replication { replicas, history, .. } = &mut node.replication;
        let slowest = replicas
            .iter()
            .filter(|replica| replica.needs_stream())
            .map(|replica| replica.follower.sent)
            .min();
        history.trim(cx.config.repl_backlog_size, slowest);
        is_busy
    }
}
