//! Work on other threads, which wakes the event loop when it has something to show.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::{io, thread};

use redoubt_store::Garbage;

#[derive(Clone)]
pub struct Background {
    waker: Arc<mio::Waker>,
    garbage: Sender<Garbage>,
}

/// Work that ends with one result. Dropping the task does not stop the work.
pub struct Task<T>(Receiver<io::Result<T>>);

impl Background {
    pub fn new(waker: mio::Waker) -> io::Result<Background> {
        let (garbage, to_free) = mpsc::channel();
        thread::Builder::new()
            .name("free".into())
            .spawn(move || to_free.into_iter().for_each(drop))?;
        Ok(Background { waker: Arc::new(waker), garbage })
    }

    pub fn wake(&self) {
        // The loop also wakes on a timer, so a lost wake-up only delays it.
        _ = self.waker.wake();
    }

    pub fn free(&self, garbage: Garbage) {
        _ = self.garbage.send(garbage);
    }

    pub fn spawn<T: Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Task<T> {
        let (sender, receiver) = mpsc::channel();
        let (background, on_failure) = (self.clone(), sender.clone());
        let spawned = thread::Builder::new().name(name.into()).spawn(move || {
            _ = sender.send(work());
            background.wake();
        });
        if let Err(error) = spawned {
            _ = on_failure.send(Err(error));
        }
        Task(receiver)
    }
}

impl<T> Task<T> {
    pub fn poll(&self) -> Option<io::Result<T>> {
        match self.0.try_recv() {
            Ok(result) => Some(result),
            Err(TryRecvError::Empty) => None,
            Err(TryRecvError::Disconnected) => Some(Err(vanished())),
        }
    }

    pub fn wait(&self) -> io::Result<T> {
        self.0.recv().unwrap_or_else(|_| Err(vanished()))
    }
}

fn vanished() -> io::Error {
    io::Error::other("a background thread ended without a result")
}
