//! A thread that moves bytes between its sockets and their pipes.

use std::collections::{HashMap, VecDeque};
use std::io::{ErrorKind, Read, Write};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use mio::{Events, Poll, Token};
use redoubt_engine::command::CommandTable;
use redoubt_engine::{ClientId, Context};

use super::remote::{PIPE_BYTES, Pipe, consume};
use super::{Ahead, Mail, Mailbox, Notice, lock};
use crate::background::Background;
use crate::net::Socket;
use crate::net::input::BUFFER_BYTES;

const IDLE_WAKE: Duration = Duration::from_secs(1);
/// How long a closed connection's last replies may wait for the client to read them.
const LINGER: Duration = Duration::from_secs(10);
/// The data thread starts on these while the rest is read.
const NOTICES_PER_REPORT: usize = 32;

pub(super) struct Served {
    client: ClientId,
    socket: Socket,
    pipe: Arc<Mutex<Pipe>>,
    /// Output that has left the pipe and has not reached the socket.
    sending: Vec<u8>,
    /// As in a `Connection`.
    readable: bool,
    hung_up: bool,
    is_lingering: bool,
}

pub(super) struct Worker {
    poll: Poll,
    mailbox: Arc<Mailbox>,
    served: HashMap<usize, Box<Served>>,
    /// Connections that have more to do without another event.
    due: Vec<usize>,
    lingering: VecDeque<(Instant, usize)>,
    reader: Reader,
    notices: Vec<Notice>,
    reported: Arc<Mutex<Vec<Notice>>>,
    background: Background,
}

struct Reader {
    buffer: Vec<u8>,
    ahead: Ahead,
    commands: &'static CommandTable,
    slotted: bool,
}

impl Worker {
    pub fn new(
        cx: &Context,
        poll: Poll,
        mailbox: Arc<Mailbox>,
        reported: Arc<Mutex<Vec<Notice>>>,
        background: Background,
    ) -> Worker {
        let reader = Reader {
            buffer: vec![0; BUFFER_BYTES],
            ahead: Ahead::default(),
            commands: cx.commands,
            slotted: cx.config.cluster_enabled,
        };
        let (served, due, lingering, notices) = Default::default();
        Worker { poll, mailbox, served, due, lingering, reader, notices, reported, background }
    }

    pub fn run(mut self) {
        let mut events = Events::with_capacity(1024);
        let mut must_stop = false;
        while !must_stop {
            let timeout = if self.due.is_empty() { IDLE_WAKE } else { Duration::ZERO };
            // Only a signal can fail it, and then there are no events.
            _ = self.poll.poll(&mut events, Some(timeout));
            for event in &events {
                if let Some(served) = self.served.get_mut(&event.token().0) {
                    served.hung_up |= event.is_read_closed() || event.is_error();
                    served.readable |= event.is_readable() || served.hung_up;
                    self.due.push(event.token().0);
                }
            }
            let mail = std::mem::take(&mut *lock(&self.mailbox.mail));
            for mail in mail {
                match mail {
                    Mail::Adopt(serial, served) => self.adopt(serial, served),
                    Mail::Look(serial) => self.due.push(serial),
                    Mail::Stop => must_stop = true,
                }
            }
            std::mem::take(&mut self.due).into_iter().for_each(|serial| self.serve(serial));
            self.report();
            while let Some((_, serial)) =
                self.lingering.pop_front_if(|(at, _)| at.elapsed() > LINGER)
            {
                self.served.remove(&serial);
            }
        }
    }

    fn adopt(&mut self, serial: usize, mut served: Box<Served>) {
        if let Err(error) = served.socket.register(self.poll.registry(), Token(serial)) {
            self.notices.push(served.fail(error.kind()));
        } else {
            self.served.insert(serial, served);
        }
    }

    fn serve(&mut self, serial: usize) {
        let Some(served) = self.served.get_mut(&serial) else { return };
        if let Err(error) = served.send(&mut self.notices) {
            self.notices.push(served.fail(error));
            self.served.remove(&serial);
            return;
        }
        let (is_closed, has_more, has_room) = {
            let mut pipe = lock(&served.pipe);
            pipe.sending_bytes = served.sending.capacity();
            pipe.recount();
            (pipe.is_closed, !pipe.outbound.is_empty(), pipe.inbound.len() < PIPE_BYTES)
        };
        let may_send_more = has_more && served.sending.is_empty();
        let may_read = !is_closed && has_room && served.readable;
        if may_read {
            self.notices.extend(served.receive(&mut self.reader));
        }
        if may_send_more || (may_read && served.readable) {
            self.due.push(serial);
        } else if is_closed && served.sending.is_empty() {
            self.served.remove(&serial);
        } else if is_closed && !std::mem::replace(&mut served.is_lingering, true) {
            self.lingering.push_back((Instant::now(), serial));
        }
        if self.notices.len() >= NOTICES_PER_REPORT {
            self.report();
        }
    }

    fn report(&mut self) {
        if self.notices.is_empty() {
            return;
        }
        let mut reported = lock(&self.reported);
        let is_awake = !reported.is_empty();
        reported.append(&mut self.notices);
        drop(reported);
        if !is_awake {
            self.background.wake();
        }
    }
}

impl Served {
    pub fn new(client: ClientId, socket: Socket, pipe: Arc<Mutex<Pipe>>) -> Served {
        let (sending, readable, hung_up, is_lingering) = Default::default();
        Served { client, socket, pipe, sending, readable, hung_up, is_lingering }
    }

    fn notice(&self, is_readable: bool, has_hung_up: bool) -> Notice {
        Notice { client: self.client, is_readable, has_hung_up }
    }

    fn fail(&self, error: ErrorKind) -> Notice {
        let mut pipe = lock(&self.pipe);
        (pipe.is_broken, pipe.end) = (true, Some(Err(error)));
        self.notice(true, true)
    }

    /// Writes until the socket is full, or what was in the pipe has gone.
    fn send(&mut self, notices: &mut Vec<Notice>) -> Result<(), ErrorKind> {
        if self.sending.is_empty() {
            let mut pipe = lock(&self.pipe);
            std::mem::swap(&mut self.sending, &mut pipe.outbound);
            if std::mem::take(&mut pipe.awaits_room) {
                notices.push(self.notice(false, false));
            }
        }
        while !self.sending.is_empty() {
            match self.socket.write(&self.sending).map_err(|error| error.kind()) {
                Ok(count) => consume(&mut self.sending, count),
                Err(ErrorKind::WouldBlock) => break,
                Err(ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn receive(&mut self, reader: &mut Reader) -> Option<Notice> {
        let end = match self.socket.read(&mut reader.buffer).map_err(|error| error.kind()) {
            Err(error @ (ErrorKind::WouldBlock | ErrorKind::Interrupted)) => {
                self.readable = error == ErrorKind::Interrupted;
                return None;
            }
            Err(error) => Err(error),
            Ok(0) => Ok(()),
            Ok(count) => {
                self.readable = count == reader.buffer.len() || self.hung_up;
                let input = &reader.buffer[..count];
                reader.ahead.parse(input, reader.commands, reader.slotted);
                let mut pipe = lock(&self.pipe);
                if pipe.inbound.is_empty() {
                    std::mem::swap(&mut pipe.ahead, &mut reader.ahead);
                }
                pipe.inbound.extend_from_slice(input);
                pipe.recount();
                return Some(self.notice(true, false));
            }
        };
        self.readable = false;
        lock(&self.pipe).end.get_or_insert(end);
        Some(self.notice(true, true))
    }
}
