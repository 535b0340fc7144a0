//! Serving other clients in the middle of a slow script, so that they hear BUSY and can end it.
//!
//! A script runs inside a call to the engine, which borrows the context. For such calls the context
//! is moved out of the server, and the whole server stands as the host. When the engine asks, the
//! context is moved back for a short turn that touches neither the data nor the files.

use std::time::Duration;

use mio::Events;
use redoubt_engine::{Admission, ClientId, Context, Host, Result, Routing};

use crate::event_loop::Server;
use crate::stopwatch;

#[derive(Default)]
pub struct Busy {
    /// Holds the context's place in the server meanwhile.
    stand_in: Option<Box<Context>>,
    /// A busy turn has taken events that may have been for the script's own connection.
    has_taken_events: bool,
    /// The primary's commands cannot be refused, so they wait.
    pub deferred: Vec<ClientId>,
}

impl Server {
    /// Makes a call to the engine in which a script may run.
    #[inline]
    pub fn hosting<T>(&mut self, call: impl FnOnce(&mut Context, &mut Server) -> T) -> T {
        let stand_in = self.busy.stand_in.take().unwrap_or_else(|| {
            Box::new(Context::new(Default::default(), self.cx.commands, 0, stopwatch::read))
        });
        let mut cx = std::mem::replace(&mut self.cx, stand_in);
        let result = call(&mut cx, self);
        self.busy.stand_in = Some(std::mem::replace(&mut self.cx, cx));
        result
    }

    /// Catches up with what busy turns have put off. `absent` had its connection set aside.
    pub fn end_busy(&mut self, absent: Option<ClientId>) {
        if self.cx.is_busy() || !std::mem::take(&mut self.busy.has_taken_events) {
            return;
        }
        for client in std::mem::take(&mut self.busy.deferred).into_iter().chain(absent) {
            if let Some(connection) = self.connections.get(client) {
                // Reading until there is nothing finds the end of the input too.
                (connection.readable, connection.hung_up, connection.scheduled) =
                    (true, true, false);
            }
            self.schedule(client);
            self.cx.clients.notify(client);
        }
    }

    fn busy_turn(&mut self) {
        self.busy.has_taken_events = true;
        let mut events = Events::with_capacity(256);
        if self.poll.poll(&mut events, Some(Duration::ZERO)).is_ok() {
            events.iter().for_each(|event| self.note(event));
        }
        self.hear_io_threads();
        if self.may_accept {
            self.accept_some();
        }
        self.serve_scheduled();
        self.send_replies();
        self.io_threads.wake();
    }
}

impl Host for Server {
    fn route(&mut self, cx: &mut Context, routing: Routing) -> Result<Admission> {
        self.node.route(cx, routing)
    }

    fn broadcast(&mut self, channel: &[u8], message: &[u8], sharded: bool) {
        self.node.broadcast(channel, message, sharded);
    }

    fn serve_while_busy(&mut self, cx: &mut Context) {
        std::mem::swap(&mut *self.cx, cx);
        self.busy_turn();
        std::mem::swap(&mut *self.cx, cx);
    }
}
