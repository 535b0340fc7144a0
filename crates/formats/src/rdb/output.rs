//! Lengths and strings on their way out, through a bounded buffer and the checksum.

use std::io::{self, Write};

use redoubt_store::collections::canonical_integer;

use super::compress::Compressor;
use super::{new_checksum, prefix};

const BUFFER_BYTES: usize = 64 * 1024;
/// Shorter strings gain nothing, and longer ones would need as much memory again.
const COMPRESSED_LENS: std::ops::RangeInclusive<usize> = 21..=8 * 1024 * 1024;

pub struct Output<W> {
    pub sink: W,
    buffer: Vec<u8>,
    checksum: crc_fast::Digest,
    compresses: bool,
    compressor: Option<Compressor>,
}

impl<W: Write> Output<W> {
    pub fn new(sink: W, compresses: bool) -> Self {
        Output { sink, buffer: Vec::new(), checksum: new_checksum(), compresses, compressor: None }
    }

    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.buffer.len() + bytes.len() > BUFFER_BYTES {
            self.drain()?;
            if bytes.len() > BUFFER_BYTES {
                self.checksum.update(bytes);
                return bytes.chunks(BUFFER_BYTES).try_for_each(|piece| self.sink.write_all(piece));
            }
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    /// Hands all that is buffered to the sink.
    pub fn drain(&mut self) -> io::Result<()> {
        self.checksum.update(&self.buffer);
        self.sink.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    pub fn finish(mut self, with_checksum: bool) -> io::Result<W> {
        self.drain()?;
        let checksum = if with_checksum { self.checksum.finalize() } else { 0 };
        self.sink.write_all(&checksum.to_le_bytes())?;
        self.sink.flush()?;
        Ok(self.sink)
    }

    #[inline]
    pub fn number(&mut self, number: u64) -> io::Result<()> {
        let [.., high, low] = number.to_be_bytes();
        match number {
            ..0x40 => self.bytes(&[low]),
            0x40..0x4000 => self.bytes(&[prefix::LEN_14_BITS | high, low]),
            0x4000..=0xffff_ffff => self.prefixed(prefix::LEN_32_BITS, &number.to_be_bytes()[4..]),
            _ => self.prefixed(prefix::LEN_64_BITS, &number.to_be_bytes()),
        }
    }

    #[inline]
    pub fn len(&mut self, len: usize) -> io::Result<()> {
        self.number(len as u64)
    }

    pub fn prefixed(&mut self, first: u8, rest: &[u8]) -> io::Result<()> {
        self.bytes(&[first])?;
        self.bytes(rest)
    }

    pub fn string(&mut self, string: &[u8]) -> io::Result<()> {
        if let Some(Ok(integer)) = canonical_integer(string).map(i32::try_from) {
            let (first, width) = match integer {
                -0x80..0x80 => (prefix::INT_8, 1),
                -0x8000..0x8000 => (prefix::INT_16, 2),
                _ => (prefix::INT_32, 4),
            };
            return self.prefixed(first, &integer.to_le_bytes()[..width]);
        }
        if self.compresses && COMPRESSED_LENS.contains(&string.len()) {
            let mut compressor = self.compressor.take().unwrap_or_else(Compressor::new);
            let written = compressor.compress(string).map(|packed| {
                self.bytes(&[prefix::LZF])?;
                self.len(packed.len())?;
                self.len(string.len())?;
                self.bytes(packed)
            });
            self.compressor = Some(compressor);
            if let Some(result) = written {
                return result;
            }
        }
        self.len(string.len())?;
        self.bytes(string)
    }
}
