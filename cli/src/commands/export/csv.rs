//! A table as a spreadsheet: a line for each row, and a field for each column.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io::{self, Write};
use std::sync::Arc;

use terrace_client::{Bytes, Filter, Row, Table};
use terrace_common::text;

use crate::commands::arguments::ScanArgs;
use crate::commands::output::waiting;
use crate::commands::{Failure, Result};

/// With the row key, as many as a spreadsheet has.
const MOST_COLUMNS: usize = 16_383;

type Name = (Arc<str>, Bytes);

pub struct Sheet {
    /// In the order of a row's cells.
    columns: Vec<Name>,
    raw: bool,
    /// How many columns of the current line are written, once its key is.
    written: Option<usize>,
}

impl Sheet {
    /// Finds the columns, which takes a scan of its own, and writes the header line.
    pub async fn begin(table: &Table, rows: &ScanArgs, raw: bool, out: &mut dyn Write) -> Result<Self> {
        let columns = waiting("finding the columns", find_columns(table, rows)).await?;
        let sheet = Self { columns, raw, written: None };
        out.write_all(b"row")?;
        for name in &sheet.columns {
            out.write_all(b",")?;
            sheet.field(out, &joined(name))?;
        }
        out.write_all(b"\n")?;
        Ok(sheet)
    }

    pub fn print(&mut self, out: &mut dyn Write, row: &Row) -> Result {
        if self.written.is_none() {
            self.field(out, &row.key)?;
        }
        let mut written = self.written.take().unwrap_or(0);
        for cell in &row.cells {
            let name = (cell.family.clone(), cell.qualifier.clone());
            let Ok(skipped) = self.columns[written..].binary_search(&name) else {
                let name = text::quote(joined(&name));
                return Err(Failure::failed(format!(
                    "column {name} appeared during the export\nRun it again, or use --format jsonl."
                )));
            };
            out.write_all(&b",".repeat(skipped + 1))?;
            self.field(out, &cell.value)?;
            written += skipped + 1;
        }
        if row.partial {
            self.written = Some(written);
            return Ok(());
        }
        Ok(writeln!(out, "{}", ",".repeat(self.columns.len() - written))?)
    }

    /// Text is written as it is, and anything else escaped.
    fn field(&self, out: &mut dyn Write, bytes: &[u8]) -> io::Result<()> {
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

async fn find_columns(table: &Table, rows: &ScanArgs) -> Result<Vec<Name>> {
    let mut scan = rows.scan();
    if rows.cells.filter.is_none() {
        scan = scan.filter(Filter::KeyOnly { length_as_value: false });
    }
    let (mut rows, mut names) = (table.scan(scan), BTreeSet::new());
    while let Some(row) = rows.next().await.transpose()? {
        for cell in row.cells {
            let name = (cell.family, cell.qualifier);
            if !names.contains(&name) {
                // The copy lets go of the page that the name came in.
                names.insert((name.0, Bytes::copy_from_slice(&name.1)));
            }
        }
        if names.len() > MOST_COLUMNS {
            return Err(Failure::failed(format!(
                "the rows have more than {MOST_COLUMNS} columns, the limit for CSV\nChoose some with --column, or use --format jsonl."
            )));
        }
    }
    Ok(names.into_iter().collect())
}

fn joined((family, qualifier): &Name) -> Vec<u8> {
    [family.as_bytes(), b":", qualifier].concat()
}

/// Whether a spreadsheet might run `text`. A negative number is only a number.
fn is_formula(text: &str) -> bool {
    let is_number = |digits: &str| digits.starts_with(|c: char| c.is_ascii_digit()) && digits.parse::<f64>().is_ok();
    let starts_one =
        text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    starts_one && !text.strip_prefix('-').is_some_and(is_number)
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
