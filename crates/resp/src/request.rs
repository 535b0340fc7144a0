//! Requests: arrays of bulk strings, or inline lines of words.
//!
//! Parsing copies nothing. It records where each argument lies in the input.

use std::fmt;

use crate::number::parse_integer;
use crate::reply::{write_bulk, write_header};
use crate::words;

/// The longest inline request or length line.
const MAX_LINE_BYTES: usize = 64 * 1024;

/// Where an argument lies in a buffer, which is shorter than 4 GiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    start: u32,
    end: u32,
}

/// A command name and its arguments.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    buffer: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Request<'a> {
    #[inline]
    pub fn new(buffer: &'a [u8], spans: &'a [Span]) -> Request<'a> {
        Request { buffer, spans }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.buffer[span.start as usize..span.end as usize])
    }

    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a [u8]> + DoubleEndedIterator + Clone {
        self.spans.iter().map(|span| &self.buffer[span.start as usize..span.end as usize])
    }

    /// The words from `index` on.
    #[inline]
    pub fn tail(self, index: usize) -> Request<'a> {
        Request { spans: self.spans.get(index..).unwrap_or_default(), ..self }
    }

    /// Like [`encode_request`]. Words that were parsed in place have their framing between them, and are copied at once.
    #[inline]
    pub fn encode(self, out: &mut Vec<u8>) {
        match self.spans {
            [first, second, ..] if first.end < second.start => {
                write_header(out, b'*', self.len());
                write_header(out, b'$', (first.end - first.start) as usize);
                out.extend_from_slice(
                    &self.buffer[first.start as usize..][..self.spanned_bytes() + 2],
                );
            }
            _ => encode_request(out, self.iter()),
        }
    }

    /// From the start of its first word to the end of its last.
    #[inline]
    pub fn spanned_bytes(self) -> usize {
        let ends = self.spans.first().zip(self.spans.last());
        ends.map_or(0, |(first, last)| last.end.saturating_sub(first.start) as usize)
    }

    /// Its size as a client sends it.
    pub fn encoded_bytes(self) -> usize {
        let header_bytes = |number: usize| number.checked_ilog10().unwrap_or(0) as usize + 4;
        let words = self.iter().map(|word| header_bytes(word.len()) + word.len() + 2);
        header_bytes(self.len()) + words.sum::<usize>()
    }

    pub fn to_owned(self) -> OwnedRequest {
        self.iter().collect()
    }
}

/// A request that outlives its input, such as one queued in a transaction.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OwnedRequest {
    buffer: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedRequest {
    pub fn as_request(&self) -> Request<'_> {
        Request::new(&self.buffer, &self.spans)
    }

    #[inline]
    pub fn push(&mut self, word: &[u8]) {
        let start = self.buffer.len() as u32;
        self.buffer.extend_from_slice(word);
        self.spans.push(Span { start, end: self.buffer.len() as u32 });
    }

    /// Keeps the memory, for the next request.
    pub fn clear(&mut self) {
        self.buffer.clear();
        self.spans.clear();
    }

    /// The bytes of each of its allocations.
    pub fn capacities(&self) -> [usize; 2] {
        [self.buffer.capacity(), self.spans.capacity() * size_of::<Span>()]
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.buffer.len() + self.spans.len() * size_of::<Span>()
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for OwnedRequest {
    fn from_iter<I: IntoIterator<Item = T>>(words: I) -> OwnedRequest {
        let mut request = OwnedRequest::default();
        words.into_iter().for_each(|word| request.push(word.as_ref()));
        request
    }
}

/// Appends a request in the form that servers read.
#[inline]
pub fn encode_request<T: AsRef<[u8]>>(
    out: &mut Vec<u8>,
    words: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
) {
    let words = words.into_iter();
    write_header(out, b'*', words.len());
    words.for_each(|word| write_bulk(out, word.as_ref()));
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_arguments: usize,
    pub max_bulk_bytes: usize,
}

impl Limits {
    /// Room for AUTH and HELLO, and little else.
    pub const UNAUTHENTICATED: Limits = Limits { max_arguments: 10, max_bulk_bytes: 16 * 1024 };
    /// The widest that the parser can hold, for input from a primary or a file.
    pub const WIDEST: Limits =
        Limits { max_arguments: i32::MAX as usize, max_bulk_bytes: i32::MAX as usize };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProtocolError {
    InvalidArgumentCount,
    TooManyArguments,
    InvalidBulkLength,
    BulkTooLong,
    ExpectedBulk(u8),
    MissingLineEnd,
    CountLineTooLong,
    LengthLineTooLong,
    InlineTooLong,
    UnbalancedQuotes,
}

impl fmt::Display for ProtocolError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::InvalidArgumentCount | Self::TooManyArguments => "invalid multibulk length",
            Self::InvalidBulkLength | Self::BulkTooLong => "invalid bulk length",
            Self::ExpectedBulk(found) => {
                return write!(f, "expected '$', got '{}'", found.escape_ascii());
            }
            Self::MissingLineEnd => "invalid CRLF in request",
            Self::CountLineTooLong => "too big mbulk count string",
            Self::LengthLineTooLong => "too big bulk count string",
            Self::InlineTooLong => "too big inline request",
            Self::UnbalancedQuotes => "unbalanced quotes in request",
        })
    }
}

impl std::error::Error for ProtocolError {}

/// A request may have no words at all. It then gets no reply.
#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// The request's spans were appended, and it ends before `end`.
    Array {
        end: usize,
    },
    Inline {
        end: usize,
        request: OwnedRequest,
    },
    Incomplete,
}

/// Remembers how much of an unfinished request is sound, so that one that arrives in many pieces
/// is not read from its start each time.
#[derive(Debug, Default)]
pub struct Parser {
    checked_bytes: usize,
    /// Zero unless a request is unfinished.
    arguments_left: usize,
}

impl Parser {
    /// Parses the request at `input[start..]`. After `Incomplete`, call it again on the same request.
    #[inline]
    pub fn parse(
        &mut self,
        input: &[u8],
        start: usize,
        limits: Limits,
        spans: &mut Vec<Span>,
    ) -> Result<Parsed, ProtocolError> {
        match input.get(start) {
            None => return Ok(Parsed::Incomplete),
            Some(b'*') => {}
            Some(_) => return parse_inline(input, start),
        }
        if self.arguments_left > 0 && !self.check_rest(input, start, limits)? {
            return Ok(Parsed::Incomplete);
        }
        let Some((count, mut at)) = read_number(input, start + 1, COUNT_ERRORS)? else {
            return Ok(Parsed::Incomplete);
        };
        let count = count.max(0) as usize;
        if count > limits.max_arguments {
            return Err(ProtocolError::TooManyArguments);
        }
        let first_span = spans.len();
        for done in 0..count {
            if let Some(span) = read_short_bulk(input, at, limits) {
                at = span.end as usize + 2;
                spans.push(span);
                continue;
            }
            match read_bulk(input, at, limits) {
                Ok(Some(span)) => {
                    at = span.end as usize + 2;
                    spans.push(span);
                }
                unfinished => {
                    spans.truncate(first_span);
                    *self = Parser { checked_bytes: at - start, arguments_left: count - done };
                    return unfinished.map(|_| Parsed::Incomplete);
                }
            }
        }
        Ok(Parsed::Array { end: at })
    }

    fn check_rest(
        &mut self,
        input: &[u8],
        start: usize,
        limits: Limits,
    ) -> Result<bool, ProtocolError> {
        while self.arguments_left > 0 {
            let Some(span) = read_bulk(input, start + self.checked_bytes, limits)? else {
                return Ok(false);
            };
            self.checked_bytes = span.end as usize + 2 - start;
            self.arguments_left -= 1;
        }
        Ok(true)
    }
}

#[derive(Clone, Copy)]
struct NumberErrors {
    invalid: ProtocolError,
    too_long: ProtocolError,
}

const COUNT_ERRORS: NumberErrors = NumberErrors {
    invalid: ProtocolError::InvalidArgumentCount,
    too_long: ProtocolError::CountLineTooLong,
};
const LENGTH_ERRORS: NumberErrors = NumberErrors {
    invalid: ProtocolError::InvalidBulkLength,
    too_long: ProtocolError::LengthLineTooLong,
};

/// Reads a number and its line end. Returns it with the offset after them.
#[inline(always)]
fn read_number(
    input: &[u8],
    at: usize,
    errors: NumberErrors,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    match input[at..] {
        [ones @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some(((ones - b'0').into(), at + 3))),
        [tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((((tens - b'0') * 10 + ones - b'0').into(), at + 4)))
        }
        _ => read_any_number(input, at, errors),
    }
}

fn read_any_number(
    input: &[u8],
    at: usize,
    errors: NumberErrors,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    let rest = &input[at..];
    let Some(len) = memchr::memchr(b'\r', rest) else {
        return if rest.len() > MAX_LINE_BYTES { Err(errors.too_long) } else { Ok(None) };
    };
    match rest.get(len + 1) {
        None => Ok(None),
        Some(b'\n') => Ok(Some((parse_integer(&rest[..len]).ok_or(errors.invalid)?, at + len + 2))),
        Some(_) => Err(errors.invalid),
    }
}

/// The usual argument, which is sound, whole and shorter than a thousand bytes.
#[inline(always)]
fn read_short_bulk(input: &[u8], at: usize, limits: Limits) -> Option<Span> {
    let value = |digit: u8| usize::from(digit - b'0');
    let (len, start) = match *input.get(at..)?.first_chunk::<6>()? {
        [b'$', ones @ b'0'..=b'9', b'\r', b'\n', ..] => (value(ones), at + 4),
        [b'$', tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', _] => {
            (value(tens) * 10 + value(ones), at + 5)
        }
        [b'$', hundreds @ b'1'..=b'9', tens @ b'0'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n'] => {
            (value(hundreds) * 100 + value(tens) * 10 + value(ones), at + 6)
        }
        _ => return None,
    };
    let end = u32::try_from(start + len).ok()?;
    let is_sound =
        input.get(start + len..start + len + 2)? == b"\r\n" && len <= limits.max_bulk_bytes;
    is_sound.then_some(Span { start: start as u32, end })
}

#[inline(never)]
fn read_bulk(input: &[u8], at: usize, limits: Limits) -> Result<Option<Span>, ProtocolError> {
    match input.get(at) {
        None => return Ok(None),
        Some(b'$') => {}
        Some(&other) => return Err(ProtocolError::ExpectedBulk(other)),
    }
    let Some((len, start)) = read_number(input, at + 1, LENGTH_ERRORS)? else { return Ok(None) };
    let len = usize::try_from(len).map_err(|_| ProtocolError::InvalidBulkLength)?;
    let end = start + len;
    if len > limits.max_bulk_bytes || end > u32::MAX as usize {
        return Err(ProtocolError::BulkTooLong);
    }
    match input.get(end..end + 2) {
        None => Ok(None),
        Some(b"\r\n") => Ok(Some(Span { start: start as u32, end: end as u32 })),
        Some(_) => Err(ProtocolError::MissingLineEnd),
    }
}

fn parse_inline(input: &[u8], start: usize) -> Result<Parsed, ProtocolError> {
    let rest = &input[start..];
    let Some(len) = memchr::memchr(b'\n', &rest[..rest.len().min(MAX_LINE_BYTES + 1)]) else {
        return if rest.len() > MAX_LINE_BYTES {
            Err(ProtocolError::InlineTooLong)
        } else {
            Ok(Parsed::Incomplete)
        };
    };
    let words = words::split(&rest[..len]).map_err(|_| ProtocolError::UnbalancedQuotes)?;
    Ok(Parsed::Inline { end: start + len + 1, request: words.into_iter().collect() })
}
