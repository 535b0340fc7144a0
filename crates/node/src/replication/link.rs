//! The established link to the primary: its stream is applied, counted and acknowledged.

use std::io::{self, Read};

use redoubt_engine::{ClientId, Context};
use redoubt_replication::quorum::Claim;
use redoubt_replication::{History, Offset};
use redoubt_resp::encode_request;

use crate::connection::{Connection, InputPool};
use crate::io::Spool;
use crate::traffic::Traffic;

const ACKNOWLEDGE_INTERVAL_MS: i64 = 1000;

pub struct Link {
    pub(super) client: ClientId,
    pub(super) heard_at: i64,
    pub owes_acknowledgement: bool,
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

    /// Like [`Input::fill`](crate::connection::Input::fill).
    pub fn read(
        &mut self,
        connection: &mut Connection,
        pool: &mut InputPool,
        traffic: &mut Traffic,
        now: i64,
    ) -> io::Result<(usize, bool)> {
        let outcome = match &mut self.spool {
            None => connection.input.fill(&mut connection.stream, pool)?,
            Some(spool) => {
                let (count, _) = connection.input.fill(spool, pool)?;
                // New input is spooled too, so that the primary's buffer does not fill meanwhile. Less goes in than
                // comes out, or a replica that is slower than its primary would fill its disk and never catch up.
                let room_bytes = if spool.len() == 0 { 0 } else { count as u64 / 4 * 3 };
                match io::copy(&mut Read::by_ref(&mut connection.stream).take(room_bytes), spool) {
                    Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                    _ => {}
                }
                self.spool.take_if(|spool| spool.len() == 0);
                (count, true)
            }
        };
        self.heard_at = now;
        traffic.replication_input_bytes += outcome.0 as u64;
        Ok(outcome)
    }

    /// Adds bytes that the entered client has just had run to the history, once any transaction has ended.
    #[inline]
    pub(super) fn count(&mut self, cx: &Context, history: &mut History, bytes: &[u8]) {
        if cx.client.is_in_transaction() {
            return self.open_transaction.extend_from_slice(bytes);
        }
        if !self.open_transaction.is_empty() {
            history.append(&std::mem::take(&mut self.open_transaction));
        }
        history.append(bytes);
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
        self.owes_acknowledgement = false;
        self.acknowledged_at = cx.now();
        self.acknowledged_as_kept = kept;
        let mut words = vec!["REPLCONF".into(), "ACK".into(), applied.to_string()];
        words.extend(on_disk.into_iter().flat_map(|offset| ["FACK".into(), offset.to_string()]));
        words.extend(held.into_iter().flat_map(|claim| ["HELD".into(), claim.to_string()]));
        if let Some(client) = cx.clients.notify(self.client) {
            encode_request(&mut client.reply.bytes, words);
        }
    }
}
