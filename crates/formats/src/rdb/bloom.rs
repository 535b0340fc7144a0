//! Bloom filters in RDB: a header, and then each block of bits.
//!
//! They are saved as a module's type with a name of our own. So other servers refuse them by name,
//! and tools that skip modules' values can still read the rest of a file.

use std::io::{self, BufRead, Write};

use redoubt_store::collections::{Bloom, LayerShape};

use super::input::Input;
use super::output::Output;
use super::{Parsed, Problem};

/// `RedoubtBF` in nine letters of six bits, and then version 0.
pub(super) const MODULE_ID: u64 = 0x45e7_68b9_bb41_1400;
/// What comes next in a module's value.
const END: u64 = 0;
const STRING: u64 = 5;

/// The expansion and each layer's shape, as little-endian words. BF.SCANDUMP gives this too.
pub fn header(bloom: &Bloom) -> Vec<u8> {
    let words = |s: LayerShape| [s.capacity, s.items, s.error_rate.to_bits(), s.probes, s.bytes];
    let shapes = bloom.shapes().flat_map(words);
    [MODULE_ID, bloom.expansion()].into_iter().chain(shapes).flat_map(u64::to_le_bytes).collect()
}

/// A filter with no bit set yet.
pub fn from_header(header: &[u8]) -> Option<Bloom> {
    let (words, []) = header.as_chunks() else { return None };
    let words: Vec<u64> = words.iter().copied().map(u64::from_le_bytes).collect();
    let [MODULE_ID, expansion, ref shapes @ ..] = words[..] else { return None };
    let (shapes, []) = shapes.as_chunks() else { return None };
    let shapes = shapes.iter().map(|&[capacity, items, rate, probes, bytes]| LayerShape {
        capacity,
        items,
        error_rate: f64::from_bits(rate),
        probes,
        bytes,
    });
    Bloom::with_shapes(expansion, &Vec::from_iter(shapes))
}

pub(super) fn write(out: &mut Output<impl Write>, bloom: &Bloom) -> io::Result<()> {
    out.number(MODULE_ID)?;
    for string in [&header(bloom)[..]].into_iter().chain(bloom.blocks()) {
        out.number(STRING)?;
        out.string(string)?;
    }
    out.number(END)
}

/// Reads what follows the module's id.
pub(super) fn read(input: &mut Input<impl BufRead>) -> Parsed<Bloom> {
    const MALFORMED: Problem = Problem::Damaged("a malformed Bloom filter");
    let mut string = || if input.number()? == STRING { input.string() } else { Err(MALFORMED) };
    let mut bloom = from_header(&string()?).ok_or(MALFORMED)?;
    for index in 0..bloom.blocks().count() {
        bloom.set_block(index, string()?).then_some(()).ok_or(MALFORMED)?;
    }
    if input.number()? == END { Ok(bloom) } else { Err(MALFORMED) }
}
