//! Strings as arrays of bits, in which bit 0 is the highest bit of the first byte.

pub mod bitfield;
pub mod bitmap;

use redoubt_resp::number::parse_integer;

use crate::command::prelude::*;

/// A bit's offset in units of `scale` bits, within the longest string allowed.
fn offset(cx: &Context, text: &[u8], scale: u64) -> Result<u64> {
    let offset =
        parse_integer(text).and_then(|count| u64::try_from(count).ok()?.checked_mul(scale));
    let fits = |offset: &u64| {
        offset / 8 < cx.config.proto_max_bulk_len as u64 || cx.client.must_be_obeyed()
    };
    offset.filter(fits).ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

/// Bits past the end are zero.
fn bit(bytes: &[u8], offset: u64) -> bool {
    bytes.get((offset / 8) as usize).is_some_and(|byte| byte & 0x80 >> (offset % 8) != 0)
}

fn set_bit(bytes: &mut [u8], offset: u64, on: bool) {
    let (byte, mask) = (&mut bytes[(offset / 8) as usize], 0x80 >> (offset % 8));
    *byte = if on { *byte | mask } else { *byte & !mask };
}
