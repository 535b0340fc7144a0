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

/// A request in which `{n}` is the item's number, `{k}` another item's and `{r}` a random one, each in
/// ten digits. A size such as `{64}` is a value of that many bytes, which is neither a number nor
/// compressible. `[words]x10` at the end repeats the words.
pub struct Template {
    bytes: Vec<u8>,
    /// Where digits go, and the mark that says which.
    holes: Vec<(usize, u8)>,
}

const ITEM: u8 = b'#';
const OTHER_ITEM: u8 = b'%';
const RANDOM: u8 = b'?';

impl Template {
    pub fn new(text: &str) -> Self {
        let repeated = || {
            let (head, rest) = text.split_once(" [")?;
            let (words, times) = rest.rsplit_once("]x")?;
            Some(head.to_owned() + &format!(" {words}").repeat(times.parse().ok()?))
        };
        let mut text = repeated().unwrap_or(text.into());
        for (name, mark) in [("{n}", ITEM), ("{k}", OTHER_ITEM), ("{r}", RANDOM)] {
            text = text.replace(name, &char::from(mark).to_string().repeat(DIGITS));
        }
        for size in VALUE_SIZES {
            let mut letters = Rng::with_seed(1);
            let value = String::from_iter((0..size).map(|_| letters.alphabetic()));
            text = text.replace(&format!("{{{size}}}"), &value);
        }
        let bytes = encode(&text.split(' ').collect::<Vec<_>>());
        let marks = bytes.iter().copied().enumerate();
        let holes = marks.filter(|(_, byte)| [ITEM, OTHER_ITEM, RANDOM].contains(byte));
        Template { holes: holes.step_by(DIGITS).collect(), bytes }
    }

    pub fn append(&self, out: &mut Vec<u8>, item: u64, items: u64, rng: &mut Rng) {
        let start = out.len();
        out.extend_from_slice(&self.bytes);
        for &(at, mark) in &self.holes {
            let mut number = match mark {
                ITEM => item,
                OTHER_ITEM => rng.u64(..items),
                _ => rng.u64(..1_000_000_000),
            };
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
    /// A request that ends each batch of a race, and is not counted.
    pub after_batch: Option<Vec<u8>>,
    connections: Vec<Connection>,
    /// The last connections, which get a message for each request that the others send.
    subscribers: usize,
    poller: rustix::fd::OwnedFd,
    rng: Rng,
}

impl Load {
    pub fn new(server: Server) -> Result<Self> {
        let (poller, rng) = (epoll::create(CreateFlags::CLOEXEC)?, Rng::with_seed(1));
        let mut load = Load {
            server,
            after_batch: None,
            connections: Vec::new(),
            subscribers: 0,
            poller,
            rng,
        };
        load.connect_up_to(CONNECTIONS).map(|()| load)
    }

    pub fn connect_up_to(&mut self, count: usize) -> Result<()> {
        for index in self.connections.len()..count {
            let stream = TcpStream::connect(("127.0.0.1", self.server.port))?;
            stream.set_nodelay(true)?;
            epoll::add(&self.poller, &stream, EventData::new_u64(index as u64), EventFlags::IN)?;
            self.connections.push(Connection { stream, input: Vec::new(), awaited: 0 });
            if index >= CONNECTIONS {
                // Waiting for the server keeps its queue of new connections from overflowing.
                self.greet(index, &["PING"])?;
            }
        }
        Ok(())
    }

    pub fn with_subscribers(mut self, count: usize, channel: &str) -> Result<Self> {
        self.connect_up_to(CONNECTIONS + count)?;
        self.subscribers = count;
        (0..count)
            .try_for_each(|index| self.greet(CONNECTIONS + index, &["SUBSCRIBE", channel]))?;
        Ok(self)
    }

    /// Sends a command on every connection.
    pub fn greeting(mut self, words: &[&str]) -> Result<Self> {
        (0..self.connections.len()).try_for_each(|index| self.greet(index, words)).map(|()| self)
    }

    fn greet(&mut self, index: usize, words: &[&str]) -> Result<()> {
        let Connection { stream, input, .. } = &mut self.connections[index];
        stream.write_all(&encode(words))?;
        let mut buffer = [0; 256];
        while take_replies(input)? == 0 {
            let len = stream.read(&mut buffer)?;
            ensure!(len > 0, "{} hung up", self.server.name);
            input.extend_from_slice(&buffer[..len]);
        }
        Ok(())
    }

    /// Closes the connections.
    pub fn into_server(self) -> Server {
        self.server
    }

    /// Sends `request` once for each of `items`.
    pub fn fill(&mut self, request: &Template, items: u64) -> Result<()> {
        self.fill_some(request, 0..items)
    }

    pub fn fill_some(
        &mut self,
        request: &Template,
        mut items: impl Iterator<Item = u64>,
    ) -> Result<()> {
        self.drive(|out, rng| {
            items.by_ref().take(FILL_PIPELINE).map(|item| request.append(out, item, 1, rng)).count()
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
        let (end, tail) = (Instant::now() + duration, self.after_batch.clone());
        let batch_len = pipeline + usize::from(tail.is_some());
        let answered = self.drive(|out, rng| {
            if Instant::now() >= end {
                return 0;
            }
            (0..pipeline).for_each(|_| request.append(out, rng.u64(..items), items, rng));
            out.extend_from_slice(tail.as_deref().unwrap_or_default());
            batch_len
        })?;
        Ok(answered / batch_len * pipeline)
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
        let (senders, mut delivered) = (self.connections.len() - self.subscribers, 0);
        for connection in &mut self.connections[..senders] {
            sent += send(connection)?;
        }
        let (mut events, mut buffer) = (Vec::with_capacity(1024), vec![0; 64 * 1024]);
        while answered < sent || delivered < sent * self.subscribers {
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
                if event.data.u64() >= senders as u64 {
                    delivered += replies;
                    continue;
                }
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
pub fn take_replies(input: &mut Vec<u8>) -> Result<usize> {
    let (mut taken, mut replies) = (0, 0);
    let (mut start, mut parts_left) = (0, 1);
    while let Some(rest) = input.get(start..)
        && let Some(line_len) = rest.iter().position(|&byte| byte == b'\n')
    {
        start += line_len + 1;
        match &rest[..line_len] {
            [b'+' | b':', ..] => {}
            [kind @ (b'$' | b'*'), digits @ .., b'\r']
                if digits != b"0" && digits.iter().all(u8::is_ascii_digit) =>
            {
                let len = digits.iter().fold(0, |len, digit| len * 10 + usize::from(digit - b'0'));
                if *kind == b'$' { start += len + 2 } else { parts_left += len }
            }
            line => bail!("unexpected reply {}", line.trim_ascii().escape_ascii()),
        }
        parts_left -= 1;
        if parts_left == 0 && start <= input.len() {
            (taken, replies, parts_left) = (start, replies + 1, 1);
        }
    }
    input.drain(..taken);
    Ok(replies)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_template_makes_keys_of_14_bytes() {
        let mut out = Vec::new();
        Template::new("GET key:{n}").append(&mut out, 42, 1, &mut Rng::new());
        assert_eq!(out, b"*2\r\n$3\r\nGET\r\n$14\r\nkey:0000000042\r\n");
    }

    #[test]
    fn only_whole_and_successful_replies_count() {
        let mut input = b"+OK\r\n$2\r\na\n\r\n:1\r\n$3\r\nab".to_vec();
        assert_eq!(take_replies(&mut input).unwrap(), 3);
        assert_eq!(input, b"$3\r\nab");
        let mut input = b"*2\r\n:1\r\n*1\r\n$1\r\na\r\n*2\r\n:1\r\n".to_vec();
        assert_eq!((take_replies(&mut input).unwrap(), input.len()), (1, 8));
        assert!(take_replies(&mut b"*0\r\n".to_vec()).is_err());
        assert!(take_replies(&mut b"$-1\r\n".to_vec()).is_err());
        assert!(take_replies(&mut b"-ERR no\r\n".to_vec()).is_err());
    }
}
