//! A client that keeps every distinction of the wire, so that two servers can be compared.

use std::fmt;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

/// Each form carries its RESP type byte.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Null(u8),
    Text(u8, Vec<u8>),
    List(u8, Vec<Reply>),
}

impl Reply {
    /// Empty unless it is text.
    pub fn bytes(&self) -> &[u8] {
        if let Reply::Text(_, text) = self { text } else { &[] }
    }

    /// Empty unless it is a list.
    pub fn items(&self) -> &[Reply] {
        if let Reply::List(_, items) = self { items } else { &[] }
    }

    /// The value that follows `name` in a list of names and values.
    pub fn field(&self, name: &str) -> Result<&Reply> {
        let pair = self.items().chunks_exact(2).find(|pair| pair[0].bytes() == name.as_bytes());
        pair.map(|pair| &pair[1]).with_context(|| format!("{self} has no {name}"))
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Reply::Null(kind) => write!(f, "{}null", char::from(*kind)),
            Reply::Text(kind, text) => write!(f, "{}{}", char::from(*kind), text.escape_ascii()),
            Reply::List(kind, items) => {
                let items: Vec<String> = items.iter().map(Reply::to_string).collect();
                write!(f, "{}[{}]", char::from(*kind), items.join(", "))
            }
        }
    }
}

pub fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args.iter().map(AsRef::as_ref) {
        request.extend([format!("${}\r\n", arg.len()).as_bytes(), arg, b"\r\n"].concat());
    }
    request
}

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn connect(port: u16) -> Result<Self> {
        Client::connect_within(("127.0.0.1", port), REPLY_TIMEOUT)
    }

    /// The time-out is for the connection, and for each reply.
    pub fn connect_within(address: impl ToSocketAddrs, timeout: Duration) -> Result<Self> {
        let address = address.to_socket_addrs()?.next().context("the host has no address")?;
        let stream = TcpStream::connect_timeout(&address, timeout)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        Ok(Client(BufReader::new(stream)))
    }

    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Reply> {
        self.0.get_mut().write_all(&encode(args))?;
        self.read()
    }

    /// Like `call`, but an error reply is an error.
    pub fn expect(&mut self, args: &[&str]) -> Result<Reply> {
        let reply = self.call(args)?;
        ensure!(!matches!(reply, Reply::Text(b'-', _)), "{} gave {reply}", args.join(" "));
        Ok(reply)
    }

    /// Sends commands as one pipeline. An error reply is an error.
    pub fn expect_all(&mut self, commands: &[Vec<String>]) -> Result<()> {
        self.0
            .get_mut()
            .write_all(&commands.iter().map(|args| encode(args)).collect::<Vec<_>>().concat())?;
        for args in commands {
            let reply = self.read()?;
            ensure!(!matches!(reply, Reply::Text(b'-', _)), "{} gave {reply}", args.join(" "));
        }
        Ok(())
    }

    pub fn read(&mut self) -> Result<Reply> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).context("no reply")?;
        let [kind, ref text @ .., b'\r', b'\n'] = line[..] else { bail!("the server hung up") };
        let len = || anyhow::Ok(str::from_utf8(text)?.parse::<usize>()?);
        Ok(match kind {
            b'_' => Reply::Null(kind),
            b'$' | b'*' if text == b"-1" => Reply::Null(kind),
            b'$' | b'=' => {
                let mut bulk = vec![0; len()? + 2];
                self.0.read_exact(&mut bulk)?;
                bulk.truncate(len()?);
                Reply::Text(kind, bulk)
            }
            b'*' | b'~' | b'>' | b'%' => {
                let count = len()? * if kind == b'%' { 2 } else { 1 };
                Reply::List(kind, (0..count).map(|_| self.read()).collect::<Result<_>>()?)
            }
            _ => Reply::Text(kind, text.to_vec()),
        })
    }
}
