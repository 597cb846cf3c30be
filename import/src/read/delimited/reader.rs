//! Reads the header of a delimited file, and then turns each record into a row.

use std::borrow::Cow;
use std::io::{self, BufRead};

use super::doubts::RecordCheck;
use super::layout::Layout;
use super::mapping::Mapping;
use super::record::{Dialect, Record};
use crate::read::context::ReadContext;
use crate::read::entry::{Entry, EntryReader, invalid_input};
use crate::read::lines::Lines;
use crate::read::names::trim_name;

pub struct DelimitedReader {
    lines: Lines<Box<dyn BufRead>>,
    dialect: Dialect,
    record: Record,
    check: RecordCheck,
    names: Vec<String>,
    /// The header line as it was written, or empty with `--columns`.
    header: Vec<u8>,
    /// `None` for an empty file.
    mapping: Option<Mapping>,
    context: ReadContext,
}

impl DelimitedReader {
    /// Reads up to the first line of data.
    pub fn new(
        mut lines: Lines<Box<dyn BufRead>>,
        Layout { dialect, lines_before }: Layout,
        context: ReadContext,
    ) -> io::Result<Self> {
        for _ in 0..lines_before {
            lines.read(&mut Vec::new())?;
        }
        let (record, check) = (Record::default(), RecordCheck::new(dialect, &context));
        let mut this =
            Self { lines, dialect, record, check, names: Vec::new(), header: Vec::new(), mapping: None, context };
        let mut origin = "--columns".to_owned();
        if let Some(columns) = &this.context.options.columns {
            this.names = columns.iter().map(|name| trim_name(name).to_owned()).collect();
        } else if this.advance()? {
            origin = format!("the header on line {}", this.record.line);
            let fields = this.record.fields().map_err(|error| invalid_input(format!("{origin}: {error}")))?;
            this.names = fields.into_iter().map(|name| trim_name(name).to_owned()).collect();
            this.header = this.record.text.clone();
        } else {
            (this.context.notes)("the file is empty");
            return Ok(this);
        }
        let mapping =
            Mapping::new(&this.names, &this.context).map_err(|error| invalid_input(format!("{origin}: {error}")))?;
        Ok(Self { mapping: Some(mapping), ..this })
    }

    /// Moves to the next record that is not blank.
    fn advance(&mut self) -> io::Result<bool> {
        while self.record.read(&mut self.lines, self.dialect)? {
            if !self.record.is_blank() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl EntryReader for DelimitedReader {
    fn next(&mut self) -> io::Result<Option<Entry<'_>>> {
        loop {
            if !self.advance()? {
                return Ok(None);
            }
            // The header repeats in files that were concatenated.
            if !self.record.is_header(&self.names) {
                break;
            }
            (self.context.notes)(&format!("line {} has the names of the columns, and is skipped", self.record.line));
        }
        let (record, Some(mapping)) = (&self.record, &self.mapping) else { return Ok(None) };
        self.check.check_is_data(record, &self.names, &self.context)?;
        let quoting = self.check.check_quotes(record, self.lines.number(), self.names.len(), &self.context);
        let parsed = quoting.and_then(|()| mapping.row(&record.fields()?));
        Ok(Some(Entry { line: record.line, parsed }))
    }

    fn text(&self) -> Cow<'_, [u8]> {
        Cow::Borrowed(&self.record.text)
    }

    fn header(&self) -> &[u8] {
        &self.header
    }

    fn default_key(&self) -> Option<&str> {
        self.mapping.as_ref()?.default_key.as_deref()
    }
}
