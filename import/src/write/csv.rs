//! Rows as CSV: a line for each row, and a field for each column.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io::{self, Write};
use std::sync::Arc;

use futures::StreamExt;
use terrace_client::{Bytes, Filter, Row, Scan, Table};
use terrace_common::text;

use crate::error::{Result, TransferError};
use crate::parallel_scan::read_parts;

/// With the row key, this makes 16,384 fields, which is the most that a spreadsheet has.
const MAX_COLUMNS: usize = 16_383;

/// A column's family and qualifier.
type Name = (Arc<str>, Bytes);

pub struct CsvWriter {
    /// Sorted, like the cells of a row.
    columns: Vec<Name>,
    /// Whether formulas are written without a protective `'`.
    raw: bool,
    /// How many columns of the unfinished line have been written, if there is such a line.
    written: Option<usize>,
}

impl CsvWriter {
    /// Writes the header line. `columns` comes from [`find_columns`].
    pub fn begin(columns: Vec<Name>, raw: bool, out: &mut dyn Write) -> Result<Self> {
        let writer = Self { columns, raw, written: None };
        out.write_all(b"row")?;
        for name in &writer.columns {
            out.write_all(b",")?;
            writer.write_field(out, &joined(name))?;
        }
        out.write_all(b"\n")?;
        Ok(writer)
    }

    pub fn write(&mut self, out: &mut dyn Write, row: &Row) -> Result {
        if self.written.is_none() {
            self.write_field(out, &row.key)?;
        }
        let mut written = self.written.take().unwrap_or(0);
        for cell in &row.cells {
            let name = (cell.family.clone(), cell.qualifier.clone());
            let Ok(skipped) = self.columns[written..].binary_search(&name) else {
                let name = text::quote(joined(&name));
                return Err(TransferError::failed(format!(
                    "column {name} appeared during the export\nRun it again, or use --format jsonl."
                )));
            };
            out.write_all(&b",".repeat(skipped + 1))?;
            self.write_field(out, &cell.value)?;
            written += skipped + 1;
        }
        if row.partial {
            self.written = Some(written);
            return Ok(());
        }
        Ok(writeln!(out, "{}", ",".repeat(self.columns.len() - written))?)
    }

    /// Writes printable UTF-8 as it is, and anything else with `\xNN` escapes.
    fn write_field(&self, out: &mut dyn Write, bytes: &[u8]) -> io::Result<()> {
        let text =
            str::from_utf8(bytes).ok().filter(|text| !text.contains(|c: char| c.is_control() && !"\t\r\n".contains(c)));
        let text = text.map_or_else(|| Cow::Owned(text::escape(bytes)), Cow::Borrowed);
        let guard = if !self.raw && is_formula(&text) { "'" } else { "" };
        if text.contains([',', ';', '\t', '"', '\r', '\n']) {
            write!(out, "\"{guard}{}\"", text.replace('"', "\"\""))
        } else {
            write!(out, "{guard}{text}")
        }
    }
}

/// Scans the rows for the names of their columns, which the header needs before the first row is written.
pub async fn find_columns(table: &Table, parts: &[Scan]) -> Result<Vec<Name>> {
    // The values are not needed, so the servers drop them. A scan with the user's own filter is left as it is.
    let without_values = |part: Scan| {
        if part.select.filter.is_none() { part.filter(Filter::KeyOnly { length_as_value: false }) } else { part }
    };
    let parts = parts.iter().cloned().map(without_values).collect();
    let (mut rows, mut names) = (read_parts(table, parts), BTreeSet::new());
    while let Some(row) = rows.next().await.transpose()? {
        for cell in row.cells {
            let name = (cell.family, cell.qualifier);
            if !names.contains(&name) {
                // Without the copy, the qualifier would keep the scan's whole reply in memory.
                names.insert((name.0, Bytes::copy_from_slice(&name.1)));
            }
        }
        if names.len() > MAX_COLUMNS {
            return Err(TransferError::failed(format!(
                "the rows have more than {MAX_COLUMNS} columns, the limit for CSV\nChoose some with --column, or use --format jsonl."
            )));
        }
    }
    Ok(names.into_iter().collect())
}

fn joined((family, qualifier): &Name) -> Vec<u8> {
    [family.as_bytes(), b":", qualifier].concat()
}

/// Whether a spreadsheet might run `text` as a formula. A negative number begins with `-`, but is harmless.
fn is_formula(text: &str) -> bool {
    let is_number = |digits: &str| digits.starts_with(|c: char| c.is_ascii_digit()) && digits.parse::<f64>().is_ok();
    let starts_like_formula =
        text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    starts_like_formula && !text.strip_prefix('-').is_some_and(is_number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formulas_are_told_from_numbers_and_text() {
        for text in ["=1+1", "+1", "-1+1", "-inf", "@SUM(A1)", " =A1", "\n=A1", "\tx", "＝1"] {
            assert!(is_formula(text), "{text:?}");
        }
        for text in ["", "-5", "-1.5e3", "a=b", "007"] {
            assert!(!is_formula(text), "{text:?}");
        }
    }
}
