//! A HyperLogLog in Redis's byte format.
//!
//! A 16-byte header (`HYLL`, the encoding, and a cached count) is followed by 16,384 registers:
//! either six bits each, or as runs of equal values while few are set.

use std::iter;

use crate::{Error, Result};

pub const REGISTERS: usize = 1 << INDEX_BITS;
const INDEX_BITS: u32 = 14;
const RANK_BITS: usize = 64 - INDEX_BITS as usize;
const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const COUNT_AT: usize = 8;
/// In the cached count's last byte.
const STALE: u8 = 0x80;
const MAX_SPARSE_RANK: u8 = 32;

const NOT_A_SKETCH: Error = Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value.");
const CORRUPT: Error = Error::fixed("INVALIDOBJ Corrupted HLL object detected");

/// A register's index and its value.
pub type Observation = (usize, u8);

/// MurmurHash64A with Redis's seed, which the format fixes.
fn murmur(bytes: &[u8]) -> u64 {
    const M: u64 = 0xc6a4_a793_5bd1_e995;
    let fold = |value: u64| value ^ value >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = 0xadc8_3b19 ^ (bytes.len() as u64).wrapping_mul(M);
    for word in words {
        hash = (hash ^ fold(u64::from_le_bytes(*word).wrapping_mul(M)).wrapping_mul(M))
            .wrapping_mul(M);
    }
    if !tail.is_empty() {
        hash = (hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)))
            .wrapping_mul(M);
    }
    fold(fold(hash).wrapping_mul(M))
}

pub fn observe(element: &[u8]) -> Observation {
    let hash = murmur(element);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1)
}

#[derive(Clone, Copy)]
pub struct Sketch<'a>(&'a [u8]);

impl<'a> Sketch<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        let is_valid = bytes.len() >= HEADER_BYTES
            && bytes.starts_with(b"HYLL")
            && (bytes[ENCODING_AT] == SPARSE
                || bytes[ENCODING_AT] == DENSE && bytes.len() == DENSE_BYTES);
        if is_valid { Ok(Sketch(bytes)) } else { Err(NOT_A_SKETCH) }
    }

    pub fn is_dense(self) -> bool {
        self.0[ENCODING_AT] == DENSE
    }

    pub fn cached_count(self) -> Option<u64> {
        let bytes = self.0[COUNT_AT..].first_chunk::<8>()?;
        (bytes[7] & STALE == 0).then_some(u64::from_le_bytes(*bytes))
    }

    /// Only for a dense sketch.
    pub fn register(self, index: usize) -> u8 {
        (u32::from_le_bytes(dense_group(self.0, index)) >> (index % 4 * 6)) as u8 & 63
    }

    /// Visits the registers that are not zero, in order.
    pub fn for_each(self, mut visit: impl FnMut(Observation)) -> Result<()> {
        if self.is_dense() {
            (0..REGISTERS)
                .map(|index| (index, self.register(index)))
                .filter(|(_, rank)| *rank > 0)
                .for_each(visit);
            return Ok(());
        }
        let (mut rest, mut index) = (&self.0[HEADER_BYTES..], 0);
        while let Some(&code) = rest.split_off_first() {
            let (rank, run) = match code {
                ..0x40 => (0, usize::from(code)),
                0x40..0x80 => (
                    0,
                    usize::from(code & 0x3f) << 8
                        | usize::from(*rest.split_off_first().ok_or(CORRUPT)?),
                ),
                _ => ((code >> 2 & 0x1f) + 1, usize::from(code & 3)),
            };
            if index + run >= REGISTERS {
                return Err(CORRUPT);
            }
            if rank > 0 {
                (index..=index + run).for_each(|index| visit((index, rank)));
            }
            index += run + 1;
        }
        if index == REGISTERS { Ok(()) } else { Err(CORRUPT) }
    }
}

/// The three bytes that hold a register and three others.
fn dense_group(bytes: &[u8], index: usize) -> [u8; 4] {
    let at = HEADER_BYTES + index / 4 * 3;
    [bytes[at], bytes[at + 1], bytes[at + 2], 0]
}

/// Raises a register of a dense sketch, if it is lower.
pub fn raise(dense: &mut [u8], (index, rank): Observation) {
    let (group, shift) = (u32::from_le_bytes(dense_group(dense, index)), index % 4 * 6);
    if group >> shift & 63 < rank.into() {
        let group = group & !(63 << shift) | u32::from(rank) << shift;
        dense[HEADER_BYTES + index / 4 * 3..][..3].copy_from_slice(&group.to_le_bytes()[..3]);
        dense[HEADER_BYTES - 1] |= STALE;
    }
}

pub fn cache_count(sketch: &mut [u8], count: u64) {
    sketch[COUNT_AT..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
}

/// A sketch of registers that are in order and not zero: sparse if that fits, or else dense. It
/// takes over the header of the one that it replaces.
pub fn encode(old: Option<Sketch>, registers: &[Observation], max_sparse_bytes: usize) -> Vec<u8> {
    let mut bytes =
        old.map_or(&b"HYLL\0\0\0\0\0\0\0\0\0\0\0\0"[..], |old| &old.0[..HEADER_BYTES]).to_vec();
    bytes[HEADER_BYTES - 1] |= STALE;
    if registers.len() <= max_sparse_bytes.saturating_mul(4)
        && registers.iter().all(|(_, rank)| *rank <= MAX_SPARSE_RANK)
    {
        bytes[ENCODING_AT] = SPARSE;
        append_runs(&mut bytes, registers);
        if bytes.len() <= max_sparse_bytes {
            return bytes;
        }
    }
    bytes.truncate(HEADER_BYTES);
    bytes.resize(DENSE_BYTES, 0);
    bytes[ENCODING_AT] = DENSE;
    registers.iter().for_each(|&register| raise(&mut bytes, register));
    bytes
}

fn append_runs(bytes: &mut Vec<u8>, registers: &[Observation]) {
    let zeros = |bytes: &mut Vec<u8>, run: usize| match run {
        0 => {}
        1..=64 => bytes.push(run as u8 - 1),
        _ => bytes.extend((0x4000 | (run as u16 - 1)).to_be_bytes()),
    };
    let mut next = 0;
    for run in registers.chunk_by(|a, b| (a.0 + 1, a.1) == *b).flat_map(|run| run.chunks(4)) {
        let (index, rank) = run[0];
        zeros(bytes, index - next);
        bytes.push(0x80 | (rank - 1) << 2 | (run.len() as u8 - 1));
        next = index + run.len();
    }
    zeros(bytes, REGISTERS - next);
}

/// Otmar Ertl's improved estimator (arXiv:1702.01284), from the values of the registers in use.
pub fn estimate(ranks: impl Iterator<Item = u8>) -> u64 {
    let mut histogram = [0u32; 64];
    ranks.for_each(|rank| histogram[usize::from(rank)] += 1);
    let m = REGISTERS as f64;
    let unused = m - f64::from(histogram[1..].iter().sum::<u32>());
    let start = m * tau(1.0 - f64::from(histogram[RANK_BITS + 1]) / m);
    let sum = histogram[1..=RANK_BITS]
        .iter()
        .rev()
        .fold(start, |sum, &count| (sum + f64::from(count)) / 2.0);
    let alpha = 0.5 / std::f64::consts::LN_2;
    ((alpha * m * m / (sum + m * sigma(unused / m))).round() as u64).min(i64::MAX as u64)
}

/// Both series have long stopped changing a double by this many terms.
const TERMS: usize = 64;

fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let terms =
        iter::successors(Some((x * x, 1.0)), |(power, weight)| Some((power * power, weight * 2.0)));
    terms.take(TERMS).fold(x, |sum, (power, weight)| sum + power * weight)
}

fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let terms =
        iter::successors(Some((x.sqrt(), 0.5)), |(root, weight)| Some((root.sqrt(), weight / 2.0)));
    terms.take(TERMS).fold(1.0 - x, |sum, (root, weight)| sum - (1.0 - root).powi(2) * weight) / 3.0
}
