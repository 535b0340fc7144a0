//! Replies as a client reads them: where one ends, and what it says.

use std::io::{self, BufRead, Read};

use crate::number::parse_integer;

const MAX_LINE_BYTES: u64 = 64 * 1024;
const MAX_DEPTH: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MalformedReply;

impl From<MalformedReply> for io::Error {
    fn from(_: MalformedReply) -> Self {
        io::Error::new(io::ErrorKind::InvalidData, "the answer is not in Redis's protocol")
    }
}

/// An error reply as it may be logged. A server that does not know a command quotes its arguments, which can be a
/// password or a value.
pub fn without_arguments(error: &str) -> &str {
    error.split_once(", with args beginning with").map_or(error, |(start, _)| start)
}

/// What follows a reply's first line.
enum Rest {
    Nothing,
    Null,
    Bytes(usize),
    Items(usize),
}

#[inline]
fn rest_after(line: &[u8]) -> Result<Rest, MalformedReply> {
    let [kind, text @ .., b'\r', b'\n'] = line else { return Err(MalformedReply) };
    let len = || parse_integer(text).and_then(|len| u32::try_from(len).ok()).ok_or(MalformedReply);
    Ok(match kind {
        b'+' | b'-' | b':' | b',' | b'#' | b'(' => Rest::Nothing,
        b'_' => Rest::Null,
        b'$' | b'*' if text == b"-1" => Rest::Null,
        b'$' | b'=' | b'!' => Rest::Bytes(len()? as usize),
        b'*' | b'~' | b'>' => Rest::Items(len()? as usize),
        b'%' => Rest::Items(len()? as usize * 2),
        _ => return Err(MalformedReply),
    })
}

/// Finds the end of a reply. It remembers how far it got, so one that arrives in pieces is read once.
#[derive(Debug, Default)]
pub struct ReplyScanner {
    at: usize,
    /// The values still to come, or zero between replies.
    missing: usize,
}

impl ReplyScanner {
    /// The length of the reply at the start of `input`. After `None`, call it again on the same reply.
    #[inline]
    pub fn scan(&mut self, input: &[u8]) -> Result<Option<usize>, MalformedReply> {
        self.missing = self.missing.max(1);
        while self.missing > 0 {
            let rest = &input[self.at..];
            // Nearly every line is a few bytes, for which a plain loop beats memchr.
            let Some(last) = rest.iter().position(|byte| *byte == b'\n') else { return Ok(None) };
            let (len, items) = match rest_after(&rest[..=last])? {
                Rest::Nothing | Rest::Null => (last + 1, 0),
                Rest::Bytes(len) => (last + 1 + len + 2, 0),
                Rest::Items(count) => (last + 1, count),
            };
            if len > rest.len() {
                return Ok(None);
            }
            (self.at, self.missing) = (self.at + len, self.missing - 1 + items);
        }
        Ok(Some(std::mem::take(&mut self.at)))
    }
}

/// A reply of either protocol. A map is a list of its keys and values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Null,
    Integer(i64),
    Text(Vec<u8>),
    Error(String),
    List(Vec<Value>),
}

impl Value {
    /// Memory grows only as bytes really arrive.
    pub fn read(source: &mut impl BufRead) -> io::Result<Value> {
        Value::read_nested(source, 0)
    }

    fn read_nested(source: &mut impl BufRead, depth: usize) -> io::Result<Value> {
        let mut line = Vec::new();
        if source.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let text = match rest_after(&line)? {
            Rest::Null => return Ok(Value::Null),
            Rest::Items(_) if depth == MAX_DEPTH => return Err(MalformedReply.into()),
            Rest::Items(count) => {
                let items = (0..count).map(|_| Value::read_nested(source, depth + 1));
                return items.collect::<io::Result<_>>().map(Value::List);
            }
            Rest::Nothing => line[1..line.len() - 2].to_vec(),
            Rest::Bytes(len) => {
                let mut bytes = Vec::new();
                source.by_ref().take(len as u64).read_to_end(&mut bytes)?;
                source.read_exact(&mut [0; 2])?;
                bytes
            }
        };
        Ok(match line[0] {
            b':' => Value::Integer(parse_integer(&text).ok_or(MalformedReply)?),
            b'-' | b'!' => Value::Error(String::from_utf8_lossy(&text).into_owned()),
            b'=' => Value::Text(text.get(4..).ok_or(MalformedReply)?.to_vec()),
            _ => Value::Text(text),
        })
    }

    /// Empty unless it is text.
    pub fn bytes(&self) -> &[u8] {
        if let Value::Text(bytes) = self { bytes } else { &[] }
    }

    pub fn text(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(self.bytes())
    }

    /// Empty unless it is a list.
    pub fn items(&self) -> &[Value] {
        if let Value::List(items) = self { items } else { &[] }
    }

    pub fn integer(&self) -> Option<i64> {
        if let Value::Integer(number) = self { Some(*number) } else { None }
    }

    /// The value that follows `name` in a list of names and values.
    pub fn field(&self, name: &str) -> Option<&Value> {
        let mut pairs = self.items().chunks_exact(2);
        pairs.find(|pair| pair[0].bytes() == name.as_bytes()).map(|pair| &pair[1])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NESTED: &[u8] = b"*3\r\n%1\r\n+a\r\n$3\r\nb\r\n\r\n*-1\r\n=6\r\ntxt:hi\r\n";

    #[test]
    fn a_reply_ends_in_the_same_place_however_it_arrives() {
        let input = [NESTED, b":1\r\n"].concat();
        let mut scanner = ReplyScanner::default();
        for len in 0..NESTED.len() {
            assert_eq!(scanner.scan(&input[..len]), Ok(None));
        }
        assert_eq!(scanner.scan(&input), Ok(Some(NESTED.len())));
        assert_eq!(scanner.scan(b":1\r\n"), Ok(Some(4)));
    }

    #[test]
    fn both_protocols_read_as_plain_values() {
        let text = |text: &str| Value::Text(text.into());
        let map = Value::List(vec![text("a"), text("b\r\n")]);
        let expected = Value::List(vec![map, Value::Null, text("hi")]);
        assert_eq!(Value::read(&mut { NESTED }).unwrap(), expected);
    }

    #[test]
    fn what_is_no_reply_is_refused() {
        let deep = "*1\r\n".repeat(10_000);
        for input in ["HTTP/1.1 400\r\n", "$-2\r\n", "$4000000000\r\nab", "=1\r\na\r\n", "", &deep]
        {
            assert!(Value::read(&mut input.as_bytes()).is_err(), "{input:.20}");
        }
    }
}
