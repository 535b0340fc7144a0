//! The 80-bit arithmetic of INCRBYFLOAT and HINCRBYFLOAT.
//!
//! Redis adds in C's `long double` and keeps 17 decimals, which is why 0.1 + 0.2 gives 0.3 there.

use rustc_apfloat::Float;
use rustc_apfloat::ieee::X87DoubleExtended;

use crate::{Error, FromArg, Result};

const MAX_TEXT_BYTES: usize = 5 * 1024;
const SCALE: u128 = 10u128.pow(17);

#[derive(Clone, Copy)]
pub(crate) struct Extended(X87DoubleExtended);

impl FromArg for Extended {
    fn from_arg(argument: &[u8]) -> Result<Extended> {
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

impl Extended {
    pub const ZERO: Extended = Extended(X87DoubleExtended::ZERO);

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, as the text to store.
    pub fn plus(self, other: Extended) -> Result<String> {
        let sum = Extended((self.0 + other.0).value);
        if sum.is_finite() {
            Ok(sum.text())
        } else {
            Err(Error::new("increment would produce NaN or Infinity"))
        }
    }

    fn text(self) -> String {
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
}
