//! Finds the columns of an export, which CSV's header and Parquet's schema need before the first row is written.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::TryStreamExt;
use terrace_client::{Bytes, Filter, Scan, Table};

use super::OutputFormat;
use crate::error::{Result, TransferError};
use crate::parallel_scan::read_parts;

/// With the row key, this makes 16,384 fields, which is the most that a spreadsheet has.
const MAX_COLUMNS: usize = 16_383;

/// A column's family and qualifier.
pub type Name = (Arc<str>, Bytes);

/// What the values of a column, or the keys, are like.
#[derive(Clone, Copy, Default)]
pub struct Contents {
    has_invalid_utf8: bool,
    has_plain_text: bool,
    has_binary: bool,
}

impl Contents {
    fn add(&mut self, value: &[u8]) {
        if self.has_invalid_utf8 || value.is_empty() {
            return;
        }
        self.has_invalid_utf8 = str::from_utf8(value).is_err();
        let is_control = |byte: u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
        let looks_binary = is_control(value[0]) || is_control(value[value.len() - 1]);
        self.has_binary |= looks_binary;
        self.has_plain_text |= !looks_binary;
    }

    /// Small counters, round floats and tuples are valid UTF-8, but each begins or ends with a control character.
    pub fn is_text(self) -> bool {
        !self.has_invalid_utf8 && (self.has_plain_text || !self.has_binary)
    }
}

#[derive(Default)]
pub struct FoundColumns {
    pub key: Contents,
    pub columns: BTreeMap<Name, Contents>,
}

pub async fn find_columns(table: &Table, parts: &[Scan], format: OutputFormat) -> Result<FoundColumns> {
    // Only Parquet needs the values, to tell text from bytes. A scan with the user's own filter is left as it is.
    let without_values = |part: Scan| {
        let drops_values = format != OutputFormat::Parquet && part.select.filter.is_none();
        if drops_values { part.filter(Filter::KeyOnly { length_as_value: false }) } else { part }
    };
    let mut rows = read_parts(table, parts.iter().cloned().map(without_values).collect());
    let mut found = FoundColumns::default();
    while let Some(row) = rows.try_next().await? {
        found.key.add(&row.key);
        for cell in row.cells {
            let name = (cell.family, cell.qualifier);
            match found.columns.get_mut(&name) {
                Some(contents) => contents.add(&cell.value),
                // Without the copy, the qualifier would keep the scan's whole reply in memory.
                None => found.columns.entry((name.0, Bytes::copy_from_slice(&name.1))).or_default().add(&cell.value),
            }
        }
        if found.columns.len() > MAX_COLUMNS {
            let format = if format == OutputFormat::Parquet { "Parquet" } else { "CSV" };
            return Err(TransferError::failed(format!(
                "the rows have more than {MAX_COLUMNS} columns, the limit for {format}\nChoose some with --column, or use --format jsonl."
            )));
        }
    }
    Ok(found)
}
