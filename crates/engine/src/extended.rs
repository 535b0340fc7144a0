//! The 80-bit arithmetic of INCRBYFLOAT and its like.
//!
//! Redis adds in C's `long double` and keeps 17 decimals, which is why 0.1 + 0.2 gives 0.3 there.

use std::ops::{Add, Sub};

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Status};

use crate::{Error, FromArg, Result};

const MAX_TEXT_BYTES: usize = 5 * 1024;
const SCALE: u128 = 10u128.pow(17);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) struct Extended(X87DoubleExtended);

impl FromArg for Extended {
    fn from_arg(argument: &[u8]) -> Result<Extended> {
        if let Some(number) = plain_decimal(argument) {
            return Ok(number);
        }
        let text = str::from_utf8(argument)
            .ok()
            .filter(|text| text.len() < MAX_TEXT_BYTES)
            .ok_or(Error::NOT_FLOAT)?;
        let rough: f64 = text.parse().map_err(|_| Error::NOT_FLOAT)?;
        if !text.bytes().any(|byte| byte.is_ascii_digit()) {
            let infinity = if rough < 0.0 {
                -X87DoubleExtended::INFINITY
            } else {
                X87DoubleExtended::INFINITY
            };
            return if rough.is_nan() { Err(Error::NOT_FLOAT) } else { Ok(Extended(infinity)) };
        }
        text.parse()
            .ok()
            .filter(|value: &X87DoubleExtended| value.is_finite())
            .map(Extended)
            .ok_or(Error::NOT_FLOAT)
    }
}

/// Reads a number such as `-12.5` with up to 18 digits, in a fraction of the library's time. Zero is left to that.
fn plain_decimal(text: &[u8]) -> Option<Extended> {
    let (sign, text) = text.strip_prefix(b"-").map_or((0, text), |rest| (1, rest));
    let point = text.iter().position(|byte| *byte == b'.').unwrap_or(text.len());
    let (whole, fraction) = (&text[..point], text.get(point + 1..).unwrap_or_default());
    if whole.len() + fraction.len() > 18 {
        return None;
    }
    let digits = whole.iter().chain(fraction).try_fold(0u64, |number, digit| {
        digit.is_ascii_digit().then(|| number * 10 + u64::from(digit - b'0'))
    })?;
    let (top_bit, divisor) = (digits.checked_ilog2()?, 10u128.pow(fraction.len() as u32));
    // The quotient has at least 67 bits, of which 64 are kept.
    let dividend = u128::from(digits) << (126 - top_bit);
    let quotient = dividend / divisor;
    let spare_bits = quotient.ilog2() - 63;
    let is_inexact = quotient * divisor != dividend;
    let dropped = quotient & ((1 << spare_bits) - 1) | u128::from(is_inexact);
    let kept = quotient >> spare_bits;
    let rounded = kept + u128::from(dropped + kept % 2 > 1 << (spare_bits - 1));
    let carry = (rounded >> 64) as u32;
    let exponent = u128::from(16383 + top_bit + spare_bits + carry - 63);
    Some(Extended(X87DoubleExtended::from_bits(sign << 79 | exponent << 64 | rounded >> carry)))
}

impl Add for Extended {
    type Output = Extended;

    fn add(self, other: Extended) -> Extended {
        Extended((self.0 + other.0).value)
    }
}

impl Sub for Extended {
    type Output = Extended;

    fn sub(self, other: Extended) -> Extended {
        Extended((self.0 - other.0).value)
    }
}

impl From<i64> for Extended {
    fn from(integer: i64) -> Extended {
        Extended(X87DoubleExtended::from_i128(integer.into()).value)
    }
}

impl Extended {
    pub const ZERO: Extended = Extended(X87DoubleExtended::ZERO);

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, as the text to store.
    pub fn plus(self, other: Extended) -> Result<String> {
        let sum = self + other;
        if sum.is_finite() {
            Ok(sum.text())
        } else {
            Err(Error::new("increment would produce NaN or Infinity"))
        }
    }

    /// The lowest and the highest that are finite.
    pub fn limits() -> [Extended; 2] {
        [-X87DoubleExtended::largest(), X87DoubleExtended::largest()].map(Extended)
    }

    /// Without its fraction, if that fits.
    pub fn truncated(self) -> Option<i64> {
        let whole = self.is_finite().then(|| self.0.to_i128(128).value)?;
        whole.try_into().ok()
    }

    /// With 17 significant digits, as C's `%.17Lg` gives it.
    pub fn short_text(self) -> String {
        const DIGITS: i32 = 17;
        let whole = self.0.to_i128(64);
        if whole.status == Status::OK && (1..SCALE).contains(&whole.value.unsigned_abs()) {
            return (whole.value as i64).to_string();
        }
        let sign = if self.0.is_negative() && !self.0.is_nan() { "-" } else { "" };
        // The library cuts digits off before it rounds, so it is asked for more.
        let scientific = format!("{:1$.30}", self.0.abs(), 0);
        let parts =
            scientific.split_once('E').and_then(|(it, power)| Some((it, power.parse().ok()?)));
        let Some((digits, power)): Option<(_, i32)> = parts.filter(|_| !self.0.is_zero()) else {
            let word = if self.0.is_nan() {
                "nan"
            } else if self.0.is_zero() {
                "0"
            } else {
                "inf"
            };
            return format!("{sign}{word}");
        };
        let (digits, power) = round_to_17(&digits.replace('.', ""), power);
        let (padded, whole_len, suffix) = match power {
            -4..0 => ("0".repeat(-power as usize) + &digits, 1, String::new()),
            0..DIGITS => (format!("{digits:0<17}"), power as usize + 1, String::new()),
            _ => (digits, 1, format!("e{power:+03}")),
        };
        let (whole, fraction) = padded.split_at(whole_len);
        let fraction = format!(".{fraction}");
        format!("{sign}{whole}{}{suffix}", fraction.trim_end_matches('0').trim_end_matches('.'))
    }

    /// With up to 17 decimals. It must be finite.
    pub fn text(self) -> String {
        let bits = self.0.to_bits();
        let mantissa = bits as u64;
        let exponent = (bits >> 64 & 0x7fff) as i32 - 16383 - 63;
        let digits = if exponent >= 0 {
            whole(mantissa, exponent)
        } else {
            fractional(mantissa, exponent.unsigned_abs())
        };
        if self.0.is_negative() && digits != "0" { format!("-{digits}") } else { digits }
    }
}

/// Takes up to 30 digits, of which the first has this power of ten. A tie goes to the even digit.
fn round_to_17(digits: &str, power: i32) -> (String, i32) {
    const DROPPED: u128 = 10u128.pow(13);
    let all: u128 = format!("{digits:0<30.30}").parse().unwrap_or(0);
    let (kept, rest) = (all / DROPPED, all % DROPPED);
    let rounded = kept + u128::from(rest + kept % 2 > DROPPED / 2);
    (rounded.to_string(), power + i32::from(rounded == SCALE))
}

/// `mantissa / 2^shift`, rounded half to even at 17 decimals, without trailing zeros.
fn fractional(mantissa: u64, shift: u32) -> String {
    if shift >= 127 {
        return "0".into();
    }
    let scaled = u128::from(mantissa) * SCALE;
    let (floor, remainder, half) = (scaled >> shift, scaled & ((1 << shift) - 1), 1 << (shift - 1));
    let rounded = floor + u128::from(remainder > half || (remainder == half && floor % 2 == 1));
    format!("{}.{:017}", rounded / SCALE, rounded % SCALE)
        .trim_end_matches('0')
        .trim_end_matches('.')
        .into()
}

/// `mantissa * 2^exponent` in full.
fn whole(mantissa: u64, mut exponent: i32) -> String {
    let mut limbs = vec![u128::from(mantissa) % SCALE, u128::from(mantissa) / SCALE];
    while exponent > 0 {
        let (shift, mut carry) = (exponent.min(32), 0);
        for limb in &mut limbs {
            let value = (*limb << shift) + carry;
            (*limb, carry) = (value % SCALE, value / SCALE);
        }
        limbs.extend((carry > 0).then_some(carry));
        exponent -= shift;
    }
    limbs
        .iter()
        .rev()
        .map(|limb| format!("{limb:017}"))
        .collect::<String>()
        .trim_start_matches('0')
        .into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_are_those_that_redis_gives() {
        for (first, second, sum) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "0.1", "10.6"),
            ("5.0e3", "2.0e2", "5200"),
            ("1", "-1", "0"),
            ("-1e-30", "0", "0"),
            ("1e20", "0", "100000000000000000000"),
            ("1e30", "0", "1000000000000000000024696061952"),
        ] {
            let parse = |text: &str| Extended::from_arg(text.as_bytes()).unwrap();
            assert_eq!(parse(first).plus(parse(second)).unwrap(), sum);
        }
    }

    #[test]
    fn plain_decimals_are_read_as_the_library_reads_them() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let mut text: String = (0..random.usize(1..=18)).map(|_| random.digit(10)).collect();
            text.insert(random.usize(..=text.len()), '.');
            text.insert_str(0, if random.bool() { "-" } else { "" });
            let read: X87DoubleExtended = text.parse().unwrap();
            let ours = plain_decimal(text.as_bytes()).map(|it| it.0.to_bits());
            assert_eq!(ours, (!read.is_zero()).then(|| read.to_bits()), "{text}");
        }
        for text in ["", "-", ".", "1.2.3", "1e3", "--1", "1 "] {
            assert!(plain_decimal(text.as_bytes()).is_none(), "{text}");
        }
    }

    #[test]
    fn short_texts_are_those_that_redis_gives() {
        for text in
            ["0", "-7", "6.5", "0.1", "1000", "0.000125", "1e-05", "1e+30", "1e+400", "-inf"]
        {
            assert_eq!(Extended::from_arg(text.as_bytes()).unwrap().short_text(), text);
        }
        assert_eq!(Extended::from(i64::MAX).short_text(), "9.2233720368547758e+18");
    }
}
