//! The load generator: 50 connections, each sending a batch and waiting for all of its replies.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

use crate::peers::{Server, encode};

const CONNECTIONS: usize = 50;
const FILL_PIPELINE: usize = 64;
const REPLY_TIMEOUT: Timespec = Timespec { tv_sec: 30, tv_nsec: 0 };
const DIGITS: usize = 10;
const VALUE_SIZES: [usize; 4] = [16, 64, 256, 16384];

/// A request in which `{n}` is the item's number and `{r}` a random one, each in ten digits, and
/// a size such as `{64}` is a value of that many bytes, which is neither a number nor compressible.
pub struct Template {
    bytes: Vec<u8>,
    /// Where digits go, and whether they are random.
    holes: Vec<(usize, bool)>,
}

impl Template {
    pub fn new(text: &str) -> Self {
        let (item, random) = ("#".repeat(DIGITS), "?".repeat(DIGITS));
        let text = text.replace("{n}", &item).replace("{r}", &random);
        let text = VALUE_SIZES.into_iter().fold(text, |text, size| {
            let mut letters = Rng::with_seed(1);
            text.replace(
                &format!("{{{size}}}"),
                &String::from_iter((0..size).map(|_| letters.alphabetic())),
            )
        });
        let bytes = encode(&text.split(' ').collect::<Vec<_>>());
        let holes = |mark: &str, is_random| {
            let places = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(mark.as_bytes()));
            Vec::from_iter(places.map(|at| (at, is_random)))
        };
        Template { holes: [holes(&item, false), holes(&random, true)].concat(), bytes }
    }

    fn append(&self, out: &mut Vec<u8>, item: u64, rng: &mut Rng) {
        let start = out.len();
        out.extend_from_slice(&self.bytes);
        for &(at, is_random) in &self.holes {
            let mut number = if is_random { rng.u64(..1_000_000_000) } else { item };
            for digit in out[start + at..][..DIGITS].iter_mut().rev() {
                *digit = b'0' + (number % 10) as u8;
                number /= 10;
            }
        }
    }
}

struct Connection {
    stream: TcpStream,
    input: Vec<u8>,
    awaited: usize,
}

pub struct Load {
    pub server: Server,
    connections: Vec<Connection>,
    poller: rustix::fd::OwnedFd,
    rng: Rng,
}

impl Load {
    pub fn new(server: Server) -> Result<Self> {
        let poller = epoll::create(CreateFlags::CLOEXEC)?;
        let connect = |index| {
            let stream = TcpStream::connect(("127.0.0.1", server.port))?;
            stream.set_nodelay(true)?;
            epoll::add(&poller, &stream, EventData::new_u64(index as u64), EventFlags::IN)?;
            Ok(Connection { stream, input: Vec::new(), awaited: 0 })
        };
        let connections = (0..CONNECTIONS).map(connect).collect::<Result<_>>()?;
        Ok(Load { server, connections, poller, rng: Rng::with_seed(1) })
    }

    /// Closes the connections.
    pub fn into_server(self) -> Server {
        self.server
    }

    /// Sends `request` once for each of `items`.
    pub fn fill(&mut self, request: &Template, items: u64) -> Result<()> {
        let mut numbers = 0..items;
        self.drive(|out, rng| {
            numbers.by_ref().take(FILL_PIPELINE).map(|item| request.append(out, item, rng)).count()
        })?;
        Ok(())
    }

    /// Sends `request` for items picked at random, and returns how many were answered.
    pub fn race(
        &mut self,
        request: &Template,
        items: u64,
        pipeline: usize,
        duration: Duration,
    ) -> Result<usize> {
        let end = Instant::now() + duration;
        self.drive(|out, rng| {
            let count = if Instant::now() < end { pipeline } else { 0 };
            (0..count).for_each(|_| request.append(out, rng.u64(..items), rng));
            count
        })
    }

    /// Runs until `batch`, which writes requests and says how many, has no more.
    fn drive(&mut self, mut batch: impl FnMut(&mut Vec<u8>, &mut Rng) -> usize) -> Result<usize> {
        let name = self.server.name;
        let (mut out, mut sent, mut answered) = (Vec::new(), 0, 0);
        let mut send = |connection: &mut Connection| {
            out.clear();
            connection.awaited = batch(&mut out, &mut self.rng);
            connection.stream.write_all(&out).map(|()| connection.awaited)
        };
        for connection in &mut self.connections {
            sent += send(connection)?;
        }
        let (mut events, mut buffer) = (Vec::with_capacity(CONNECTIONS), vec![0; 64 * 1024]);
        while answered < sent {
            events.clear();
            let wait =
                || epoll::wait(&self.poller, spare_capacity(&mut events), Some(&REPLY_TIMEOUT));
            ensure!(rustix::io::retry_on_intr(wait)? > 0, "{name} stopped answering");
            for event in &events {
                let connection = &mut self.connections[event.data.u64() as usize];
                let len = connection.stream.read(&mut buffer).unwrap_or(0);
                ensure!(len > 0, "{name} hung up:\n{}", self.server.log());
                connection.input.extend_from_slice(&buffer[..len]);
                let replies = take_replies(&mut connection.input).context(name)?;
                ensure!(replies <= connection.awaited, "{name} sent a reply too many");
                answered += replies;
                connection.awaited -= replies;
                if connection.awaited == 0 {
                    sent += send(connection)?;
                }
            }
        }
        Ok(answered)
    }
}

/// Removes the whole replies from `input` and counts them. An error or a miss would be cheaper
/// than the work being measured, so either ends the run.
fn take_replies(input: &mut Vec<u8>) -> Result<usize> {
    let (mut start, mut replies) = (0, 0);
    while let Some(line_len) = input[start..].iter().position(|&byte| byte == b'\n') {
        let bulk_len = match &input[start..start + line_len] {
            [b'+' | b':', ..] => 0,
            [b'$', digits @ .., b'\r'] if digits.iter().all(u8::is_ascii_digit) => {
                digits.iter().fold(0, |len, digit| len * 10 + usize::from(digit - b'0')) + 2
            }
            line => bail!("unexpected reply {}", line.trim_ascii().escape_ascii()),
        };
        if start + line_len + 1 + bulk_len > input.len() {
            break;
        }
        start += line_len + 1 + bulk_len;
        replies += 1;
    }
    input.drain(..start);
    Ok(replies)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_template_makes_keys_of_14_bytes() {
        let mut out = Vec::new();
        Template::new("GET key:{n}").append(&mut out, 42, &mut Rng::new());
        assert_eq!(out, b"*2\r\n$3\r\nGET\r\n$14\r\nkey:0000000042\r\n");
    }

    #[test]
    fn only_whole_and_successful_replies_count() {
        let mut input = b"+OK\r\n$2\r\na\n\r\n:1\r\n$3\r\nab".to_vec();
        assert_eq!(take_replies(&mut input).unwrap(), 3);
        assert_eq!(input, b"$3\r\nab");
        assert!(take_replies(&mut b"$-1\r\n".to_vec()).is_err());
        assert!(take_replies(&mut b"-ERR no\r\n".to_vec()).is_err());
    }
}
