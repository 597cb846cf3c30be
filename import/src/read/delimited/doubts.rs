//! Looks for signs that a delimited file, although it can be parsed, does not mean what it is parsed as.
//!
//! Where the usual reading is likely right, the user gets a note that names the option for the other. Where it is likely
//! wrong, the import stops.

use std::io;

use terrace_client::{Error, Result};
use terrace_common::text::quote;

use super::layout::SampleRecord;
use super::record::{Dialect, Record};
use crate::read::context::ReadContext;
use crate::read::entry::invalid_input;
use crate::read::names::trim_name;
use crate::read::options::QuoteEscape;

/// How the line of totals in a report begins.
const TOTAL_LABELS: [&str; 7] = ["total", "total:", "totals", "grand total", "subtotal", "summe", "gesamt"];

/// `records` begin with the header, and `skipped` lines precede the sample.
pub(super) fn check_header(
    records: &[SampleRecord],
    is_below_title: bool,
    skipped: u64,
    context: &ReadContext,
) -> io::Result<()> {
    let ([header, rows @ ..], ReadContext { options, notes, .. }) = (records, context) else { return Ok(()) };
    let line = skipped + header.line;
    let first_name = header.fields.iter().find(|name| !name.is_empty()).map_or("", String::as_str);
    if is_below_title && options.key.is_none() && (rows.is_empty() || is_value(first_name)) {
        return Err(invalid_input(format!(
            "the header could be line {line}, or a line of fewer fields above it: say how many lines precede it with \
             --skip-lines, and if need be give --delimiter"
        )));
    }
    let is_rule = |field: &String| field.len() >= 3 && field.chars().all(|c| "-=:+".contains(c));
    let is_drawn =
        |row: &SampleRecord| row.fields.iter().any(is_rule) && row.fields.iter().all(|it| it.is_empty() || is_rule(it));
    if let Some(rule) = rows.first().filter(|row| is_drawn(row) && options.skip_lines.is_none()) {
        return Err(invalid_input(format!(
            "line {} is the rule of a table that is drawn as text, whose values are padded: save the table as CSV",
            skipped + rule.line
        )));
    }
    if options.skip_lines.is_some() {
        return Ok(());
    }
    let below = |position: usize| rows.first().and_then(|row| row.fields.get(position));
    let is_data =
        |(position, name): &(usize, &String)| is_value(name) || (!name.is_empty() && below(*position) == Some(*name));
    let is_repeated = rows.first().is_some_and(|row| row.fields == header.fields);
    if let Some((_, name)) =
        header.fields.iter().enumerate().find(is_data).filter(|_| options.key.is_none() && !is_repeated)
    {
        notes(&format!(
            "line {line} is taken as the header, although {} looks like a value; if there is none, name the columns with --columns",
            quote(name)
        ));
    } else if first_name.starts_with('#') && first_name.len() > 1 {
        notes(&format!(
            "line {line} is taken as the header, although it begins with #; if that is wrong, use --skip-lines"
        ));
    } else if let Some(second) = rows.first().filter(|_| !is_repeated && is_second_header(rows)) {
        notes(&format!(
            "line {} is taken as data, although it has words where the later lines have numbers; if it is a header, use --skip-lines",
            skipped + second.line
        ));
    }
    Ok(())
}

/// Whether the text is a number, a date, a time or an email address.
fn is_value(text: &str) -> bool {
    let is_number = text.trim_start_matches(['-', '+']).starts_with(|c: char| c.is_ascii_digit())
        && text.chars().all(|c| c.is_ascii_digit() || ".,:/-+ TZ".contains(c));
    is_number || text.split_once('@').is_some_and(|(user, host)| !user.is_empty() && host.contains('.'))
}

/// Whether the first row has only words, and one of them stands above a column of numbers.
fn is_second_header(rows: &[SampleRecord]) -> bool {
    let [first, later @ ..] = rows else { return false };
    let is_numeric = |position: usize| later.iter().all(|row| row.fields.get(position).is_some_and(|it| is_value(it)));
    later.len() >= 2
        && !first.fields.iter().any(|field| is_value(field))
        && first.fields.iter().enumerate().any(|(position, field)| !field.is_empty() && is_numeric(position))
}

/// Notes the conventions of other dialects that the sample shows.
pub(super) fn note_dialect(records: &[SampleRecord], dialect: Dialect, skipped: u64, context: &ReadContext) {
    let note = |is_sign: &dyn Fn(&SampleRecord) -> bool, text: &str| {
        if let Some(record) = records.iter().find(|record| is_sign(record)) {
            (context.notes)(&format!("line {} {text}", skipped + record.line));
        }
    };
    note(
        &|record| record.fields.iter().any(|field| field == "\\N"),
        "has \\N, which databases write for a null: it is stored as that text, and other backslashes are kept too",
    );
    if records.len() > 1 && records.iter().all(|record| record.quoting.is_padded) {
        note(&|_| true, "and the following lines have spaces before their fields, which are stored with the values");
    }
    if !dialect.quotes {
        return;
    }
    note(&|record| record.quoting.follows_space, "has a space before a quote, so the space and the quotes are stored");
    if context.options.quote_escape.is_some() {
        return;
    }
    // A writer that quotes every text has quoted the header too.
    if dialect.delimiter == '\t' && records.first().is_some_and(|header| !header.quoting.is_needless) {
        note(
            &|record| record.quoting.is_needless,
            "has a field in quotes, which are removed; if they are part of the text, use --no-quotes",
        );
    }
    if dialect.escape == QuoteEscape::Doubled && !records.iter().any(|record| record.quoting.has_doubled_quote) {
        note(
            &|record| record.quoting.has_doubled_backslash,
            "has \\\\ in quotes, which is stored as two backslashes; if Spark wrote it, use --quote-escape backslash",
        );
    }
}

/// Checks each record of a file's data.
pub(super) struct RecordCheck {
    dialect: Dialect,
    /// The user has said how fields are quoted.
    is_dialect_given: bool,
    has_noted_line_break: bool,
    has_noted_name: bool,
}

impl RecordCheck {
    pub fn new(dialect: Dialect, context: &ReadContext) -> Self {
        let is_dialect_given = context.options.quote_escape.is_some();
        Self { dialect, is_dialect_given, has_noted_line_break: false, has_noted_name: false }
    }

    /// An error makes the record a bad line. The header has `width` fields, and the record ends on `last_line`.
    pub fn check_quotes(&mut self, record: &Record, last_line: u64, width: usize, context: &ReadContext) -> Result<()> {
        if self.is_dialect_given {
            return Ok(());
        }
        let is_doubled = self.dialect.escape == QuoteEscape::Doubled;
        if is_doubled && record.quoting.is_irregular && memchr::memmem::find(&record.text, b"\\\"").is_some() {
            return Err(Error::invalid(
                "a field has \\\" in quotes: if that stands for a quote, as it does for Spark, use --quote-escape backslash, \
                 and otherwise --quote-escape doubled",
            ));
        }
        if last_line == record.line {
            return Ok(());
        }
        // If each line would be a row by itself, two stray quotes may have swallowed the lines between them.
        let text = String::from_utf8_lossy(&record.text);
        let widths = || {
            text.split(['\r', '\n'])
                .filter(|line| !line.is_empty())
                .map(|line| line.split(self.dialect.delimiter).count())
        };
        if self.dialect.delimiter == '\t' && widths().all(|found| found == width) {
            return Err(Error::invalid(format!(
                "a quote here and one on line {last_line} enclose lines that look like rows: if quotes are ordinary text, use \
                 --no-quotes, and otherwise --quote-escape doubled"
            )));
        }
        if !self.has_noted_line_break && widths().all(|found| found >= width) {
            self.has_noted_line_break = true;
            (context.notes)(&format!(
                "quotes make one row of lines {} to {last_line}, which each look like a row; if quotes are ordinary text, use --no-quotes",
                record.line
            ));
        }
        Ok(())
    }

    /// Refuses the header of another file that was joined to this one, since the lines below it would be misread.
    /// Notes a line that only resembles a header, or a report's line of totals.
    pub fn check_is_data(&mut self, record: &Record, names: &[String], context: &ReadContext) -> io::Result<()> {
        let first = record.raw_fields().next().unwrap_or_default();
        if TOTAL_LABELS.iter().any(|label| label.as_bytes().eq_ignore_ascii_case(first)) {
            (context.notes)(&format!(
                "line {} is taken as a row, although it begins with {}",
                record.line,
                quote(first)
            ));
        }
        let is_name =
            |field: &[u8]| !field.is_empty() && names.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(field));
        if context.options.columns.is_some() || !record.raw_fields().take(2).any(is_name) {
            return Ok(());
        }
        let fields: Vec<_> = record.fields().unwrap_or_default().into_iter().map(trim_name).collect();
        // Names that are numbers, as in a matrix, may well recur as values.
        let words = || names.iter().filter(|name| !name.is_empty() && !is_value(name));
        let is_present = |name: &&String| fields.iter().any(|field| field.eq_ignore_ascii_case(name));
        let (line, present) = (record.line, words().filter(is_present).count());
        if present >= 2 && 2 * present > words().count() {
            return Err(invalid_input(format!(
                "line {line} looks like the header of another file, with other columns or another order: give the files one by one"
            )));
        }
        if !self.has_noted_name && fields.first().is_some_and(|first| !first.is_empty() && *first == names[0]) {
            self.has_noted_name = true;
            (context.notes)(&format!(
                "line {line} is taken as data, although it begins like the header, with {}",
                quote(&names[0])
            ));
        }
        Ok(())
    }
}
