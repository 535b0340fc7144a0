//! The data thread's end of a socket that a worker serves.

use std::io::{self, ErrorKind, IoSlice};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::{Ahead, Mail, Mailbox, lock};

/// The most that waits in either direction. Beyond it, input stays in the kernel and output counts
/// against the client's limits.
pub(super) const PIPE_BYTES: usize = 256 * 1024;
const KEPT_BYTES: usize = 4096;

#[derive(Default)]
pub(super) struct Pipe {
    pub inbound: Vec<u8>,
    /// The requests at the start of `inbound`.
    pub ahead: Ahead,
    /// What a read gives once `inbound` is used up.
    pub end: Option<Result<(), ErrorKind>>,
    pub outbound: Vec<u8>,
    /// A write found no room, so the data thread needs a notice when there is some.
    pub awaits_room: bool,
    pub is_broken: bool,
    pub is_closed: bool,
    /// The size of the worker's own buffer, which changes places with `outbound`.
    pub sending_bytes: usize,
    counted_bytes: usize,
    /// The sum of that over all pipes.
    sum_bytes: Arc<AtomicUsize>,
}

impl Pipe {
    /// Small buffers are left out, so that ordinary requests do not touch the shared sum.
    #[inline]
    pub fn recount(&mut self) {
        let sizes = [self.inbound.capacity(), self.outbound.capacity(), self.sending_bytes];
        let bytes: usize = sizes.into_iter().filter(|bytes| *bytes > KEPT_BYTES).sum();
        if bytes != self.counted_bytes {
            self.sum_bytes.fetch_add(bytes.wrapping_sub(self.counted_bytes), Relaxed);
            self.counted_bytes = bytes;
        }
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        self.sum_bytes.fetch_sub(self.counted_bytes, Relaxed);
    }
}

/// Removes the first `count` bytes. An idle connection keeps little memory.
pub(super) fn consume(buffer: &mut Vec<u8>, count: usize) {
    buffer.drain(..count);
    if buffer.is_empty() && buffer.capacity() > KEPT_BYTES {
        *buffer = Vec::new();
    }
}

pub struct Remote {
    serial: usize,
    pipe: Arc<Mutex<Pipe>>,
    mailbox: Arc<Mailbox>,
    /// The requests at the start of what the last read gave.
    pub ahead: Ahead,
}

impl Remote {
    pub(super) fn new(serial: usize, mailbox: Arc<Mailbox>, sum_bytes: Arc<AtomicUsize>) -> Remote {
        let mut pipe = Pipe::default();
        pipe.sum_bytes = sum_bytes;
        Remote { serial, pipe: Arc::new(Mutex::new(pipe)), mailbox, ahead: Ahead::default() }
    }

    pub(super) fn pipe(&self) -> Arc<Mutex<Pipe>> {
        self.pipe.clone()
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.ahead.clear();
        let mut pipe = lock(&self.pipe);
        if pipe.inbound.is_empty() {
            return Ok(pipe.end.unwrap_or(Err(ErrorKind::WouldBlock)).map(|()| 0)?);
        }
        if pipe.inbound.len() >= PIPE_BYTES {
            self.mailbox.send(Mail::Look(self.serial));
        }
        let count = pipe.inbound.len().min(buffer.len());
        buffer[..count].copy_from_slice(&pipe.inbound[..count]);
        consume(&mut pipe.inbound, count);
        pipe.recount();
        std::mem::swap(&mut self.ahead, &mut pipe.ahead);
        Ok(count)
    }

    pub fn write(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        let mut pipe = lock(&self.pipe);
        let before = pipe.outbound.len();
        if pipe.is_broken {
            return Err(ErrorKind::BrokenPipe.into());
        }
        for part in parts {
            let room = PIPE_BYTES - pipe.outbound.len();
            pipe.awaits_room |= part.len() > room;
            pipe.outbound.extend_from_slice(&part[..part.len().min(room)]);
        }
        pipe.recount();
        match before {
            PIPE_BYTES => return Err(ErrorKind::WouldBlock.into()),
            0 => self.mailbox.send(Mail::Look(self.serial)),
            _ => {}
        }
        Ok(pipe.outbound.len() - before)
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        lock(&self.pipe).is_closed = true;
        self.mailbox.send(Mail::Look(self.serial));
    }
}
