//! Decimal numbers of any precision, which can only be compared.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use crate::{Error, Result, text};

/// Decoding is quadratic, and cannot pause. This allows about 2,400 digits, which take a fraction of a millisecond.
const MAX_ENCODED_BYTES: usize = 1 << 10;

/// The number `±0.digits × 10^exponent`. Equal numbers have equal fields.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Decimal {
    is_negative: bool,
    exponent: i64,
    /// Neither begins nor ends with a zero, and so is empty for the number 0.
    digits: String,
}

impl Decimal {
    /// The number `±digits × 10^exponent`.
    fn new(is_negative: bool, digits: &str, exponent: i64) -> Self {
        match digits.trim_start_matches('0') {
            "" => Self::default(),
            digits => {
                let exponent = exponent.saturating_add(digits.len() as i64);
                Self { is_negative, exponent, digits: digits.trim_end_matches('0').into() }
            }
        }
    }

    /// Reads what HBase's `Bytes.toBytes(BigDecimal)` writes: the scale in 4 bytes, and then the unscaled value in two's
    /// complement, both big-endian.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let Some((scale, unscaled @ [first, ..])) =
            bytes.split_first_chunk().filter(|_| bytes.len() <= MAX_ENCODED_BYTES)
        else {
            return Err(Error::invalid(format!(
                "the bigdecimal comparator needs 5 to {MAX_ENCODED_BYTES} bytes, and has met {}",
                bytes.len()
            )));
        };
        let is_negative = *first >= 0x80;
        // Nine digits each, the least significant first.
        let mut limbs = Vec::new();
        for &byte in unscaled {
            multiply_and_add(&mut limbs, 256, if is_negative { !byte } else { byte });
        }
        multiply_and_add(&mut limbs, 1, is_negative.into());
        let digits: String = limbs.iter().rev().map(|limb| format!("{limb:09}")).collect();
        Ok(Self::new(is_negative, &digits, -i64::from(i32::from_be_bytes(*scale))))
    }
}

fn multiply_and_add(limbs: &mut Vec<u64>, factor: u64, addend: u8) {
    const BASE: u64 = 1_000_000_000;
    let mut carry = u64::from(addend);
    for limb in limbs.iter_mut() {
        carry += *limb * factor;
        (*limb, carry) = (carry % BASE, carry / BASE);
    }
    limbs.extend(Some(carry).filter(|carry| *carry > 0));
}

impl FromStr for Decimal {
    type Err = Error;

    fn from_str(number: &str) -> Result<Self> {
        let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
        let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let digits = [whole, fraction].concat();
        match exponent.parse::<i64>() {
            Ok(exponent) if !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()) => {
                Ok(Self::new(mantissa.starts_with('-'), &digits, exponent.saturating_sub(fraction.len() as i64)))
            }
            _ => Err(Error::invalid(format!("{} is not a decimal number", text::quote(number)))),
        }
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}0.{}e{}", if self.is_negative { "-" } else { "" }, self.digits, self.exponent)
    }
}

impl Ord for Decimal {
    fn cmp(&self, other: &Self) -> Ordering {
        let magnitude = (!self.digits.is_empty(), self.exponent, &self.digits);
        let order = magnitude.cmp(&(!other.digits.is_empty(), other.exponent, &other.digits));
        other.is_negative.cmp(&self.is_negative).then(if self.is_negative { order.reverse() } else { order })
    }
}

impl PartialOrd for Decimal {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_order_by_value_whatever_their_scale() {
        let ascending = ["-1e30", "-10", "-9.99", "-.001", "-0", "1e-2000000000", "0.10", "0.11", "2", "10", "1E+2"];
        let numbers = ascending.map(|number| number.parse::<Decimal>().unwrap());
        assert!(numbers.is_sorted_by(|a, b| a < b));
        assert!(numbers.iter().all(|number| number.to_string().parse().as_ref() == Ok(number)));
    }

    #[test]
    fn the_encoding_of_hbase_is_decoded() {
        for unscaled in [0, 1, -1, 255, -256, 1_000_000_000, -1_000_000_000, i128::MAX, i128::MIN] {
            for scale in [0, 3, i32::MIN] {
                let bytes = [&scale.to_be_bytes()[..], &unscaled.to_be_bytes()].concat();
                assert_eq!(Decimal::decode(&bytes), format!("{unscaled}e{}", -i64::from(scale)).parse());
            }
        }
    }
}
