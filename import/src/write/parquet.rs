//! Rows as Parquet: a column `row`, and an optional column for each `FAMILY:QUALIFIER`.
//!
//! Rows are gathered column by column until they fill a row group, which is then encoded and written.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::{Compression, LogicalType, Repetition, TimeUnit, Type as PhysicalType};
use parquet::column::writer::ColumnWriter;
use parquet::data_type::{ByteArray, FixedLenByteArray};
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::Type;
use terrace_client::Row;
use terrace_common::text::escape;

use super::RowWriter;
use super::plan::{Change, Plan};
use crate::error::{Result, TransferError};
use crate::value::{Value, ValueType};

/// A row group ends at either limit. Larger ones would be quicker to read, and take more memory to write.
const ROW_GROUP_BYTES: usize = 32 << 20;
const ROW_GROUP_ROWS: u32 = 1 << 18;
/// What a buffered value takes besides its bytes.
const VALUE_OVERHEAD_BYTES: usize = 12;
const DECIMAL_BYTES: i32 = 16;

pub struct ParquetWriter {
    plan: Arc<Plan>,
    /// Its buffer is emptied into the output after each row group.
    file: SerializedFileWriter<Vec<u8>>,
    columns: Vec<ColumnBuffer>,
    /// The finished rows in `columns`, and the size of all that is there.
    rows: u32,
    bytes: usize,
    /// The last field of the unfinished row, if there is such a row.
    previous: Option<usize>,
}

/// The values of a column in one row group.
#[derive(Default)]
struct ColumnBuffer {
    /// The row of each value.
    rows: Vec<u32>,
    /// Each value of a type of fixed width, as a number or as the bits of a float.
    words: Vec<i64>,
    /// Each value of any other type, and where it ends.
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

impl ParquetWriter {
    pub fn new(plan: Arc<Plan>) -> Result<Self> {
        let mut fields = Vec::new();
        for (position, field) in plan.fields.iter().enumerate() {
            let name = str::from_utf8(&field.name).map(String::from).unwrap_or_else(|_| {
                plan.record(Change::Escaped, None, position);
                escape(&field.name)
            });
            let repetition = if position == 0 { Repetition::REQUIRED } else { Repetition::OPTIONAL };
            fields.push(Arc::new(column_type(&name, field.value_type, repetition).map_err(failure)?));
        }
        let schema = Type::group_type_builder("schema").with_fields(fields).build().map_err(failure)?;
        // Every reader knows Snappy. Statistics for each page would stay in memory until the file ends.
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true)
            .set_column_dictionary_enabled(crate::value::KEY_NAME.into(), false);
        let file = SerializedFileWriter::new(Vec::new(), schema.into(), properties.build().into()).map_err(failure)?;
        let columns = plan.fields.iter().map(|_| ColumnBuffer::default()).collect();
        Ok(Self { plan, file, columns, rows: 0, bytes: 0, previous: None })
    }

    fn push(&mut self, key: &[u8], position: usize, stored: &[u8]) -> Result {
        let (plan, column) = (&self.plan, &mut self.columns[position]);
        let value_type = plan.fields[position].value_type;
        let too_far = || {
            TransferError::failed(format!(
                "{} is too far from 1970 for Parquet's {value_type}",
                plan.place(Some(key), position)
            ))
        };
        match plan.decode(key, position, stored)? {
            Value::Text(text) => column.push_bytes(text.as_bytes()),
            Value::Tuple(text) => column.push_bytes(text.as_bytes()),
            Value::Bytes(bytes) => column.push_bytes(bytes),
            Value::Decimal { unscaled, .. } => column.push_bytes(&unscaled.to_be_bytes()),
            Value::Bool(value) => column.words.push(value.into()),
            Value::Int(number) => column.words.push(number),
            Value::UInt(number) => column.words.push(number as i64),
            Value::Float32(number) => column.words.push(number.to_bits().into()),
            Value::Float64(number) => column.words.push(number.to_bits() as i64),
            Value::Date { days } => column.words.push(i32::try_from(days).map_err(|_| too_far())?.into()),
            Value::Timestamp { nanos, .. } => {
                let tick = if matches!(value_type, ValueType::Timestamp { has_nanos: true, .. }) { 1 } else { 1000 };
                if nanos % tick != 0 {
                    plan.record(Change::Nanoseconds, Some(key), position);
                }
                column.words.push(nanos.div_euclid(tick).try_into().map_err(|_| too_far())?);
            }
        }
        column.rows.push(self.rows);
        self.bytes += stored.len() + VALUE_OVERHEAD_BYTES;
        Ok(())
    }

    fn write_row_group(&mut self) -> parquet::errors::Result<()> {
        let mut group = self.file.next_row_group()?;
        for (position, buffer) in self.columns.iter_mut().enumerate() {
            let mut column = group.next_column()?.expect("the schema has a column for each buffer");
            std::mem::take(buffer).write(column.untyped(), (position > 0).then_some(self.rows))?;
            column.close()?;
        }
        (self.rows, self.bytes) = (0, 0);
        group.close().map(drop)
    }

    fn drain(&mut self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(&std::mem::take(self.file.inner_mut()))
    }
}

impl RowWriter for ParquetWriter {
    fn write(&mut self, out: &mut dyn Write, row: &Row) -> Result {
        let mut previous = match self.previous.take() {
            Some(previous) => previous,
            None => self.push(&row.key, 0, &row.key).map(|()| 0)?,
        };
        for cell in &row.cells {
            previous = self.plan.position(&row.key, cell, previous)?;
            self.push(&row.key, previous, &cell.value)?;
        }
        if row.partial {
            self.previous = Some(previous);
            return Ok(());
        }
        self.rows += 1;
        if self.rows >= ROW_GROUP_ROWS || self.bytes >= ROW_GROUP_BYTES {
            self.write_row_group().map_err(failure)?;
            self.drain(out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut dyn Write) -> Result {
        if self.rows > 0 {
            self.write_row_group().map_err(failure)?;
        }
        self.file.finish().map_err(failure)?;
        self.file.flush()?;
        Ok(self.drain(out)?)
    }
}

impl ColumnBuffer {
    fn push_bytes(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        self.ends.push(self.bytes.len() as u32);
    }

    /// `rows` is the size of the row group, or `None` for a column without nulls.
    fn write(self, writer: &mut ColumnWriter, rows: Option<u32>) -> parquet::errors::Result<usize> {
        let definitions = rows.map(|rows| {
            let mut definitions = vec![0; rows as usize];
            self.rows.iter().for_each(|row| definitions[*row as usize] = 1);
            definitions
        });
        let (definitions, words) = (definitions.as_deref(), self.words.iter().copied());
        let (bytes, mut start) = (Bytes::from(self.bytes), 0);
        let arrays = self
            .ends
            .iter()
            .map(|&end| ByteArray::from(bytes.slice(std::mem::replace(&mut start, end as usize)..end as usize)));
        match writer {
            ColumnWriter::BoolColumnWriter(writer) => {
                writer.write_batch(&Vec::from_iter(words.map(|word| word != 0)), definitions, None)
            }
            ColumnWriter::Int32ColumnWriter(writer) => {
                writer.write_batch(&Vec::from_iter(words.map(|word| word as i32)), definitions, None)
            }
            ColumnWriter::Int64ColumnWriter(writer) => writer.write_batch(&self.words, definitions, None),
            ColumnWriter::FloatColumnWriter(writer) => {
                writer.write_batch(&Vec::from_iter(words.map(|word| f32::from_bits(word as u32))), definitions, None)
            }
            ColumnWriter::DoubleColumnWriter(writer) => {
                writer.write_batch(&Vec::from_iter(words.map(|word| f64::from_bits(word as u64))), definitions, None)
            }
            ColumnWriter::ByteArrayColumnWriter(writer) => {
                writer.write_batch(&Vec::from_iter(arrays), definitions, None)
            }
            ColumnWriter::FixedLenByteArrayColumnWriter(writer) => {
                writer.write_batch(&Vec::from_iter(arrays.map(FixedLenByteArray::from)), definitions, None)
            }
            ColumnWriter::Int96ColumnWriter(_) => unreachable!("no type is written as INT96"),
        }
    }
}

fn column_type(name: &str, value_type: ValueType, repetition: Repetition) -> parquet::errors::Result<Type> {
    let column = |physical, logical| {
        Type::primitive_type_builder(name, physical).with_repetition(repetition).with_logical_type(logical)
    };
    match value_type {
        ValueType::String | ValueType::Tuple => column(PhysicalType::BYTE_ARRAY, Some(LogicalType::String)),
        ValueType::Bytes => column(PhysicalType::BYTE_ARRAY, None),
        ValueType::Bool => column(PhysicalType::BOOLEAN, None),
        ValueType::Int8 => column(PhysicalType::INT32, Some(LogicalType::integer(8, true))),
        ValueType::Int16 => column(PhysicalType::INT32, Some(LogicalType::integer(16, true))),
        ValueType::Int32 => column(PhysicalType::INT32, None),
        ValueType::Int64 => column(PhysicalType::INT64, None),
        ValueType::UInt64 => column(PhysicalType::INT64, Some(LogicalType::integer(64, false))),
        ValueType::Float32 => column(PhysicalType::FLOAT, None),
        ValueType::Float64 => column(PhysicalType::DOUBLE, None),
        ValueType::Decimal { precision, scale } => {
            let (precision, scale) = (precision.into(), scale.into());
            let column = column(PhysicalType::FIXED_LEN_BYTE_ARRAY, Some(LogicalType::decimal(scale, precision)));
            column.with_length(DECIMAL_BYTES).with_precision(precision).with_scale(scale)
        }
        ValueType::Date => column(PhysicalType::INT32, Some(LogicalType::Date)),
        ValueType::Timestamp { is_utc, has_nanos } => {
            let unit = if has_nanos { TimeUnit::NANOS } else { TimeUnit::MICROS };
            column(PhysicalType::INT64, Some(LogicalType::timestamp(is_utc, unit)))
        }
    }
    .build()
}

fn failure(error: ParquetError) -> TransferError {
    TransferError::failed(format!("cannot write Parquet: {}", escape(error.to_string())))
}
