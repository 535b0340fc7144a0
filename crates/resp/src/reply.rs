//! Replies, written in the protocol that the client chose.

use crate::number::DoubleText;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

#[derive(Debug, Default)]
pub struct Reply {
    pub bytes: Vec<u8>,
    pub protocol: Protocol,
    pub limit: ReplyLimit,
}

/// Room for a string's header and line end, and for the headers that may follow it.
const FRAMING_BYTES: usize = 64;

/// How far bulk strings may make a reply grow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReplyLimit {
    #[default]
    None,
    /// The memory that the buffer may take, together with those that it has outgrown.
    Bytes(usize),
    /// A string was left out, so what has been written since the limit was set must be dropped.
    Passed,
}

/// Where a length goes that was not known when its elements began. Finish the innermost first.
#[must_use]
pub struct Deferred(usize);

/// Appends a type byte, a length and a line end.
#[inline(always)]
pub(crate) fn write_header(bytes: &mut Vec<u8>, kind: u8, len: usize) {
    match len {
        0..10 => bytes.extend_from_slice(&[kind, b'0' + len as u8, b'\r', b'\n']),
        10..100 => bytes.extend_from_slice(&[
            kind,
            b'0' + len as u8 / 10,
            b'0' + len as u8 % 10,
            b'\r',
            b'\n',
        ]),
        _ => write_long_header(bytes, kind, len),
    }
}

fn write_long_header(bytes: &mut Vec<u8>, kind: u8, mut len: usize) {
    // The digits are written in place, since a copy of bytes that were just stored waits for them.
    let (start, count) = (bytes.len(), len.ilog10() as usize + 1);
    bytes.extend_from_slice(&[kind; 24]);
    bytes.truncate(start + count + 3);
    let (digits, end) = bytes[start + 1..].split_at_mut(count);
    end.copy_from_slice(b"\r\n");
    for digit in digits.iter_mut().rev() {
        (*digit, len) = (b'0' + (len % 10) as u8, len / 10);
    }
}

#[inline]
fn write_line(bytes: &mut Vec<u8>, kind: u8, text: &[u8]) {
    bytes.push(kind);
    bytes.extend_from_slice(text);
    bytes.extend_from_slice(b"\r\n");
}

#[inline]
pub(crate) fn write_bulk(bytes: &mut Vec<u8>, text: &[u8]) {
    write_header(bytes, b'$', text.len());
    bytes.reserve(text.len() + 2);
    if text.len() <= COPY_BYTES {
        bytes.extend_from_slice(text);
    } else {
        copy_in_pieces(bytes, text);
    }
    bytes.extend_from_slice(b"\r\n");
}

/// For longer copies glibc uses `rep movsb`, which on AMD is slower when the source is not in the cache.
const COPY_BYTES: usize = 2048;

#[inline(never)]
fn copy_in_pieces(bytes: &mut Vec<u8>, text: &[u8]) {
    text.chunks(COPY_BYTES).for_each(|piece| bytes.extend_from_slice(piece));
}

impl Reply {
    pub fn new(protocol: Protocol) -> Reply {
        Reply { protocol, ..Reply::default() }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.bytes.extend_from_slice(b"+OK\r\n");
    }

    pub fn status(&mut self, text: &str) {
        self.one_line(b'+', text);
    }

    /// `message` starts with its code, such as `ERR`.
    pub fn error(&mut self, message: &str) {
        self.one_line(b'-', message);
    }

    /// Line breaks become spaces, so that quoted input cannot forge a second reply.
    fn one_line(&mut self, kind: u8, text: &str) {
        self.bytes.push(kind);
        self.bytes.extend(
            text.bytes().map(|byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }),
        );
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, value: i64) {
        write_line(&mut self.bytes, b':', itoa::Buffer::new().format(value).as_bytes());
    }

    #[inline]
    pub fn count(&mut self, value: usize) {
        write_header(&mut self.bytes, b':', value);
    }

    /// A big number if it is too large for an integer.
    #[inline]
    pub fn unsigned(&mut self, value: u64) {
        match value.try_into() {
            Ok(value) => self.integer(value),
            Err(_) => self.big_number(itoa::Buffer::new().format(value)),
        }
    }

    /// 1 or 0, in both protocols.
    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.count(value.into());
    }

    #[inline]
    pub fn bulk(&mut self, text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        let more_bytes = text.len() + FRAMING_BYTES;
        let has_room = || more_bytes <= self.bytes.capacity() - self.bytes.len();
        if self.limit == ReplyLimit::None || has_room() || self.may_grow(more_bytes) {
            write_bulk(&mut self.bytes, text);
        }
    }

    #[cold]
    fn may_grow(&mut self, more_bytes: usize) -> bool {
        if let ReplyLimit::Bytes(limit) = self.limit {
            // Each buffer was half of the next, and the allocator keeps their pages for a while.
            let (len, outgrown_bytes) = (self.bytes.len(), 2 * self.bytes.len());
            match limit.checked_sub(outgrown_bytes + len).filter(|room| *room >= more_bytes) {
                Some(room) => {
                    self.bytes.reserve_exact(self.bytes.capacity().clamp(more_bytes, room))
                }
                None => self.limit = ReplyLimit::Passed,
            }
        }
        self.limit != ReplyLimit::Passed
    }

    pub fn bulk_integer(&mut self, value: i64) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    #[inline]
    pub fn bulk_or_null(&mut self, text: Option<impl AsRef<[u8]>>) {
        match text {
            Some(text) => self.bulk(text),
            None => self.null(),
        }
    }

    /// Text meant for people, which RESP3 clients print as it is.
    pub fn verbatim(&mut self, text: &str) {
        self.verbatim_as(b"txt", text.as_bytes());
    }

    /// The format is cut or padded to three bytes.
    pub fn verbatim_as(&mut self, format: &[u8], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        write_header(&mut self.bytes, b'=', text.len() + 4);
        self.bytes.extend(format.iter().chain(b"   ").take(3));
        write_line(&mut self.bytes, b':', text);
    }

    pub fn double(&mut self, value: f64) {
        self.decimal(DoubleText::new(value).as_bytes());
    }

    /// A double that is already in digits.
    pub fn decimal(&mut self, digits: &[u8]) {
        if self.is_resp3() { write_line(&mut self.bytes, b',', digits) } else { self.bulk(digits) }
    }

    #[inline]
    pub fn null(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    /// RESP2 has no such type, and gets 1 or 0.
    pub fn boolean(&mut self, value: bool) {
        if self.is_resp3() {
            write_line(&mut self.bytes, b'#', if value { b"t" } else { b"f" })
        } else {
            self.flag(value)
        }
    }

    pub fn big_number(&mut self, digits: &str) {
        if self.is_resp3() { self.one_line(b'(', digits) } else { self.bulk(digits) }
    }

    pub fn null_array(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        write_header(&mut self.bytes, b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() {
            write_header(&mut self.bytes, b'%', pairs)
        } else {
            self.array(pairs * 2)
        }
    }

    pub fn set(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'~' } else { b'*' };
        write_header(&mut self.bytes, kind, len);
    }

    #[inline]
    pub fn push(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'>' } else { b'*' };
        write_header(&mut self.bytes, kind, len);
    }

    /// An array of bulk strings.
    pub fn bulks<T: AsRef<[u8]>>(
        &mut self,
        items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    ) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    pub fn defer(&mut self) -> Deferred {
        Deferred(self.bytes.len())
    }

    /// Puts what `header` writes before the elements, as in `finish(start, |reply| reply.array(n))`.
    pub fn finish(&mut self, start: Deferred, header: impl FnOnce(&mut Reply)) {
        let end = self.bytes.len();
        header(self);
        let header_len = self.bytes.len() - end;
        self.bytes[start.0..].rotate_right(header_len);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_and_the_buffers_that_it_has_outgrown_stay_within_its_limit() {
        for (size, limit) in
            [10, 1001, 4096].into_iter().flat_map(|size| (20..200).map(move |it| (size, it * 1000)))
        {
            let mut reply = Reply { limit: ReplyLimit::Bytes(limit), ..Reply::default() };
            let (text, mut outgrown_bytes) = (vec![b'x'; size], 0);
            while reply.limit != ReplyLimit::Passed {
                let (len, capacity) = (reply.bytes.len(), reply.bytes.capacity());
                reply.bulk(&text);
                outgrown_bytes += if reply.bytes.capacity() == capacity { 0 } else { len };
            }
            assert!(outgrown_bytes + reply.bytes.len() <= limit, "{size}, {limit}");
            assert!(3 * (reply.bytes.len() + size) >= limit, "{size}, {limit}");
        }
    }

    fn written(protocol: Protocol) -> String {
        let mut reply = Reply::new(protocol);
        let start = reply.defer();
        reply.double(1.5);
        reply.null();
        reply.finish(start, |reply| reply.map(1));
        reply.verbatim("hi");
        reply.count(100);
        String::from_utf8(reply.bytes).unwrap()
    }

    #[test]
    fn each_protocol_gets_its_own_types() {
        assert_eq!(written(Protocol::Resp2), "*2\r\n$3\r\n1.5\r\n$-1\r\n$2\r\nhi\r\n:100\r\n");
        assert_eq!(written(Protocol::Resp3), "%1\r\n,1.5\r\n_\r\n=6\r\ntxt:hi\r\n:100\r\n");
    }

    #[test]
    fn a_header_has_the_digits_of_any_length() {
        let powers = (0..=usize::MAX.ilog10()).map(|exponent| 10usize.pow(exponent));
        for len in powers.flat_map(|power| [power - 1, power]).chain([1_234_567, usize::MAX]) {
            let mut bytes = b"before".to_vec();
            write_header(&mut bytes, b'*', len);
            assert_eq!(bytes, format!("before*{len}\r\n").as_bytes());
        }
    }

    #[test]
    fn an_error_stays_on_one_line() {
        let mut reply = Reply::default();
        reply.error("ERR a\r\n+OK");
        assert_eq!(reply.bytes, b"-ERR a  +OK\r\n");
    }
}
