//! Reads a log of commands, and tells a torn end from damage.

use std::io::{self, BufRead, Read, Seek, SeekFrom};

use redoubt_resp::{Limits, Parsed, Parser, Request, Span};

const READ_BYTES: usize = 128 * 1024;
const MAX_NOTE_BYTES: usize = 4096;

pub enum Record<'a> {
    Command(Request<'a>),
    /// A line that starts with `#`, without that and its end.
    Note(&'a [u8]),
    End(Ending),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Whole,
    /// It stops inside a command or a transaction, which starts at [`LogReader::whole_len`].
    Torn,
}

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{problem} at offset {offset}")]
    Damaged { offset: u64, problem: String },
}

/// A file's length without the zeros that a power loss can leave at its end. No command ends in one.
pub fn logged_len(file: &mut (impl Read + Seek)) -> io::Result<u64> {
    let mut end = file.seek(SeekFrom::End(0))?;
    let mut block = vec![0; READ_BYTES];
    while end > 0 {
        let block = &mut block[..end.min(READ_BYTES as u64) as usize];
        end = file.seek(SeekFrom::Start(end - block.len() as u64))?;
        file.read_exact(block)?;
        if let Some(last) = block.iter().rposition(|byte| *byte != 0) {
            return Ok(end + last as u64 + 1);
        }
    }
    Ok(0)
}

/// How many times the start of a command is seen in bytes that cannot be read in order.
pub fn count_command_starts(mut source: impl BufRead) -> io::Result<u64> {
    /// `0` stands for one or more digits, and `a` for a letter.
    const START: &[u8] = b"*0\r\n$0\r\na";
    let (mut count, mut matched) = (0, 0);
    loop {
        let bytes = source.fill_buf()?;
        if bytes.is_empty() {
            return Ok(count);
        }
        for byte in bytes {
            let class = match byte {
                b'0'..=b'9' => b'0',
                b'a'..=b'z' | b'A'..=b'Z' => b'a',
                other => *other,
            };
            if class == START[matched] {
                matched = (matched + 1) % START.len();
                count += u64::from(matched == 0);
            } else if matched == 0 || (class, START[matched - 1]) != (b'0', b'0') {
                matched = usize::from(class == START[0]);
            }
        }
        let len = bytes.len();
        source.consume(len);
    }
}

pub struct LogReader<R> {
    source: R,
    buffer: Vec<u8>,
    /// Where the next record starts in the buffer.
    start: usize,
    /// The file offset of the buffer's first byte.
    buffer_offset: u64,
    parser: Parser,
    spans: Vec<Span>,
    transaction_start: Option<u64>,
}

impl<R: Read> LogReader<R> {
    /// `offset` is where in its file `source` begins.
    pub fn new(source: R, offset: u64) -> LogReader<R> {
        let (buffer, parser, spans) = Default::default();
        LogReader {
            source,
            buffer,
            start: 0,
            buffer_offset: offset,
            parser,
            spans,
            transaction_start: None,
        }
    }

    /// Where the next record starts.
    pub fn offset(&self) -> u64 {
        self.buffer_offset + self.start as u64
    }

    /// How much of the file is whole commands and whole transactions, so far.
    pub fn whole_len(&self) -> u64 {
        self.transaction_start.unwrap_or(self.offset())
    }

    pub fn read(&mut self) -> Result<Record<'_>, LogError> {
        loop {
            let start = self.start;
            self.spans.clear();
            match self.buffer.get(start) {
                None => {}
                Some(b'#') => {
                    if let Some(len) = memchr::memchr(b'\n', &self.buffer[start..]) {
                        self.start += len + 1;
                        return Ok(Record::Note(
                            self.buffer[start + 1..start + len].trim_ascii_end(),
                        ));
                    } else if self.buffer.len() - start > MAX_NOTE_BYTES {
                        return Err(self.damage("a note without an end"));
                    }
                }
                Some(b'*') => {
                    match self.parser.parse(&self.buffer, start, Limits::WIDEST, &mut self.spans) {
                        Ok(Parsed::Array { end }) => return self.command(end),
                        Ok(_) => {}
                        Err(error) => return Err(self.damage(error)),
                    }
                }
                Some(other) => {
                    return Err(
                        self.damage(format_args!("expected '*', got '{}'", other.escape_ascii()))
                    );
                }
            }
            if !self.fill()? {
                return self.ending().map(Record::End);
            }
        }
    }

    fn command(&mut self, end: usize) -> Result<Record<'_>, LogError> {
        let request = Request::new(&self.buffer, &self.spans);
        let Some(name) = request.get(0) else { return Err(self.damage("an empty command")) };
        if name.eq_ignore_ascii_case(b"multi") {
            if self.transaction_start.is_some() {
                return Err(self.damage("Unexpected MULTI"));
            }
            self.transaction_start = Some(self.offset());
        } else if name.eq_ignore_ascii_case(b"exec") && self.transaction_start.take().is_none() {
            return Err(self.damage("Unexpected EXEC"));
        }
        self.start = end;
        Ok(Record::Command(request))
    }

    fn fill(&mut self) -> io::Result<bool> {
        self.buffer.drain(..self.start);
        self.buffer_offset += std::mem::take(&mut self.start) as u64;
        self.buffer.reserve(READ_BYTES);
        Ok(self.source.by_ref().take(READ_BYTES as u64).read_to_end(&mut self.buffer)? > 0)
    }

    fn ending(&self) -> Result<Ending, LogError> {
        let tail = &self.buffer[self.start..];
        if ends_with_whole_command(tail) {
            return Err(self.damage("a length that reaches past later commands"));
        }
        Ok(if tail.is_empty() && self.transaction_start.is_none() {
            Ending::Whole
        } else {
            Ending::Torn
        })
    }

    fn damage(&self, problem: impl ToString) -> LogError {
        LogError::Damaged { offset: self.offset(), problem: problem.to_string() }
    }
}

/// A damaged length makes all that follows look like one torn command. Its end gives it away.
fn ends_with_whole_command(tail: &[u8]) -> bool {
    const CANDIDATES: usize = 64;
    memchr::memmem::rfind_iter(tail, b"\r\n*").take(CANDIDATES).any(|at| {
        let mut spans = Vec::new();
        let parsed = Parser::default().parse(tail, at + 2, Limits::WIDEST, &mut spans);
        parsed == Ok(Parsed::Array { end: tail.len() }) && !spans.is_empty()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const SET: &str = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n";

    /// The ending and the whole length, or the offset of damage.
    fn read(file: &[u8]) -> Result<(Ending, usize), u64> {
        let len = logged_len(&mut io::Cursor::new(file)).unwrap();
        let mut reader = LogReader::new(&file[..len as usize], 0);
        loop {
            match reader.read() {
                Ok(Record::End(ending)) => return Ok((ending, reader.whole_len() as usize)),
                Ok(_) => {}
                Err(LogError::Damaged { offset, .. }) => return Err(offset),
                Err(error) => panic!("{error}"),
            }
        }
    }

    #[test]
    fn a_cut_anywhere_keeps_the_whole_transactions_before_it() {
        let file = format!("{SET}*1\r\n$5\r\nMULTI\r\n{SET}*1\r\n$4\r\nEXEC\r\n");
        for cut in SET.len() + 1..file.len() {
            for zeros in [0, 300_000] {
                let torn = [&file.as_bytes()[..cut], &vec![0; zeros]].concat();
                assert_eq!(read(&torn), Ok((Ending::Torn, SET.len())), "cut at {cut}");
            }
        }
        assert_eq!(
            read(format!("#TS:1\r\n{file}").as_bytes()),
            Ok((Ending::Whole, file.len() + 7))
        );
    }

    #[test]
    fn commands_are_found_among_garbage() {
        let count =
            |text: &str| count_command_starts(io::BufReader::with_capacity(3, text.as_bytes()));
        assert_eq!(count(&format!("**{SET}junk*12\r\n$10\r\nPFSELFTEST")).unwrap(), 2);
        assert_eq!(count("*\r\n$3\r\nSET *3\r\n$\r\nSET *3\r\n$3\r\n\0").unwrap(), 0);
    }

    #[test]
    fn damage_before_the_end_is_never_taken_for_a_torn_end() {
        for damaged in
            [SET.replace("$3", "$3000"), SET.replace("$1", "\0\0"), "junk".into(), "*0\r\n".into()]
        {
            assert_eq!(
                read(format!("{SET}{damaged}{SET}").as_bytes()),
                Err(SET.len() as u64),
                "{damaged:?}"
            );
        }
    }
}
