//! Which of a cluster's slots a key belongs to.

pub use redoubt_resp::SLOT_COUNT;

/// The slot of `key`. Only the text inside its first `{...}` counts, if there is any.
#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    crc16(hash_tag(key).unwrap_or(key)) % SLOT_COUNT as u16
}

/// The checksum of each byte when it is followed by none, one, two or three zeros.
static CHECKSUMS: [[u16; 256]; 4] = {
    const XMODEM_POLYNOMIAL: u16 = 0x1021;
    let (mut tables, mut index) = ([[0; 256]; 4], 0);
    while index < 4 * 256 {
        let (zeros, byte) = (index / 256, index % 256);
        let (mut sum, mut bits) = ((byte as u16) << 8, 8 * (zeros + 1));
        while bits > 0 {
            sum = (sum << 1) ^ ((sum >> 15) * XMODEM_POLYNOMIAL);
            bits -= 1;
        }
        tables[zeros][byte] = sum;
        index += 1;
    }
    tables
};

/// The libraries take a short key byte by byte, and each look-up then waits for the one before. Here four overlap.
#[inline]
fn crc16(bytes: &[u8]) -> u16 {
    let look_up = |zeros: usize, byte: u8| CHECKSUMS[zeros][usize::from(byte)];
    let (first, fours) = bytes.as_rchunks();
    let start =
        first.iter().rev().enumerate().fold(0, |sum, (zeros, it)| sum ^ look_up(zeros, *it));
    fours.iter().fold(start, |sum, &[a, b, c, d]| {
        let [high, low] = sum.to_be_bytes();
        look_up(3, a ^ high) ^ look_up(2, b ^ low) ^ look_up(1, c) ^ look_up(0, d)
    })
}

fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let after_brace = &key[memchr::memchr(b'{', key)? + 1..];
    let tag = &after_brace[..memchr::memchr(b'}', after_brace)?];
    (!tag.is_empty()).then_some(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_that_redis_gives() {
        assert_eq!(slot_of(b"123456789"), 0x31C3);
        assert_eq!(slot_of(b"foo"), 12182);
        assert_eq!(slot_of(b""), 0);
    }

    #[test]
    fn checksums_are_those_of_a_library() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in (0..40).cycle().take(4000) {
            let key = Vec::from_iter((0..len).map(|_| random.u8(..)));
            assert_eq!(crc16(&key), crc16::State::<crc16::XMODEM>::calculate(&key));
        }
    }

    #[test]
    fn only_the_first_non_empty_tag_counts() {
        assert_eq!(slot_of(b"a{foo}b{bar}"), slot_of(b"foo"));
        assert_eq!(slot_of(b"a{{foo}}"), slot_of(b"{foo"));
        assert_ne!(slot_of(b"a{}{foo}"), slot_of(b"foo"));
    }
}
