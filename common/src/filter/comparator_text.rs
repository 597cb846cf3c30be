//! Comparators as the filter language writes them: a kind, a colon and an operand.

use std::str::FromStr;

use bytes::Bytes;

use super::compare::{BitOp, Comparator};
use super::decimal::Decimal;
use super::pattern::JavaRegex;
use crate::{Error, Result};

pub(super) fn parse(given: &Bytes) -> Result<Comparator> {
    let mut rest = given.clone();
    Ok(match &take_field(&mut rest).to_ascii_lowercase()[..] {
        b"binary" => Comparator::Binary(rest),
        b"binaryprefix" => Comparator::BinaryPrefix(rest),
        b"regexstring" => Comparator::Regex(utf8(&rest)?.into()),
        b"regexstringnocase" => Comparator::Regex(format!("(?i){}", utf8(&rest)?)),
        b"substring" => Comparator::Substring(utf8(&rest)?.into()),
        b"binarycomponent" => {
            Comparator::BinaryComponent { offset: number(&take_field(&mut rest), "the offset")?, bytes: rest }
        }
        b"long" => Comparator::Long(number(&rest, "a long")?),
        b"bigdecimal" => {
            let number = utf8(&rest)?;
            Decimal::from_str(number)?;
            Comparator::BigDecimal(number.into())
        }
        b"bitand" => Comparator::Bit(BitOp::And, rest),
        b"bitor" => Comparator::Bit(BitOp::Or, rest),
        b"bitxor" => Comparator::Bit(BitOp::Xor, rest),
        b"javaregex" => Comparator::JavaRegex(JavaRegex {
            flags: number(&take_field(&mut rest), "the flags")?,
            charset: utf8(&take_field(&mut rest))?.parse()?,
            pattern: utf8(&rest)?.into(),
        }),
        _ => {
            return Err(Error::invalid(
                "a comparator begins with binary:, binaryprefix:, binarycomponent:, regexstring:, regexstringnocase:, \
                 substring:, long:, bigdecimal:, bitand:, bitor: or bitxor:",
            ));
        }
    })
}

pub(super) fn print(comparator: &Comparator) -> Vec<u8> {
    let join = |kind: &str, operand: &[u8]| [kind.as_bytes(), b":", operand].concat();
    match comparator {
        Comparator::Binary(bytes) => join("binary", bytes),
        Comparator::BinaryPrefix(bytes) => join("binaryprefix", bytes),
        Comparator::Regex(pattern) => join("regexstring", pattern.as_bytes()),
        Comparator::Substring(text) => join("substring", text.as_bytes()),
        Comparator::BinaryComponent { offset, bytes } => join(&format!("binarycomponent:{offset}"), bytes),
        Comparator::Long(number) => format!("long:{number}").into(),
        Comparator::BigDecimal(number) => join("bigdecimal", number.as_bytes()),
        Comparator::Bit(BitOp::And, bytes) => join("bitand", bytes),
        Comparator::Bit(BitOp::Or, bytes) => join("bitor", bytes),
        Comparator::Bit(BitOp::Xor, bytes) => join("bitxor", bytes),
        Comparator::JavaRegex(JavaRegex { pattern, flags, charset }) => {
            format!("javaregex:{flags}:{}:{pattern}", charset.name()).into()
        }
    }
}

/// Removes and returns what comes before the first colon. Without a colon, that is nothing.
fn take_field(rest: &mut Bytes) -> Bytes {
    rest.iter().position(|&byte| byte == b':').map(|colon| rest.split_to(colon + 1).slice(..colon)).unwrap_or_default()
}

fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| Error::invalid("this must be UTF-8 text"))
}

fn number<T: FromStr>(digits: &[u8], what: &str) -> Result<T> {
    utf8(digits)?.parse().map_err(|_| Error::invalid(format!("expected a whole number that fits {what}")))
}
