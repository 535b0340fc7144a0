//! Numbers as Redis reads and writes them.

use std::io::Write;

/// Reads an integer in its one canonical form: no plus sign, spaces, leading zeros or `-0`.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if digits.len() > 19 || !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    let (eights, ones) = digits.as_chunks();
    let mut magnitude = 0u64;
    for eight in eights {
        magnitude = magnitude * 100_000_000 + eight_digits(*eight)?;
    }
    for digit in ones {
        let digit = digit.checked_sub(b'0').filter(|digit| *digit <= 9)?;
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

/// Joins neighbours in one word: digits into pairs, pairs into fours, and those into the number.
#[inline]
fn eight_digits(text: [u8; 8]) -> Option<u64> {
    let each = |byte| u64::from_le_bytes([byte; 8]);
    let digits = u64::from_le_bytes(text) ^ each(b'0');
    let is_valid = (digits | digits.wrapping_add(each(6))) & each(0xf0) == 0;
    is_valid.then(|| {
        let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
        let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
        (fours & 0xffff) * 10_000 + (fours >> 32)
    })
}

/// Reads a decimal number or an infinity. NaN, and a number beyond a double's range, are refused.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let value: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    let overflowed = || value.is_infinite() && text.iter().any(u8::is_ascii_digit);
    let mut mantissa = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let underflowed = value == 0.0 && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!value.is_nan() && !overflowed() && !underflowed).then_some(value)
}

/// The shortest text that reads back as the same double, laid out as in Redis's replies.
pub struct DoubleText {
    bytes: [u8; 40],
    len: usize,
}

impl DoubleText {
    pub fn new(value: f64) -> DoubleText {
        let mut bytes = [0; 40];
        let mut rest = &mut bytes[..];
        write_double(&mut rest, value).expect("a double's text is under 40 bytes");
        let len = 40 - rest.len();
        DoubleText { bytes, len }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

fn write_double(out: &mut impl Write, value: f64) -> std::io::Result<()> {
    const LARGEST_WHOLE: f64 = (i64::MAX / 2) as f64;
    if value.is_nan() {
        return out.write_all(b"nan");
    }
    if value.is_infinite() || value == 0.0 {
        return write!(out, "{value}");
    }
    if value.fract() == 0.0 && value.abs() <= LARGEST_WHOLE {
        return out.write_all(itoa::Buffer::new().format(value as i64).as_bytes());
    }
    if (1e-3..1e4).contains(&value.abs()) {
        return write!(out, "{value}");
    }
    let scientific = format!("{value:e}");
    let (mantissa, exponent) = scientific.split_once('e').expect("the format has an exponent");
    let exponent: i32 = exponent.parse().expect("the exponent is an integer");
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let trailing_zeros = exponent + 1 - digits;
    if (-6..=7).contains(&trailing_zeros) {
        write!(out, "{value}")
    } else {
        write!(out, "{mantissa}e{exponent:+}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_canonical_integers_are_read() {
        for value in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(parse_integer(value.to_string().as_bytes()), Some(value));
        }
        for text in [
            "",
            "-",
            "+1",
            "01",
            "-0",
            " 1",
            "1 ",
            "1.0",
            "9223372036854775808",
            "-9223372036854775809",
        ] {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn an_integer_with_any_one_byte_changed_reads_as_the_standard_library_reads_it() {
        for len in 1..=19 {
            for (place, byte) in (0..len).flat_map(|place| (0..=255).map(move |it| (place, it))) {
                let mut text = b"9081726354019283746"[..len].to_vec();
                text[place] = byte;
                let read = str::from_utf8(&text).ok().and_then(|text| text.parse::<i64>().ok());
                let canonical = read.filter(|value| value.to_string().as_bytes() == text);
                assert_eq!(parse_integer(&text), canonical, "{}", text.escape_ascii());
            }
        }
    }

    #[test]
    fn doubles_out_of_range_are_refused() {
        assert_eq!(parse_double(b"-inf"), Some(f64::NEG_INFINITY));
        assert_eq!(parse_double(b"0e5"), Some(0.0));
        for text in ["", "nan", "1e999", "1e-999", " 1", "1x"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_are_written_as_redis_writes_them() {
        for text in [
            "0",
            "-0",
            "3",
            "1.5",
            "0.1",
            "inf",
            "-inf",
            "1e+20",
            "1.5e+300",
            "0.00001",
            "1e-7",
            "123456.789",
        ] {
            assert_eq!(DoubleText::new(text.parse().unwrap()).as_bytes(), text.as_bytes());
        }
    }
}
