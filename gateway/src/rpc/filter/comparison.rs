//! Converts a comparator together with its operator.

use terrace_client::{BitOp, Comparator, Compare, Error, Result};
use terrace_common::filter::{Charset, Decimal, JavaRegex};

use super::instance::Instance;
use crate::rpc::pb::bit_comparator::BitwiseOp;
use crate::rpc::pb::{self, CompareType};

pub fn convert(operator: i32, comparator: &pb::Comparator) -> Result<(Compare, Comparator)> {
    let comparator = convert_comparator(&Instance::new(&comparator.name, &comparator.serialized_comparator))?;
    let compare = match CompareType::try_from(operator) {
        Ok(CompareType::Less) => Compare::Less,
        Ok(CompareType::LessOrEqual) => Compare::LessOrEqual,
        Ok(CompareType::Equal) => Compare::Equal,
        Ok(CompareType::NotEqual) => Compare::NotEqual,
        Ok(CompareType::GreaterOrEqual) => Compare::GreaterOrEqual,
        Ok(CompareType::Greater) => Compare::Greater,
        Ok(CompareType::NoOp) => return Ok(constant(false)),
        Err(_) => return Err(Error::invalid(format!("there is no compare operator {operator}"))),
    };
    // HBase's comparators that have no order report whatever they do not match as less.
    Ok(match (compare, comparator) {
        (_, None) => constant(matches!(compare, Compare::Less | Compare::LessOrEqual | Compare::NotEqual)),
        (_, Some(with)) if !with.is_pattern() && !matches!(with, Comparator::Bit(..)) => (compare, with),
        (Compare::Equal | Compare::GreaterOrEqual, Some(with)) => (Compare::Equal, with),
        (Compare::NotEqual | Compare::Less, Some(with)) => (Compare::NotEqual, with),
        (Compare::LessOrEqual, _) => constant(true),
        (Compare::Greater, _) => constant(false),
    })
}

/// A comparison that all bytes pass, or none.
fn constant(passes: bool) -> (Compare, Comparator) {
    (if passes { Compare::GreaterOrEqual } else { Compare::Less }, Comparator::binary(""))
}

/// `None` for the `NullComparator`, which matches nothing, since nothing that is stored is null.
fn convert_comparator(instance: &Instance) -> Result<Option<Comparator>> {
    let bytes = || instance.decode().map(|with: pb::BytesComparator| with.comparable.value.unwrap_or_default());
    Ok(Some(match instance.class() {
        "NullComparator" => return Ok(None),
        "BinaryComparator" => Comparator::Binary(bytes()?),
        "BinaryPrefixComparator" => Comparator::BinaryPrefix(bytes()?),
        "BinaryComponentComparator" => {
            let pb::BinaryComponentComparator { value, offset } = instance.decode()?;
            Comparator::BinaryComponent { offset, bytes: value }
        }
        "LongComparator" => {
            let number = bytes()?[..].try_into().map_err(|_| instance.malformed("its number is not 8 bytes"))?;
            Comparator::Long(i64::from_be_bytes(number))
        }
        "BigDecimalComparator" => Comparator::BigDecimal(Decimal::decode(&bytes()?)?.to_string()),
        "BitComparator" => {
            let with: pb::BitComparator = instance.decode()?;
            let op = match BitwiseOp::try_from(with.bitwise_op).map_err(|error| instance.malformed(error))? {
                BitwiseOp::And => BitOp::And,
                BitwiseOp::Or => BitOp::Or,
                BitwiseOp::Xor => BitOp::Xor,
            };
            Comparator::Bit(op, with.comparable.value.unwrap_or_default())
        }
        "SubstringComparator" => Comparator::Substring(instance.decode::<pb::SubstringComparator>()?.substr),
        // The message may ask for the engine Joni, which reads Java's syntax too.
        "RegexStringComparator" => {
            let pb::RegexStringComparator { pattern, pattern_flags, charset } = instance.decode()?;
            let charset = if charset.is_empty() { Charset::Utf8 } else { charset.parse()? };
            Comparator::JavaRegex(JavaRegex { pattern, flags: pattern_flags.cast_unsigned(), charset })
        }
        _ => return Err(instance.unknown("comparator")),
    }))
}
