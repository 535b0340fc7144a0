//! The packed forms that are older than listpacks: ziplists, zipmaps and intsets.

use std::borrow::Cow;

use super::listpack::{END, Element, UNCOUNTED, digits, take, take_integer};
use super::{Parsed, Problem};

/// A length byte that is followed by the real length, in four bytes.
const WIDE: u8 = 254;

pub fn ziplist(bytes: &[u8]) -> Parsed<Vec<Element<'_>>> {
    ziplist_elements(bytes).ok_or(Problem::Malformed("Ziplist"))
}

pub fn zipmap(bytes: &[u8]) -> Parsed<Vec<Element<'_>>> {
    zipmap_elements(bytes)
        .filter(|elements| !elements.is_empty())
        .ok_or(Problem::Malformed("Zipmap"))
}

pub fn intset(bytes: &[u8]) -> Parsed<Vec<Element<'_>>> {
    intset_elements(bytes).ok_or(Problem::Malformed("Intset"))
}

fn take_len(rest: &mut &[u8]) -> Option<usize> {
    match take(rest)? {
        [END] => None,
        [WIDE] => Some(u32::from_le_bytes(take(rest)?) as usize),
        [len] => Some(len.into()),
    }
}

fn ziplist_elements(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = bytes;
    let size = u32::from_le_bytes(take(&mut rest)?) as usize;
    let last_offset = u32::from_le_bytes(take(&mut rest)?) as usize;
    let count = u16::from_le_bytes(take(&mut rest)?);
    let (mut elements, mut previous_bytes) = (Vec::new(), 0);
    while rest != [END] {
        let before = rest.len();
        if take_len(&mut rest)? != previous_bytes {
            return None;
        }
        elements.push(ziplist_element(&mut rest)?);
        previous_bytes = before - rest.len();
    }
    let is_counted_right = count == UNCOUNTED || usize::from(count) == elements.len();
    (size == bytes.len() && last_offset + previous_bytes + 1 == size && is_counted_right)
        .then_some(elements)
}

fn ziplist_element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [first] = take(rest)?;
    let len = match first {
        ..0x40 => first.into(),
        0x40..0x80 => u16::from_be_bytes([first & 0x3f, take::<1>(rest)?[0]]).into(),
        0x80..0xc0 => u32::from_be_bytes(take(rest)?) as usize,
        0xc0 => return take_integer(rest, 2),
        0xd0 => return take_integer(rest, 4),
        0xe0 => return take_integer(rest, 8),
        0xf0 => return take_integer(rest, 3),
        0xf1..=0xfd => return Some(digits((first - 0xf1).into())),
        0xfe => return take_integer(rest, 1),
        _ => return None,
    };
    rest.split_off(..len).map(Cow::Borrowed)
}

fn zipmap_elements(mut rest: &[u8]) -> Option<Vec<Element<'_>>> {
    let [count] = take(&mut rest)?;
    let mut elements = Vec::new();
    while rest != [END] {
        let field_len = take_len(&mut rest)?;
        elements.push(rest.split_off(..field_len)?.into());
        let (value_len, [padding]) = (take_len(&mut rest)?, take(&mut rest)?);
        elements.push(rest.split_off(..value_len)?.into());
        rest.split_off(..usize::from(padding))?;
    }
    (count >= WIDE || usize::from(count) * 2 == elements.len()).then_some(elements)
}

fn intset_elements(mut rest: &[u8]) -> Option<Vec<Element<'_>>> {
    let width = u32::from_le_bytes(take(&mut rest)?) as usize;
    let count = u32::from_le_bytes(take(&mut rest)?) as usize;
    if !matches!(width, 2 | 4 | 8) || rest.len() != width * count {
        return None;
    }
    (0..count).map(|_| take_integer(&mut rest, width)).collect()
}
