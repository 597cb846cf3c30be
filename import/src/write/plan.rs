//! What all files of one export have in common: the format, the columns, and the record of what had to be changed.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::{Arc, Mutex, PoisonError};

use terrace_client::{Bytes, Cell};
use terrace_common::text::{escape, quote};

use super::columns::{Contents, FoundColumns, Name};
use super::csv::CsvWriter;
use super::json::JsonWriter;
use super::parquet::ParquetWriter;
use super::{OutputFormat, RowWriter};
use crate::error::{Result, TransferError, counted};
use crate::progress::Progress;
use crate::value::{ColumnTypes, KEY_NAME, Value, ValueType};

/// The most cell bytes in one line of JSON, so that an import can write each line as one mutation.
const MAX_LINE_BYTES: usize = 8 << 20;
/// A note lists no more columns than this.
const MAX_NOTED_COLUMNS: usize = 8;

pub struct Plan {
    pub format: OutputFormat,
    /// The key, and then the columns in the order of a row's cells. Empty for JSON Lines.
    pub(super) fields: Vec<Field>,
    /// For each kind of change, how often it was made, and where first.
    changes: Mutex<BTreeMap<Change, (u64, String)>>,
}

pub(super) struct Field {
    /// `row`, or `FAMILY:QUALIFIER`.
    pub name: Vec<u8>,
    /// Empty for the key.
    column: Name,
    pub value_type: ValueType,
    /// Whether the user has chosen the type.
    pub is_typed: bool,
}

/// A way in which a file does not hold exactly what the table does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Change {
    Formula,
    Escaped,
    Empty,
    Nanoseconds,
    TextAsNumber,
    Ttl,
}

impl Change {
    fn explanation(self) -> &'static str {
        match self {
            Self::Formula => "got a ' in front, lest a spreadsheet run it as a formula; --raw leaves that out",
            Self::Escaped => {
                "had to be written with \\xNN escapes, which import does not undo; --type reads numbers and tuple keys, and \
                 Parquet and JSON Lines keep any bytes"
            }
            Self::Empty => {
                "became an empty field, which import takes for no cell; Parquet and JSON Lines keep empty values"
            }
            Self::Nanoseconds => "lost the digits below a microsecond; the type timestamp_ns keeps them",
            Self::TextAsNumber => {
                "seemed to be a number in text, and had its 8 bytes read as binary; for text, leave out --type"
            }
            Self::Ttl => "had a time to live, which only JSON Lines keep",
        }
    }
}

impl Plan {
    pub fn new(format: OutputFormat) -> Self {
        Self { format, fields: Vec::new(), changes: Mutex::default() }
    }

    /// A column that has a type and no value is written too, so that the schema does not depend on the data.
    pub fn set_columns(&mut self, mut found: FoundColumns, types: &ColumnTypes, progress: &dyn Progress) {
        for (family, qualifier) in types.columns() {
            found.columns.entry((family.into(), Bytes::copy_from_slice(qualifier))).or_insert_with(|| {
                let name = quote([family.as_bytes(), b":", qualifier].concat());
                progress
                    .note(&format!("no row has the column {name} that --type names, so it is written without values"));
                Contents::default()
            });
        }
        let field = |name, column, given: Option<ValueType>, contents: Contents| {
            let value_type = given.unwrap_or(if contents.is_text() { ValueType::String } else { ValueType::Bytes });
            Field { name, column, value_type, is_typed: given.is_some() }
        };
        self.fields = vec![field(KEY_NAME.into(), Name::default(), types.of_key(), found.key)];
        for ((family, qualifier), contents) in found.columns {
            let (name, given) = ([family.as_bytes(), b":", &qualifier].concat(), types.of_column(&family, &qualifier));
            self.fields.push(field(name, (family, qualifier), given, contents));
        }
        let binary = self.fields.iter().filter(|field| !field.is_typed && field.value_type == ValueType::Bytes);
        let mut binary: Vec<_> = binary.take(MAX_NOTED_COLUMNS + 1).map(|field| quote(&field.name)).collect();
        if self.format == OutputFormat::Parquet && !binary.is_empty() {
            binary.iter_mut().skip(MAX_NOTED_COLUMNS).for_each(|further| *further = "...".into());
            progress.note(&format!(
                "these columns are not text, and are written as bytes: {}; --type reads numbers, times and tuple keys",
                binary.join(", ")
            ));
        }
    }

    /// Writes the start of a file.
    pub fn begin(self: &Arc<Self>, out: &mut dyn Write) -> Result<Box<dyn RowWriter>> {
        Ok(match self.format {
            OutputFormat::Jsonl => Box::new(JsonWriter::new(MAX_LINE_BYTES)),
            OutputFormat::Csv { raw } => Box::new(CsvWriter::begin(self.clone(), ',', raw, out)?),
            OutputFormat::Tsv { raw } => Box::new(CsvWriter::begin(self.clone(), '\t', raw, out)?),
            OutputFormat::Parquet => Box::new(ParquetWriter::new(self.clone())?),
        })
    }

    /// The position of a cell's field, which lies after the field `previous`.
    pub(super) fn position(&self, key: &[u8], cell: &Cell, previous: usize) -> Result<usize> {
        let (rest, wanted) = (&self.fields[previous + 1..], (&*cell.family, &cell.qualifier[..]));
        let compare = |field: &Field| (&*field.column.0, &field.column.1[..]).cmp(&wanted);
        let found =
            if rest.first().is_some_and(|next| compare(next).is_eq()) { Ok(0) } else { rest.binary_search_by(compare) };
        let position = found.map(|skipped| previous + 1 + skipped).map_err(|_| {
            let name = quote([cell.family.as_bytes(), b":", &cell.qualifier].concat());
            changed_meanwhile(format!("column {name} appeared during the export"))
        })?;
        if cell.ttl_ms.is_some() {
            self.record(Change::Ttl, Some(key), position);
        }
        Ok(position)
    }

    /// Reads a value of the row `key` as its field's type.
    pub(super) fn decode<'a>(&self, key: &[u8], position: usize, stored: &'a [u8]) -> Result<Value<'a>> {
        let Field { value_type, is_typed, .. } = self.fields[position];
        let Some(value) = value_type.decode(stored) else {
            let place = self.place(Some(key), position);
            if !is_typed {
                return Err(changed_meanwhile(format!("{place} became bytes during the export, where all was text")));
            }
            return Err(TransferError::failed(format!(
                "{place} is no {value_type}: it has the {} {}\nGive another --type, or none for text such as CSV brings.",
                counted(stored.len() as u64, "byte"),
                quote(stored)
            )));
        };
        let is_number = matches!(value, Value::Int(_) | Value::UInt(_) | Value::Float64(_) | Value::Timestamp { .. });
        if is_number && stored.len() == 8 && stored.iter().all(|byte| byte.is_ascii_digit() || b"-.:".contains(byte)) {
            self.record(Change::TextAsNumber, Some(key), position);
        }
        Ok(value)
    }

    /// Without a `key`, the change is to the field's name.
    pub(super) fn record(&self, change: Change, key: Option<&[u8]>, position: usize) {
        let mut changes = self.changes.lock().unwrap_or_else(PoisonError::into_inner);
        changes.entry(change).or_insert_with(|| (0, self.place(key, position))).0 += 1;
    }

    pub(super) fn place(&self, key: Option<&[u8]>, position: usize) -> String {
        let name = escape(&self.fields[position].name);
        match key {
            None => format!("the name {name}"),
            Some(key) if position == 0 => format!("the key {}", quote(key)),
            Some(key) => format!("{name} of row {}", quote(key)),
        }
    }

    pub fn report_changes(&self, progress: &dyn Progress) {
        for (change, (count, first)) in &*self.changes.lock().unwrap_or_else(PoisonError::into_inner) {
            progress.note(&format!(
                "{} ({}{first}) {}",
                counted(*count, "value"),
                if *count > 1 { "first " } else { "" },
                change.explanation()
            ));
        }
    }
}

fn changed_meanwhile(cause: String) -> TransferError {
    TransferError::failed(format!("{cause}\nRun it again, read a snapshot with --snapshot, or use --format jsonl."))
}
