//! Rows as CSV or TSV: a line for each row, and a field for each column.

use std::borrow::Cow;
use std::io::{self, Write};
use std::sync::Arc;

use terrace_client::Row;
use terrace_common::text;

use super::RowWriter;
use super::plan::{Change, Plan};
use crate::error::Result;
use crate::value::ValueType;

pub struct CsvWriter {
    plan: Arc<Plan>,
    delimiter: char,
    /// Whether formulas are written without a protective `'`.
    raw: bool,
    /// The last field of the unfinished line, if there is such a line.
    previous: Option<usize>,
}

impl CsvWriter {
    /// Writes the header line.
    pub fn begin(plan: Arc<Plan>, delimiter: char, raw: bool, out: &mut dyn Write) -> Result<Self> {
        let writer = Self { plan, delimiter, raw, previous: None };
        for (position, field) in writer.plan.fields.iter().enumerate() {
            writer.write_delimiters(out, usize::from(position > 0))?;
            writer.write_text(out, None, position, &field.name)?;
        }
        out.write_all(b"\n")?;
        Ok(writer)
    }

    fn write_delimiters(&self, out: &mut dyn Write, count: usize) -> io::Result<()> {
        (0..count).try_for_each(|_| out.write_all(&[self.delimiter as u8]))
    }

    fn write_value(&self, out: &mut dyn Write, key: &[u8], position: usize, stored: &[u8]) -> Result {
        let field = &self.plan.fields[position];
        if stored.is_empty() {
            self.plan.record(Change::Empty, Some(key), position);
        }
        if !field.is_typed || matches!(field.value_type, ValueType::String | ValueType::Bytes) {
            return Ok(self.write_text(out, Some(key), position, stored)?);
        }
        Ok(write_quoted(out, "", &self.plan.decode(key, position, stored)?.to_string())?)
    }

    /// Writes printable UTF-8 as it is, and anything else with `\xNN` escapes.
    fn write_text(&self, out: &mut dyn Write, key: Option<&[u8]>, position: usize, bytes: &[u8]) -> io::Result<()> {
        let text =
            str::from_utf8(bytes).ok().filter(|text| !text.contains(|c: char| c.is_control() && !"\t\r\n".contains(c)));
        if text.is_none() {
            self.plan.record(Change::Escaped, key, position);
        }
        let text = text.map_or_else(|| Cow::Owned(text::escape(bytes)), Cow::Borrowed);
        let is_guarded = !self.raw && is_formula(&text);
        if is_guarded {
            self.plan.record(Change::Formula, key, position);
        }
        write_quoted(out, if is_guarded { "'" } else { "" }, &text)
    }
}

impl RowWriter for CsvWriter {
    fn write(&mut self, out: &mut dyn Write, row: &Row) -> Result {
        let mut previous = match self.previous.take() {
            Some(previous) => previous,
            None => self.write_value(out, &row.key, 0, &row.key).map(|()| 0)?,
        };
        for cell in &row.cells {
            let position = self.plan.position(&row.key, cell, previous)?;
            self.write_delimiters(out, position - previous)?;
            self.write_value(out, &row.key, position, &cell.value)?;
            previous = position;
        }
        if row.partial {
            self.previous = Some(previous);
            return Ok(());
        }
        self.write_delimiters(out, self.plan.fields.len() - 1 - previous)?;
        Ok(out.write_all(b"\n")?)
    }
}

/// Writes `guard` and `text`, in quotes if a reader could take a part of it for a delimiter.
fn write_quoted(out: &mut dyn Write, guard: &str, text: &str) -> io::Result<()> {
    if text.contains([',', ';', '\t', '"', '\r', '\n']) {
        write!(out, "\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        write!(out, "{guard}{text}")
    }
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
