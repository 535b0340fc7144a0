//! Listpacks: Redis 7's packed run of strings and integers.

use std::borrow::Cow;

use redoubt_store::collections::canonical_integer;

use super::{Parsed, Problem};

/// An element as clients see it: an integer is its digits.
pub type Element<'a> = Cow<'a, [u8]>;

pub const END: u8 = 0xff;
/// The count in the header of a listpack or ziplist that has too many elements to say.
pub const UNCOUNTED: u16 = u16::MAX;
const HEADER_BYTES: usize = 6;

pub fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}

/// Takes a little-endian signed integer of 1 to 8 bytes.
pub fn take_integer(input: &mut &[u8], width: usize) -> Option<Element<'static>> {
    let mut bytes = [0; 8];
    bytes[8 - width..].copy_from_slice(input.split_off(..width)?);
    Some(digits(i64::from_le_bytes(bytes) >> (64 - 8 * width)))
}

pub fn digits(integer: i64) -> Element<'static> {
    Cow::Owned(itoa::Buffer::new().format(integer).into())
}

pub fn parse(bytes: &[u8]) -> Parsed<Vec<Element<'_>>> {
    elements(bytes).ok_or(Problem::Malformed("Listpack"))
}

fn elements(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = bytes;
    let (size, count) =
        (u32::from_le_bytes(take(&mut rest)?), u16::from_le_bytes(take(&mut rest)?));
    let mut elements = Vec::new();
    while rest != [END] {
        let before = rest.len();
        elements.push(element(&mut rest)?);
        let element_bytes = before - rest.len();
        // The element's size follows, seven bits to a byte. Some writers pad it with a zero.
        let width = element_bytes.ilog2() as usize / 7 + 1 + usize::from(rest.first() == Some(&0));
        let groups = rest.split_off(..width)?.iter().map(|byte| usize::from(byte & 0x7f));
        if groups.fold(0, |size, group| size << 7 | group) != element_bytes {
            return None;
        }
    }
    let is_counted_right = count == UNCOUNTED || usize::from(count) == elements.len();
    (size as usize == bytes.len() && is_counted_right).then_some(elements)
}

fn element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [first] = take(rest)?;
    let len = match first {
        ..0x80 => return Some(digits(first.into())),
        0x80..0xc0 => usize::from(first & 0x3f),
        0xc0..0xe0 => {
            let thirteen_bits = i16::from_be_bytes([first, take::<1>(rest)?[0]]) << 3 >> 3;
            return Some(digits(thirteen_bits.into()));
        }
        0xe0..0xf0 => u16::from_be_bytes([first & 0x0f, take::<1>(rest)?[0]]).into(),
        0xf0 => u32::from_le_bytes(take(rest)?) as usize,
        0xf1..=0xf3 => return take_integer(rest, usize::from(first - 0xf1) + 2),
        0xf4 => return take_integer(rest, 8),
        _ => return None,
    };
    rest.split_off(..len).map(Cow::Borrowed)
}

pub struct Builder {
    bytes: Vec<u8>,
    count: usize,
}

impl Builder {
    pub fn new() -> Self {
        Builder { bytes: vec![0; HEADER_BYTES], count: 0 }
    }

    pub fn integer(&mut self, integer: i64) {
        let little = integer.to_le_bytes();
        match integer {
            0..0x80 => self.element(&little[..1], &[]),
            -0x1000..0x1000 => self.element(&[0xc0 | little[1] & 0x1f, little[0]], &[]),
            -0x8000..0x8000 => self.element(&[0xf1], &little[..2]),
            -0x80_0000..0x80_0000 => self.element(&[0xf2], &little[..3]),
            -0x8000_0000..0x8000_0000 => self.element(&[0xf3], &little[..4]),
            _ => self.element(&[0xf4], &little),
        }
    }

    pub fn string(&mut self, string: &[u8]) {
        if let Some(integer) = canonical_integer(string) {
            return self.integer(integer);
        }
        let [a, b, c, d] = (string.len() as u32).to_le_bytes();
        match string.len() {
            ..0x40 => self.element(&[0x80 | a], string),
            0x40..0x1000 => self.element(&[0xe0 | b, a], string),
            _ => self.element(&[0xf0, a, b, c, d], string),
        }
    }

    fn element(&mut self, head: &[u8], body: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(body);
        let size = head.len() + body.len();
        // Redis takes one more byte for the largest size of each width above the first.
        let width = if size < 0x80 { 1 } else { (size + 1).ilog2() / 7 + 1 };
        for group in (0..width).rev() {
            let continues = if group + 1 == width { 0 } else { 0x80 };
            self.bytes.push((size >> (7 * group)) as u8 & 0x7f | continues);
        }
        self.count += 1;
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let size = self.bytes.len() as u32;
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        let count = u16::try_from(self.count).unwrap_or(UNCOUNTED);
        self.bytes[4..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
        self.bytes
    }
}
