//! The established link to the primary: its stream is applied, counted and acknowledged.

use std::io::{self, Read};

use redoubt_engine::{ClientId, Context};
use redoubt_replication::Offset;
use redoubt_replication::quorum::Claim;
use redoubt_resp::encode_request;

use super::Replication;
use super::spool::Spool;
use crate::net::{Connection, InputPool};
use crate::node::Traffic;

const ACKNOWLEDGE_INTERVAL_MS: i64 = 1000;
const SPOOLED_PER_TURN_BYTES: u64 = 1 << 20;

pub struct Link {
    pub(super) client: ClientId,
    pub(super) heard_at: i64,
    pub(super) owes_acknowledgement: bool,
    /// The stream that came with a full sync. Until it is used up, new input queues behind it.
    spool: Option<Spool>,
    /// A transaction counts only once all of it has arrived.
    open_transaction: Vec<u8>,
    acknowledged_at: i64,
    acknowledged_as_kept: (Option<Offset>, Option<Claim>),
}

impl Link {
    pub(super) fn new(client: ClientId, spool: Spool, now: i64) -> Link {
        Link {
            client,
            heard_at: now,
            owes_acknowledgement: true,
            spool: (spool.len() > 0).then_some(spool),
            open_transaction: Vec::new(),
            acknowledged_at: now,
            acknowledged_as_kept: (None, None),
        }
    }

    /// Bytes that have arrived and have not been applied.
    pub(super) fn unapplied_bytes(&self, cx: &Context) -> u64 {
        let input_bytes = cx.clients.get(self.client).map_or(0, |client| client.input_bytes);
        self.spool.as_ref().map_or(0, Spool::len)
            + (input_bytes + self.open_transaction.len()) as u64
    }

    /// Whether it is still working through the stream that came with a full sync.
    pub(super) fn is_catching_up(&self) -> bool {
        self.spool.is_some()
    }

    /// Like [`Input::fill`](crate::net::Input::fill).
    pub fn read(
        &mut self,
        connection: &mut Connection,
        pool: &mut InputPool,
        traffic: &mut Traffic,
        now: i64,
    ) -> io::Result<(usize, bool)> {
        let outcome = match &mut self.spool {
            None => connection.input.fill(&mut connection.socket, pool)?,
            Some(spool) => {
                // The socket is kept empty, so that the primary's buffer does not fill meanwhile.
                match io::copy(
                    &mut Read::by_ref(&mut connection.socket).take(SPOOLED_PER_TURN_BYTES),
                    spool,
                ) {
                    Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                    _ => {}
                }
                let (count, _) = connection.input.fill(spool, pool)?;
                self.spool.take_if(|spool| spool.len() == 0);
                (count, true)
            }
        };
        self.heard_at = now;
        traffic.replication_input_bytes += outcome.0 as u64;
        Ok(outcome)
    }

    pub(super) fn acknowledge(
        &mut self,
        cx: &mut Context,
        applied: Offset,
        kept @ (on_disk, held): (Option<Offset>, Option<Claim>),
    ) {
        let is_due = !(0..ACKNOWLEDGE_INTERVAL_MS).contains(&(cx.now() - self.acknowledged_at));
        if !is_due && !self.owes_acknowledgement && kept == self.acknowledged_as_kept {
            return;
        }
        (self.owes_acknowledgement, self.acknowledged_at, self.acknowledged_as_kept) =
            (false, cx.now(), kept);
        let mut words = vec!["REPLCONF".into(), "ACK".into(), applied.to_string()];
        words.extend(on_disk.into_iter().flat_map(|offset| ["FACK".into(), offset.to_string()]));
        words.extend(held.into_iter().flat_map(|claim| ["HELD".into(), claim.to_string()]));
        if let Some(client) = cx.clients.notify(self.client) {
            encode_request(&mut client.reply.bytes, words);
        }
    }
}

impl Replication {
    #[inline]
    pub fn link_of(&mut self, client: ClientId) -> Option<&mut Link> {
        self.upstream.as_mut()?.link_mut().filter(|link| link.client == client)
    }

    /// The entered client, which is the primary, has just had these bytes run.
    #[inline]
    pub fn applied(&mut self, cx: &Context, bytes: &[u8]) {
        let Some(link) = self.upstream.as_mut().and_then(|upstream| upstream.link_mut()) else {
            return;
        };
        if cx.client.is_in_transaction() {
            return link.open_transaction.extend_from_slice(bytes);
        }
        if !link.open_transaction.is_empty() {
            self.history.append(&std::mem::take(&mut link.open_transaction));
        }
        self.history.append(bytes);
        self.last_write = self.history.offset();
    }
}
