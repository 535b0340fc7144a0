//! A replica's side of the talk before the stream: AUTH, REPLCONF and PSYNC.

use redoubt_resp::{encode_request, without_arguments};

use crate::quorum::MemberId;
use crate::{Announcement, HistoryId, Offset, Position, frames};

/// Without this, Valkey sends only the snapshots that Redis 7.2 could read, or none.
const VALKEY_VERSION: [&str; 3] = ["REPLCONF", "version", "9.0.0"];

#[derive(Clone, Default)]
pub struct Credentials {
    pub user: String,
    pub password: Vec<u8>,
}

#[derive(Clone, Default)]
pub struct Introduction {
    pub credentials: Credentials,
    pub address: Option<String>,
    pub port: u16,
    /// Where this server's data is, if that is known.
    pub position: Option<Position>,
    /// Asks the other side, until now this server's replica, to become the primary.
    pub hands_over: bool,
    pub member: MemberId,
    pub is_bound: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Resync {
    /// The stream follows, under this id if the primary gave one.
    Partial(Option<HistoryId>),
    /// A snapshot of this position follows.
    Full(Position),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Send(Vec<u8>),
    Wait,
    Done(Resync),
    Failed(String),
}

#[derive(Clone, Copy)]
enum Awaited {
    Pong,
    Login,
    /// Replies to REPLCONF. An older primary may refuse any of them.
    Options(usize),
    Resync,
}

pub struct Handshake {
    introduction: Introduction,
    awaited: Awaited,
}

impl Handshake {
    /// Returns the first bytes to send.
    pub fn begin(introduction: Introduction) -> (Handshake, Vec<u8>) {
        (Handshake { introduction, awaited: Awaited::Pong }, encoded(&[&["PING"]]))
    }

    /// Takes a line of the primary's replies, without its end.
    pub fn receive(&mut self, line: &str) -> Step {
        let Credentials { user, password } = &self.introduction.credentials;
        let is_alive = ["-NOAUTH", "-NOPERM", "-MASTERDOWN", "-ERR operation not permitted"]
            .iter()
            .any(|code| line.starts_with(code));
        match self.awaited {
            // A primary that is preparing a snapshot sends these to show that it is alive.
            _ if line.is_empty() => Step::Wait,
            Awaited::Pong if !line.starts_with('+') && !is_alive => {
                Step::Failed(format!("PING got {line:?}"))
            }
            Awaited::Pong if !password.is_empty() => {
                self.awaited = Awaited::Login;
                let words = [
                    Some(&b"AUTH"[..]),
                    Some(user.as_bytes()).filter(|user| !user.is_empty()),
                    Some(password),
                ];
                let mut bytes = Vec::new();
                encode_request(&mut bytes, words.into_iter().flatten().collect::<Vec<_>>());
                Step::Send(bytes)
            }
            Awaited::Login if !line.starts_with('+') => {
                Step::Failed(format!("Unable to AUTH to MASTER: {:?}", without_arguments(line)))
            }
            Awaited::Pong | Awaited::Login => self.announce(),
            Awaited::Options(1) => self.ask_for_stream(),
            Awaited::Options(left) => {
                self.awaited = Awaited::Options(left - 1);
                Step::Wait
            }
            Awaited::Resync => match self.read_resync(line) {
                Some(resync) => Step::Done(resync),
                None => Step::Failed(format!("PSYNC got {line:?}")),
            },
        }
    }

    fn announce(&mut self) -> Step {
        let port = self.introduction.port.to_string();
        let port = ["REPLCONF", "listening-port", &port];
        let address =
            self.introduction.address.as_ref().map(|address| ["REPLCONF", "ip-address", address]);
        let own = Vec::from_iter(Announcement::capabilities(
            self.introduction.member,
            self.introduction.is_bound,
        ));
        let mut abilities =
            vec!["REPLCONF", "capa", "eof", "capa", "psync2", "capa", frames::CAPABILITY];
        abilities.extend(own.iter().flat_map(|name| ["capa", name]));
        let mut requests: Vec<&[&str]> = vec![&port, &abilities, &VALKEY_VERSION];
        requests.extend(address.as_ref().map(|words| &words[..]));
        self.awaited = Awaited::Options(requests.len());
        Step::Send(encoded(&requests))
    }

    fn ask_for_stream(&mut self) -> Step {
        self.awaited = Awaited::Resync;
        // PSYNC names the first byte that is wanted, counted from 1.
        let (id, next) = match self.introduction.position {
            Some(Position { id, offset }) => (id.to_string(), (offset.0 + 1).to_string()),
            None => ("?".into(), "-1".into()),
        };
        let words = ["PSYNC", &id, &next, "FAILOVER"];
        Step::Send(encoded(&[&words[..3 + usize::from(self.introduction.hands_over)]]))
    }

    fn read_resync(&self, line: &str) -> Option<Resync> {
        let mut words = line.split(' ');
        let (verb, id) =
            (words.next()?, words.next().and_then(|id| HistoryId::parse(id.as_bytes())));
        match verb {
            "+CONTINUE" if self.introduction.position.is_some() => Some(Resync::Partial(id)),
            "+FULLRESYNC" => {
                let offset = words.next()?.parse::<i64>().ok()?.try_into().ok()?;
                Some(Resync::Full(Position { id: id?, offset: Offset(offset) }))
            }
            _ => None,
        }
    }
}

fn encoded(requests: &[&[&str]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    requests.iter().for_each(|words| encode_request(&mut bytes, *words));
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What was sent last, and how it ended.
    fn talk(introduction: Introduction, replies: &[&str]) -> (String, Step) {
        let (mut handshake, mut sent) = Handshake::begin(introduction);
        for reply in replies {
            match handshake.receive(reply) {
                Step::Send(bytes) => sent = bytes,
                Step::Wait => {}
                end => return (String::from_utf8(sent).unwrap(), end),
            }
        }
        panic!("the handshake did not end");
    }

    #[test]
    fn it_asks_for_the_byte_after_its_last() {
        let position = Position { id: HistoryId::NONE, offset: Offset(41) };
        let introduction = Introduction { position: Some(position), ..Introduction::default() };
        let (sent, end) =
            talk(introduction, &["+PONG", "+OK", "+OK", "-ERR unknown option", "", "+CONTINUE"]);
        assert!(sent.ends_with("$2\r\n42\r\n"), "{sent:?}");
        assert_eq!(end, Step::Done(Resync::Partial(None)));
    }

    #[test]
    fn a_replica_with_no_position_never_continues() {
        let (_, end) = talk(Introduction::default(), &["+PONG", "+OK", "+OK", "+OK", "+CONTINUE"]);
        assert!(matches!(end, Step::Failed(_)));
    }

    #[test]
    fn a_wrong_password_ends_it() {
        let credentials = Credentials { user: String::new(), password: b"x".to_vec() };
        let (sent, end) = talk(
            Introduction { credentials, ..Introduction::default() },
            &["-NOAUTH", "-WRONGPASS"],
        );
        assert!(sent.starts_with("*2\r\n$4\r\nAUTH") && matches!(end, Step::Failed(_)));
    }
}
