//! Decodes a *leaf*, which is a primitive column of the schema, into the bytes that cells store.

use std::io::{self, Write};

use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type as PhysicalType};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{ByteArray, DataType};
use parquet::schema::types::ColumnDescriptor;

use super::{damaged, library_error};
use crate::value::{DAY_MS, MAX_DECIMAL_DIGITS, ValueType, put_decimal, put_timestamp, signed};

/// INT96, the timestamp of Hive, Impala and Spark, counts Julian days.
const JULIAN_DAY_OF_1970: i128 = 2_440_588;
const SECOND_NANOS: i128 = 1_000_000_000;

/// How a leaf's values are stored.
#[derive(Clone, Copy)]
pub struct Leaf {
    pub value_type: ValueType,
    origin: Origin,
}

/// What the file holds, where the stored type does not say so.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Plain,
    Unsigned32,
    /// A timestamp or a time of day, in ticks of so many nanoseconds.
    Ticks(i128),
    Uuid,
    Float16,
}

/// Values without the nulls between them.
pub enum Values {
    Packed {
        bytes: Vec<u8>,
        ends: Vec<usize>,
    },
    /// These point into pages. Copies would multiply a large value in a dictionary by the number of its uses.
    Shared(Vec<ByteArray>),
}

/// Some rows of a leaf. The levels are Parquet's, and are empty if the schema makes them all zero.
pub struct LeafBatch {
    pub definitions: Vec<i16>,
    pub repetitions: Vec<i16>,
    pub values: Values,
}

impl Values {
    pub fn get(&self, position: usize) -> Option<&[u8]> {
        match self {
            Self::Packed { bytes, ends } => {
                let end = *ends.get(position)?;
                Some(&bytes[position.checked_sub(1).map_or(0, |previous| ends[previous])..end])
            }
            Self::Shared(values) => values.get(position).map(ByteArray::data),
        }
    }

    pub fn pack<T>(values: impl Iterator<Item = T>, mut put: impl FnMut(&mut Vec<u8>, T)) -> Self {
        let mut bytes = Vec::with_capacity(8 * values.size_hint().0);
        let ends = values.map(|value| {
            put(&mut bytes, value);
            bytes.len()
        });
        Self::Packed { ends: ends.collect(), bytes }
    }
}

impl Leaf {
    /// The error names a type that cannot be stored.
    pub fn of(column: &ColumnDescriptor) -> Result<Self, &'static str> {
        use PhysicalType::{BYTE_ARRAY, FIXED_LEN_BYTE_ARRAY, INT32, INT64};
        let ticks = |unit: &TimeUnit| match unit {
            TimeUnit::MILLIS => Origin::Ticks(1_000_000),
            TimeUnit::MICROS => Origin::Ticks(1000),
            TimeUnit::NANOS => Origin::Ticks(1),
        };
        let timestamp = |is_utc, unit: &TimeUnit| {
            (ValueType::Timestamp { is_utc, has_nanos: *unit == TimeUnit::NANOS }, ticks(unit))
        };
        let plain = |value_type| (value_type, Origin::Plain);
        // The library derives the older "converted" type from the logical one, where there is such a type.
        let (value_type, origin) = match (column.physical_type(), column.logical_type_ref(), column.converted_type()) {
            (PhysicalType::BOOLEAN, ..) => plain(ValueType::Bool),
            (PhysicalType::FLOAT, ..) => plain(ValueType::Float32),
            (PhysicalType::DOUBLE, ..) => plain(ValueType::Float64),
            (PhysicalType::INT96, ..) => timestamp(false, &TimeUnit::MICROS),
            (_, _, ConvertedType::DECIMAL) => {
                let digits = |count: i32| u8::try_from(count).ok().filter(|count| *count <= MAX_DECIMAL_DIGITS);
                let both = digits(column.type_precision()).zip(digits(column.type_scale()));
                let (precision, scale) = both.ok_or("decimals of more than 38 digits")?;
                plain(ValueType::Decimal { precision, scale })
            }
            (_, _, ConvertedType::INTERVAL) => return Err("intervals"),
            (INT64, Some(LogicalType::Timestamp(time)), _) => timestamp(time.is_adjusted_to_u_t_c, &time.unit),
            (INT64, _, ConvertedType::TIMESTAMP_MILLIS) => timestamp(true, &TimeUnit::MILLIS),
            (INT64, _, ConvertedType::TIMESTAMP_MICROS) => timestamp(true, &TimeUnit::MICROS),
            (INT32 | INT64, Some(LogicalType::Time(time)), _) => (ValueType::String, ticks(&time.unit)),
            (INT32, _, ConvertedType::TIME_MILLIS) => (ValueType::String, ticks(&TimeUnit::MILLIS)),
            (INT64, _, ConvertedType::TIME_MICROS) => (ValueType::String, ticks(&TimeUnit::MICROS)),
            (INT32, _, ConvertedType::DATE) => plain(ValueType::Date),
            (INT32, _, ConvertedType::INT_8) => plain(ValueType::Int8),
            // Java has no unsigned numbers, so these take the next larger type.
            (INT32, _, ConvertedType::INT_16 | ConvertedType::UINT_8) => plain(ValueType::Int16),
            (INT32, _, ConvertedType::UINT_32) => (ValueType::Int64, Origin::Unsigned32),
            (INT32, ..) => plain(ValueType::Int32),
            (INT64, _, ConvertedType::UINT_64) => plain(ValueType::UInt64),
            (INT64, ..) => plain(ValueType::Int64),
            (FIXED_LEN_BYTE_ARRAY, ..) if column.type_length() <= 0 => return Err("values without a length"),
            (FIXED_LEN_BYTE_ARRAY, Some(LogicalType::Uuid), _) => (ValueType::String, Origin::Uuid),
            (FIXED_LEN_BYTE_ARRAY, Some(LogicalType::Float16), _) => (ValueType::Float32, Origin::Float16),
            (BYTE_ARRAY, _, ConvertedType::UTF8 | ConvertedType::ENUM | ConvertedType::JSON) => {
                plain(ValueType::String)
            }
            (BYTE_ARRAY | FIXED_LEN_BYTE_ARRAY, ..) => plain(ValueType::Bytes),
        };
        Ok(Self { value_type, origin })
    }

    /// Reads exactly `rows` rows.
    pub fn read(self, reader: &mut ColumnReader, rows: usize) -> io::Result<LeafBatch> {
        let mut batch =
            LeafBatch { definitions: Vec::new(), repetitions: Vec::new(), values: Values::Shared(Vec::new()) };
        batch.values = match reader {
            ColumnReader::BoolColumnReader(reader) => {
                Values::pack(batch.read(reader, rows)?.into_iter(), |out, value| out.push(if value { 0xff } else { 0 }))
            }
            ColumnReader::Int32ColumnReader(reader) => {
                let widen = |number: i32| {
                    if self.origin == Origin::Unsigned32 { (number as u32).into() } else { number.into() }
                };
                Values::pack(batch.read(reader, rows)?.into_iter(), |out, number| self.put_integer(out, widen(number)))
            }
            ColumnReader::Int64ColumnReader(reader) => {
                Values::pack(batch.read(reader, rows)?.into_iter(), |out, number| self.put_integer(out, number))
            }
            ColumnReader::Int96ColumnReader(reader) => Values::pack(batch.read(reader, rows)?.iter(), |out, time| {
                let (words, day_nanos) = (time.data(), i128::from(DAY_MS) * 1_000_000);
                let nanos = (u64::from(words[1]) << 32 | u64::from(words[0])) as i64;
                put_timestamp(out, (i128::from(words[2] as i32) - JULIAN_DAY_OF_1970) * day_nanos + i128::from(nanos));
            }),
            ColumnReader::FloatColumnReader(reader) => {
                Values::pack(batch.read(reader, rows)?.iter(), |out, number| out.extend(number.to_be_bytes()))
            }
            ColumnReader::DoubleColumnReader(reader) => {
                Values::pack(batch.read(reader, rows)?.iter(), |out, number| out.extend(number.to_be_bytes()))
            }
            ColumnReader::ByteArrayColumnReader(reader) => self.convert_arrays(batch.read(reader, rows)?)?,
            ColumnReader::FixedLenByteArrayColumnReader(reader) => {
                self.convert_arrays(batch.read(reader, rows)?.into_iter().map(ByteArray::from).collect())?
            }
        };
        Ok(batch)
    }

    fn put_integer(self, out: &mut Vec<u8>, number: i64) {
        match (self.value_type, self.origin) {
            (ValueType::Int8, _) => out.push(number as u8),
            (ValueType::Int16, _) => out.extend((number as i16).to_be_bytes()),
            (ValueType::Int32, _) => out.extend((number as i32).to_be_bytes()),
            (ValueType::Decimal { scale, .. }, _) => put_decimal(out, number.into(), scale),
            (ValueType::Date, _) => out.extend((number * DAY_MS).to_be_bytes()),
            (ValueType::Timestamp { .. }, Origin::Ticks(nanos)) => put_timestamp(out, i128::from(number) * nanos),
            (_, Origin::Ticks(nanos)) => put_time_of_day(out, i128::from(number) * nanos),
            _ => out.extend(number.to_be_bytes()),
        }
    }

    fn convert_arrays(self, values: Vec<ByteArray>) -> io::Result<Values> {
        let arrays = values.iter().map(ByteArray::data);
        Ok(match (self.value_type, self.origin) {
            (ValueType::Decimal { scale, .. }, _) => {
                let numbers = arrays.map(signed).collect::<Option<Vec<_>>>();
                let numbers = numbers.ok_or_else(|| damaged("a decimal has more digits than its type"))?;
                Values::pack(numbers.into_iter(), |out, unscaled| put_decimal(out, unscaled, scale))
            }
            (_, Origin::Uuid) => Values::pack(arrays, put_uuid),
            (_, Origin::Float16) => Values::pack(arrays, |out, half| out.extend(widen_half(half).to_be_bytes())),
            _ => Values::Shared(values),
        })
    }
}

impl LeafBatch {
    /// Fills in the levels, and returns the values.
    fn read<T: DataType>(&mut self, reader: &mut ColumnReaderImpl<T>, rows: usize) -> io::Result<Vec<T::T>> {
        let mut values = Vec::new();
        let read = reader.read_records(rows, Some(&mut self.definitions), Some(&mut self.repetitions), &mut values);
        if read.map_err(library_error)?.0 == rows { Ok(values) } else { Err(damaged("a column has too few rows")) }
    }
}

fn put_time_of_day(out: &mut Vec<u8>, nanos: i128) {
    let (seconds, fraction) = (nanos / SECOND_NANOS, nanos % SECOND_NANOS);
    let text = format!("{:02}:{:02}:{:02}.{fraction:09}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    out.extend(text.trim_end_matches('0').trim_end_matches('.').as_bytes());
}

fn put_uuid(out: &mut Vec<u8>, uuid: &[u8]) {
    for (position, byte) in uuid.iter().enumerate() {
        let hyphen = if matches!(position, 4 | 6 | 8 | 10) { "-" } else { "" };
        write!(out, "{hyphen}{byte:02x}").expect("writing to memory cannot fail");
    }
}

/// Reads a little-endian IEEE 754 binary16.
fn widen_half(bytes: &[u8]) -> f32 {
    let bits = bytes.first_chunk().map_or(0, |bits| u16::from_le_bytes(*bits));
    let (exponent, fraction) = (i32::from(bits >> 10 & 31), f32::from(bits & 1023));
    let magnitude = match exponent {
        0 => fraction * 2f32.powi(-24),
        31 if fraction == 0.0 => f32::INFINITY,
        31 => f32::NAN,
        _ => (1024.0 + fraction) * 2f32.powi(exponent - 25),
    };
    if bits >> 15 == 1 { -magnitude } else { magnitude }
}
