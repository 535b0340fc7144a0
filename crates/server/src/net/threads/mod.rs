//! `io-threads`: reading, parsing, TLS and writing on other cores.
//!
//! A client's socket belongs to one worker, which moves bytes between it and two bounded buffers.
//! The data thread holds their other end, a [`Remote`], which reads and writes as a non-blocking
//! socket does. So nothing else differs: one thread still runs every request and makes every reply.

mod ahead;
mod remote;
mod worker;

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

pub use ahead::Ahead;
use mio::{Poll, Waker};
use redoubt_engine::{ClientId, Context};
pub use remote::Remote;
use worker::{Served, Worker};

use super::{Socket, WAKER};
use crate::background::Background;

/// What an event on the socket would have said.
pub struct Notice {
    pub client: ClientId,
    pub is_readable: bool,
    pub has_hung_up: bool,
}

enum Mail {
    Adopt(usize, Box<Served>),
    /// The data thread has changed this connection's buffers.
    Look(usize),
    Stop,
}

struct Mailbox {
    mail: Mutex<Vec<Mail>>,
    /// Mail is sent without a wake-up, so that a turn costs one at most.
    needs_waking: AtomicBool,
    waker: Waker,
}

impl Mailbox {
    fn send(&self, mail: Mail) {
        lock(&self.mail).push(mail);
        self.needs_waking.store(true, Relaxed);
    }
}

/// A panic ends the process, so a poisoned lock means nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct IoThreads {
    workers: Vec<(Arc<Mailbox>, JoinHandle<()>)>,
    notices: Arc<Mutex<Vec<Notice>>>,
    adopted: usize,
    buffer_bytes: Arc<AtomicUsize>,
}

impl IoThreads {
    /// The directive counts the data thread.
    pub fn start(cx: &Context, background: &Background) -> io::Result<IoThreads> {
        let notices = Arc::<Mutex<Vec<Notice>>>::default();
        let spawn = |number| {
            let poll = Poll::new()?;
            let waker = Waker::new(poll.registry(), WAKER)?;
            let mailbox =
                Arc::new(Mailbox { mail: Mutex::default(), needs_waking: false.into(), waker });
            let worker =
                Worker::new(cx, poll, mailbox.clone(), notices.clone(), background.clone());
            let thread = std::thread::Builder::new().name(format!("io-{number}"));
            Ok((mailbox, thread.spawn(move || worker.run())?))
        };
        let workers = (1..cx.config.io_threads).map(spawn).collect::<io::Result<_>>()?;
        Ok(IoThreads {
            workers,
            notices,
            adopted: 0,
            buffer_bytes: cx.headroom.thread_bytes.clone(),
        })
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.workers.is_empty()
    }

    pub fn hand_over(&mut self, client: ClientId, socket: Socket) -> Remote {
        self.adopted += 1;
        let (mailbox, _) = &self.workers[self.adopted % self.workers.len()];
        let remote = Remote::new(self.adopted, mailbox.clone(), self.buffer_bytes.clone());
        mailbox.send(Mail::Adopt(self.adopted, Served::new(client, socket, remote.pipe()).into()));
        remote
    }

    pub fn take_notices(&self) -> Vec<Notice> {
        std::mem::take(&mut lock(&self.notices))
    }

    /// Call it before the data thread sleeps.
    #[inline]
    pub fn wake(&self) {
        for (mailbox, _) in &self.workers {
            if mailbox.needs_waking.swap(false, Relaxed) {
                // A worker also wakes on a timer, so a lost wake-up only delays it.
                _ = mailbox.waker.wake();
            }
        }
    }

    /// Returns when the sockets have been offered all that was written.
    pub fn stop(&mut self) {
        self.workers.iter().for_each(|(mailbox, _)| mailbox.send(Mail::Stop));
        self.wake();
        self.workers.drain(..).for_each(|(_, thread)| _ = thread.join());
    }
}
