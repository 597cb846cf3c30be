//! Typed values, and the bytes that a cell stores for them.
//!
//! Terrace stores only bytes. A value that comes from Parquet is stored as HBase's `Bytes.toBytes` stores it, so that
//! Java applications can read it and an `int64` is a counter:
//!
//! ```text
//! bool             FF or 00
//! integer, float   big-endian, in the type's own width
//! decimal          scale: i32 | unscaled value: two's complement, big-endian, as short as can be
//! date, timestamp  milliseconds since 1970: i64 | [further nanoseconds: u32, only if there are any]
//! ```

use std::fmt;
use std::str::FromStr;

use chrono::DateTime;
use terrace_common::text::{escape, quote, unescape};
use terrace_common::{Error, Result};

use crate::column::parse_family_or_column;
use crate::tuple::format_tuple;

/// The name of the row key in exported files and in `--type`.
pub(crate) const KEY_NAME: &str = "row";
/// The most digits that fit an `i128`. DuckDB and Spark have the same limit.
pub(crate) const MAX_DECIMAL_DIGITS: u8 = 38;
pub(crate) const DAY_MS: i64 = 86_400_000;
const NANOS_PER_MS: i128 = 1_000_000;

/// How to read the bytes of a cell or a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ValueType {
    String,
    Bytes,
    Bool,
    Int8,
    Int16,
    Int32,
    Int64,
    UInt64,
    Float32,
    Float64,
    Decimal {
        precision: u8,
        scale: u8,
    },
    Date,
    /// Without `has_nanos`, Parquet gets microseconds.
    Timestamp {
        is_utc: bool,
        has_nanos: bool,
    },
    /// A key as `terrace_client::key` encodes it.
    Tuple,
}

const NAMES: [(&str, ValueType); 16] = [
    ("string", ValueType::String),
    ("bytes", ValueType::Bytes),
    ("bool", ValueType::Bool),
    ("int8", ValueType::Int8),
    ("int16", ValueType::Int16),
    ("int32", ValueType::Int32),
    ("int64", ValueType::Int64),
    ("uint64", ValueType::UInt64),
    ("float32", ValueType::Float32),
    ("float64", ValueType::Float64),
    ("date", ValueType::Date),
    ("timestamp", ValueType::Timestamp { is_utc: false, has_nanos: false }),
    ("timestamptz", ValueType::Timestamp { is_utc: true, has_nanos: false }),
    ("timestamp_ns", ValueType::Timestamp { is_utc: false, has_nanos: true }),
    ("timestamptz_ns", ValueType::Timestamp { is_utc: true, has_nanos: true }),
    ("tuple", ValueType::Tuple),
];

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Value<'a> {
    Text(&'a str),
    Bytes(&'a [u8]),
    Bool(bool),
    Int(i64),
    UInt(u64),
    Float32(f32),
    Float64(f64),
    Decimal {
        unscaled: i128,
        scale: u8,
    },
    Date {
        days: i64,
    },
    Timestamp {
        nanos: i128,
        is_utc: bool,
    },
    /// As [`format_tuple`] writes it.
    Tuple(String),
}

impl ValueType {
    /// `None` if the bytes are no value of this type. `int64` and `float64` also take narrower numbers, unless those could
    /// be text: `42` must not be read as 13,362.
    pub(crate) fn decode(self, stored: &[u8]) -> Option<Value<'_>> {
        let is_binary = || !str::from_utf8(stored).is_ok_and(|text| !text.contains(char::is_control));
        Some(match (self, stored.len()) {
            (Self::String, _) => Value::Text(str::from_utf8(stored).ok()?),
            (Self::Bytes, _) => Value::Bytes(stored),
            (Self::Bool, 1) if matches!(stored[0], 0 | 1 | 0xff) => Value::Bool(stored[0] != 0),
            (Self::Int8, 1) | (Self::Int16, 2) | (Self::Int32, 4) | (Self::Int64, 8) => {
                Value::Int(signed(stored)? as i64)
            }
            (Self::Int64, 1 | 2 | 4) if is_binary() => Value::Int(signed(stored)? as i64),
            (Self::UInt64, 8) => Value::UInt(signed(stored)? as u64),
            (Self::Float32, 4) => Value::Float32(f32::from_bits(signed(stored)? as u32)),
            (Self::Float64, 4) if is_binary() => Value::Float64(f32::from_bits(signed(stored)? as u32).into()),
            (Self::Float64, 8) => Value::Float64(f64::from_bits(signed(stored)? as u64)),
            (Self::Decimal { precision, scale }, 5..) => {
                let unscaled = rescale(signed(&stored[4..])?, i128::from(scale) - signed(&stored[..4])?)?;
                (unscaled.unsigned_abs() < 10u128.pow(precision.into()))
                    .then_some(Value::Decimal { unscaled, scale })?
            }
            (Self::Date, 8) => {
                let ms = signed(stored)? as i64;
                (ms % DAY_MS == 0).then_some(Value::Date { days: ms / DAY_MS })?
            }
            (Self::Timestamp { is_utc, .. }, 8 | 12) => {
                let further = signed(&stored[8..]).filter(|nanos| (0..NANOS_PER_MS).contains(nanos))?;
                Value::Timestamp { nanos: signed(&stored[..8])? * NANOS_PER_MS + further, is_utc }
            }
            (Self::Tuple, _) => Value::Tuple(format_tuple(stored)?),
            _ => return None,
        })
    }

    /// Whether the bytes are a value of this type.
    pub fn fits(self, stored: &[u8]) -> bool {
        self.decode(stored).is_some()
    }

    /// The value as text for a person, or `None` if the bytes are no value of this type.
    pub fn format(self, stored: &[u8]) -> Option<String> {
        self.decode(stored).map(|value| if let Value::Text(text) = value { escape(text) } else { value.to_string() })
    }
}

/// A big-endian two's complement number, which is 0 if it has no bytes. `None` if it does not fit.
pub(crate) fn signed(bytes: &[u8]) -> Option<i128> {
    let start = bytes.first().map_or(0, |first| -i128::from(first >> 7));
    bytes.iter().try_fold(start, |number, byte| Some(number.checked_mul(256)? | i128::from(*byte)))
}

/// Multiplies by a power of ten. `None` if that loses digits.
fn rescale(unscaled: i128, digits: i128) -> Option<i128> {
    let factor = 10i128.checked_pow(digits.unsigned_abs().try_into().ok()?)?;
    if digits >= 0 { unscaled.checked_mul(factor) } else { (unscaled % factor == 0).then(|| unscaled / factor) }
}

pub(crate) fn put_decimal(out: &mut Vec<u8>, unscaled: i128, scale: u8) {
    let sign_bits = if unscaled < 0 { unscaled.leading_ones() } else { unscaled.leading_zeros() };
    out.extend(i32::from(scale).to_be_bytes());
    out.extend(&unscaled.to_be_bytes()[(sign_bits as usize - 1) / 8..]);
}

/// `nanos` counts from 1970.
pub(crate) fn put_timestamp(out: &mut Vec<u8>, nanos: i128) {
    out.extend((nanos.div_euclid(NANOS_PER_MS) as i64).to_be_bytes());
    let further = nanos.rem_euclid(NANOS_PER_MS) as u32;
    if further > 0 {
        out.extend(further.to_be_bytes());
    }
}

impl Value<'_> {
    /// Numbers and booleans are written as such, and everything else as a string.
    pub fn write_json(&self, out: &mut Vec<u8>) {
        let text = self.to_string();
        let is_bare = match self {
            Self::Bool(_) | Self::Int(_) | Self::UInt(_) | Self::Decimal { .. } => true,
            Self::Float32(number) => number.is_finite(),
            Self::Float64(number) => number.is_finite(),
            _ => false,
        };
        if is_bare { out.extend(text.as_bytes()) } else { write_json_string(out, &text) }
    }
}

pub(crate) fn write_json_string(out: &mut Vec<u8>, text: &str) {
    serde_json::to_writer(out, text).expect("writing to memory cannot fail");
}

/// Dates and times are in ISO 8601. Those beyond the calendar, such as DuckDB's infinity, are milliseconds since 1970.
impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Text(text) => f.write_str(text),
            Self::Tuple(ref text) => f.write_str(text),
            Self::Bytes(bytes) => f.write_str(&escape(bytes)),
            Self::Bool(value) => write!(f, "{value}"),
            Self::Int(number) => write!(f, "{number}"),
            Self::UInt(number) => write!(f, "{number}"),
            Self::Float32(number) => write!(f, "{number:?}"),
            Self::Float64(number) => write!(f, "{number:?}"),
            Self::Decimal { unscaled, scale } => {
                let digits = format!("{:01$}", unscaled.unsigned_abs(), usize::from(scale) + 1);
                let (whole, fraction) = digits.split_at(digits.len() - usize::from(scale));
                write!(
                    f,
                    "{}{whole}{}{fraction}",
                    if unscaled < 0 { "-" } else { "" },
                    if scale > 0 { "." } else { "" }
                )
            }
            Self::Date { days } => match DateTime::from_timestamp_millis(days * DAY_MS) {
                Some(time) => write!(f, "{}", time.date_naive()),
                None => write!(f, "{}", days * DAY_MS),
            },
            Self::Timestamp { nanos, is_utc } => {
                let (seconds, fraction) = (nanos.div_euclid(1_000_000_000), nanos.rem_euclid(1_000_000_000));
                match DateTime::from_timestamp(seconds as i64, fraction as u32) {
                    Some(time) => write!(f, "{:?}{}", time.naive_utc(), if is_utc { "Z" } else { "" }),
                    None => write!(f, "{}", nanos.div_euclid(NANOS_PER_MS)),
                }
            }
        }
    }
}

impl fmt::Display for ValueType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Decimal { precision, scale } => write!(f, "decimal({precision},{scale})"),
            _ => f.write_str(NAMES.iter().find(|(_, known)| known == self).map_or("", |(name, _)| name)),
        }
    }
}

impl FromStr for ValueType {
    type Err = Error;

    fn from_str(given: &str) -> Result<Self> {
        let name = given.to_lowercase().replace(' ', "");
        let decimal = || {
            let (precision, scale) = name.strip_prefix("decimal(")?.strip_suffix(')')?.split_once(',')?;
            let (precision, scale): (u8, u8) = (precision.parse().ok()?, scale.parse().ok()?);
            (scale.max(1) <= precision && precision <= MAX_DECIMAL_DIGITS).then_some(Self::Decimal { precision, scale })
        };
        NAMES.iter().find(|(known, _)| *known == name).map(|(_, known)| *known).or_else(decimal).ok_or_else(|| {
            Error::invalid(format!(
                "{} is no type: there are {}, and decimal(DIGITS,SCALE) with up to {MAX_DECIMAL_DIGITS} digits",
                quote(given),
                NAMES.map(|(name, _)| name).join(", ")
            ))
        })
    }
}

/// The value of one `--type`: `FAMILY:QUALIFIER=TYPE`, `FAMILY=TYPE` for all its columns, or `row=TYPE` for the key.
#[derive(Debug, Clone)]
pub struct TypeRule {
    /// `None` for the key.
    family: Option<String>,
    qualifier: Option<Vec<u8>>,
    value_type: ValueType,
}

impl FromStr for TypeRule {
    type Err = Error;

    fn from_str(given: &str) -> Result<Self> {
        let bad = || Error::invalid(format!("{} has no type: write it like stats:logins=int64", quote(given)));
        let (name, value_type) = given.rsplit_once('=').ok_or_else(bad)?;
        let (family, qualifier) = parse_family_or_column(&unescape(name)?)?;
        Ok(Self { family: (name != KEY_NAME).then_some(family), qualifier, value_type: value_type.parse()? })
    }
}

/// The types that the user has given. A column's own rule beats its family's, and otherwise the last rule wins.
#[derive(Debug, Clone, Default)]
pub struct ColumnTypes(pub Vec<TypeRule>);

impl ColumnTypes {
    pub fn of_key(&self) -> Option<ValueType> {
        self.find(None, None)
    }

    pub fn of_column(&self, family: &str, qualifier: &[u8]) -> Option<ValueType> {
        self.find(Some(family), Some(qualifier)).or_else(|| self.find(Some(family), None))
    }

    fn find(&self, family: Option<&str>, qualifier: Option<&[u8]>) -> Option<ValueType> {
        let is_match = |rule: &&TypeRule| rule.family.as_deref() == family && rule.qualifier.as_deref() == qualifier;
        self.0.iter().rfind(is_match).map(|rule| rule.value_type)
    }

    /// The single columns that have a rule.
    pub(crate) fn columns(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.0.iter().filter_map(|rule| rule.family.as_deref().zip(rule.qualifier.as_deref()))
    }

    /// Refuses a rule for a family that the table does not have.
    pub fn check(&self, table: &terrace_client::TableInfo) -> Result<()> {
        match self.0.iter().filter_map(|rule| rule.family.as_deref()).find(|name| table.family(name).is_none()) {
            Some(name) => Err(Error::not_found(format!(
                "table {} has no family {}: --type takes FAMILY:QUALIFIER, FAMILY or {KEY_NAME}",
                quote(&table.name),
                quote(name)
            ))),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn show(name: &str, stored: &[u8]) -> Option<String> {
        name.parse::<ValueType>().unwrap().format(stored)
    }

    #[test]
    fn decimals_are_stored_as_java_stores_them() {
        for (unscaled, bytes) in [(0, &[0][..]), (127, &[127]), (128, &[0, 128]), (-128, &[128]), (-129, &[255, 127])] {
            let mut stored = Vec::new();
            put_decimal(&mut stored, unscaled, 2);
            assert_eq!(stored, [&[0, 0, 0, 2], bytes].concat());
        }
        assert_eq!(show("decimal(5,3)", b"\0\0\0\x02\xfb").unwrap(), "-0.050");
        assert_eq!(show("decimal(5,1)", b"\0\0\0\x02\xfb"), None);
        assert_eq!(show("decimal(2,2)", b"\0\0\0\x02\x64"), None);
        assert_eq!(show("decimal(2,2)", b"\x7f\xff\xff\xff\x64"), None);
    }

    #[test]
    fn a_timestamp_is_its_milliseconds_unless_it_has_more_digits() {
        for (nanos, len, text) in
            [(1_500_000_000, 8, "1970-01-01T00:00:01.500Z"), (-1, 12, "1969-12-31T23:59:59.999999999Z")]
        {
            let mut stored = Vec::new();
            put_timestamp(&mut stored, nanos);
            assert_eq!((stored.len(), show("timestamptz", &stored).unwrap()), (len, text.into()));
        }
    }

    #[test]
    fn text_is_not_taken_for_a_narrow_number() {
        assert_eq!(show("int64", &(-2i32).to_be_bytes()).unwrap(), "-2");
        for (name, text) in [("int64", "42"), ("int64", "abc"), ("int64", ""), ("float64", "1.25"), ("bool", "0")] {
            assert_eq!(show(name, text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn a_columns_rule_beats_its_familys() {
        let types = ColumnTypes(["f:a=b=bool", "f=int64", "row=tuple"].map(|rule| rule.parse().unwrap()).into());
        assert_eq!(types.of_column("f", b"a=b"), Some(ValueType::Bool));
        assert_eq!(types.of_column("f", b"c"), Some(ValueType::Int64));
        assert_eq!((types.of_column("row", b""), types.of_key()), (None, Some(ValueType::Tuple)));
        assert!(["f:a", "f:a=int", "f:a=decimal(39,0)", "=bool"].iter().all(|bad| bad.parse::<TypeRule>().is_err()));
    }
}
