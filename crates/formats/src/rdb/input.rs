//! Lengths and strings on their way in. Memory grows only as bytes really arrive.

use std::io::{BufRead, ErrorKind};

use super::{Parsed, Problem, new_checksum, prefix};

/// Three bytes of LZF stand for at most 264.
const MAX_LZF_RATIO: u64 = 88;

pub struct Input<R> {
    source: R,
    /// Bytes at the start of the source's buffer that are read but not yet consumed, so that the
    /// checksum can take them in one piece.
    used: usize,
    consumed: u64,
    checksum: crc_fast::Digest,
}

impl<R: BufRead> Input<R> {
    pub fn new(source: R) -> Self {
        Input { source, used: 0, consumed: 0, checksum: new_checksum() }
    }

    pub fn offset(&self) -> u64 {
        self.consumed + self.used as u64
    }

    /// Consumes what has been read, and returns the checksum of all of it.
    pub fn settle(&mut self) -> Parsed<u64> {
        if self.used > 0 {
            self.checksum.update(&self.source.fill_buf()?[..self.used]);
            self.source.consume(self.used);
            self.consumed += std::mem::take(&mut self.used) as u64;
        }
        Ok(self.checksum.finalize())
    }

    pub fn into_source(mut self) -> R {
        self.source.consume(self.used);
        self.source
    }

    /// Passes the next `len` bytes to `take`, in one piece or several.
    #[inline]
    fn pieces(&mut self, mut len: u64, mut take: impl FnMut(&[u8])) -> Parsed<()> {
        while len > 0 {
            let buffered = match self.source.fill_buf() {
                Ok([]) => return Err(Problem::Truncated),
                Ok(buffer) => &buffer[self.used..],
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error.into()),
            };
            let piece = &buffered[..len.min(buffered.len() as u64) as usize];
            take(piece);
            self.used += piece.len();
            len -= piece.len() as u64;
            if len > 0 {
                self.settle()?;
            }
        }
        Ok(())
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Parsed<[u8; N]> {
        let (mut array, mut filled) = ([0; N], 0);
        self.pieces(N as u64, |piece| {
            array[filled..filled + piece.len()].copy_from_slice(piece);
            filled += piece.len();
        })?;
        Ok(array)
    }

    #[inline]
    pub fn byte(&mut self) -> Parsed<u8> {
        self.array().map(|[byte]| byte)
    }

    /// Unix milliseconds, or nothing for a negative time.
    pub fn time_ms(&mut self) -> Parsed<Option<u64>> {
        Ok(i64::from_le_bytes(self.array()?).try_into().ok())
    }

    pub fn number(&mut self) -> Parsed<u64> {
        let first = self.byte()?;
        self.number_after(first)
    }

    #[inline]
    fn number_after(&mut self, first: u8) -> Parsed<u64> {
        Ok(match first {
            ..prefix::LEN_14_BITS => first.into(),
            prefix::LEN_14_BITS..prefix::LEN_32_BITS => {
                u16::from_be_bytes([first & 0x3f, self.byte()?]).into()
            }
            prefix::LEN_32_BITS => u32::from_be_bytes(self.array()?).into(),
            prefix::LEN_64_BITS => u64::from_be_bytes(self.array()?),
            _ => return Err(Problem::Damaged("an unknown form of length")),
        })
    }

    pub fn bytes(&mut self, len: u64) -> Parsed<Vec<u8>> {
        let mut bytes = Vec::new();
        self.pieces(len, |piece| bytes.extend_from_slice(piece))?;
        Ok(bytes)
    }

    pub fn string(&mut self) -> Parsed<Vec<u8>> {
        let integer: i32 = match self.byte()? {
            prefix::INT_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INT_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INT_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => return self.compressed_string(),
            first => return self.number_after(first).and_then(|len| self.bytes(len)),
        };
        Ok(itoa::Buffer::new().format(integer).into())
    }

    fn compressed_string(&mut self) -> Parsed<Vec<u8>> {
        let (packed_len, len) = (self.number()?, self.number()?);
        let packed = self.bytes(packed_len)?;
        let is_possible = len <= (packed_len * MAX_LZF_RATIO).min(i32::MAX as u64);
        is_possible
            .then(|| lzf::decompress(&packed, len as usize).ok())
            .flatten()
            .filter(|string| string.len() as u64 == len)
            .ok_or(Problem::Damaged("a compressed string that does not expand to its length"))
    }
}
