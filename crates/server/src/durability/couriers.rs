//! Carrying the quorum's requests to the other members, on a thread for each, since look-ups and dialling block.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use redoubt_replication::Credentials;
use redoubt_replication::quorum::{Address, Millis, REPLY_TIMEOUT_MS, Reply, Request};
use redoubt_resp::encode_request;
use tracing::{debug, warn};

use crate::background::Background;
use crate::net::{Dialed, Dialer};

const TIMEOUT: Duration = Duration::from_millis(REPLY_TIMEOUT_MS);
const IDLE_MS: Millis = 10_000;
pub const MAX_MESSAGE_BYTES: u64 = 1 << 20;

/// With the settings of the moment, which a new connection takes up.
pub struct Errand {
    pub request: Request,
    pub dialer: Dialer,
    pub credentials: Credentials,
}

struct Courier {
    errands: Sender<Errand>,
    under_way: usize,
    used_at: Millis,
    last_failure: String,
}

type Outcome = (Address, io::Result<Reply>);

pub struct Couriers {
    couriers: BTreeMap<Address, Courier>,
    outcomes: (Sender<Outcome>, Receiver<Outcome>),
    background: Background,
}

impl Couriers {
    pub fn new(background: &Background) -> Couriers {
        Couriers {
            couriers: BTreeMap::new(),
            outcomes: mpsc::channel(),
            background: background.clone(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.couriers.is_empty()
    }

    /// Whether a request is on its way to a member that answered the last.
    pub fn is_busy(&self) -> bool {
        self.couriers
            .values()
            .any(|courier| courier.under_way > 0 && courier.last_failure.is_empty())
    }

    pub fn send(&mut self, address: Address, errand: Errand, now: Millis) {
        let courier = self.couriers.entry(address.clone()).or_insert_with(|| {
            let (errands, queue) = mpsc::channel();
            let (outcomes, background) = (self.outcomes.0.clone(), self.background.clone());
            // Without the thread the errands are dropped, and the protocol asks again.
            _ = thread::Builder::new()
                .name("quorum".into())
                .spawn(move || run(&address, queue, &outcomes, &background));
            Courier { errands, under_way: 0, used_at: now, last_failure: String::new() }
        });
        if courier.under_way < 2 && courier.errands.send(errand).is_ok() {
            (courier.under_way, courier.used_at) = (courier.under_way + 1, now);
        }
    }

    /// A reply, or the address from which none will come.
    pub fn poll(&mut self, now: Millis) -> Option<Result<Reply, Address>> {
        let Ok((address, outcome)) = self.outcomes.1.try_recv() else {
            self.couriers.retain(|_, courier| now - courier.used_at < IDLE_MS);
            return None;
        };
        if let Some(courier) = self.couriers.get_mut(&address) {
            let failure = outcome.as_ref().err().map(ToString::to_string).unwrap_or_default();
            match std::mem::replace(&mut courier.last_failure, failure) {
                _ if outcome.is_ok() => {}
                last if last == courier.last_failure => {
                    debug!("Member {address} does not answer: {last}")
                }
                _ => warn!("Member {address} does not answer: {}", courier.last_failure),
            }
            courier.under_way = courier.under_way.saturating_sub(1);
        }
        Some(outcome.map_err(|_| address))
    }
}

fn run(
    address: &Address,
    errands: Receiver<Errand>,
    outcomes: &Sender<Outcome>,
    background: &Background,
) {
    let mut link = None;
    for errand in errands {
        let outcome =
            link.take().map_or_else(|| connect(address, &errand), Ok).and_then(|mut open| {
                let reply = call(
                    &mut open,
                    &[b"REPLCONF", b"QUORUM", &serde_json::to_vec(&errand.request)?],
                )?;
                link = Some(open);
                Ok(serde_json::from_str(&reply)?)
            });
        _ = outcomes.send((address.clone(), outcome));
        background.wake();
    }
}

fn connect(
    address: &Address,
    Errand { dialer, credentials, .. }: &Errand,
) -> io::Result<BufReader<Dialed>> {
    let dialed = dialer.connect(&address.host, address.port, TIMEOUT)?;
    dialed.stream.set_read_timeout(Some(TIMEOUT))?;
    dialed.stream.set_write_timeout(Some(TIMEOUT))?;
    let mut link = BufReader::new(dialed);
    if !credentials.password.is_empty() {
        let user = if credentials.user.is_empty() { "default" } else { &credentials.user };
        call(&mut link, &[b"AUTH", user.as_bytes(), &credentials.password])?;
    }
    Ok(link)
}

/// Returns the text of a status reply.
fn call(link: &mut BufReader<Dialed>, words: &[&[u8]]) -> io::Result<String> {
    let (mut request, mut line) = (Vec::new(), String::new());
    encode_request(&mut request, words);
    link.get_mut().write_all(&request)?;
    link.take(MAX_MESSAGE_BYTES).read_line(&mut line)?;
    match line.trim_end().split_at_checked(1) {
        Some(("+", text)) => Ok(text.into()),
        Some((_, error)) => Err(io::Error::other(redoubt_resp::without_arguments(error))),
        None => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}
