//! Reads the header of a delimited file, and then turns each record into a row.

use std::io::{self, BufRead};

use super::layout::Layout;
use super::mapping::Mapping;
use super::record::{Dialect, Record};
use crate::read::entry::{Entry, EntryReader, Notes, invalid_input};
use crate::read::lines::Lines;
use crate::read::names::{Families, trim_name};
use crate::read::options::ReadOptions;

pub struct DelimitedReader {
    lines: Lines<Box<dyn BufRead>>,
    dialect: Dialect,
    record: Record,
    names: Vec<String>,
    /// The header line as it was written, or empty with `--columns`.
    header: Vec<u8>,
    /// `None` for an empty file.
    mapping: Option<Mapping>,
    notes: Notes,
}

impl DelimitedReader {
    /// Reads up to the first line of data.
    pub fn new(
        mut lines: Lines<Box<dyn BufRead>>,
        Layout { dialect, lines_before }: Layout,
        options: &ReadOptions,
        families: &Families,
        notes: Notes,
    ) -> io::Result<Self> {
        for _ in 0..lines_before {
            lines.read(&mut Vec::new())?;
        }
        let record = Record::default();
        let mut this = Self { lines, dialect, record, names: Vec::new(), header: Vec::new(), mapping: None, notes };
        let mut origin = "--columns".to_owned();
        if let Some(columns) = &options.columns {
            this.names = columns.iter().map(|name| trim_name(name).to_owned()).collect();
        } else if this.advance()? {
            origin = format!("the header on line {}", this.record.line);
            let fields = this.record.fields().map_err(|error| invalid_input(format!("{origin}: {error}")))?;
            this.names = fields.into_iter().map(|name| trim_name(name).to_owned()).collect();
            this.header = this.record.text.clone();
        } else {
            return Ok(this);
        }
        let mapping = Mapping::new(&this.names, options, families)
            .map_err(|error| invalid_input(format!("{origin}: {error}")))?;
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
            (self.notes)(&format!("line {} has the names of the columns, and is skipped", self.record.line));
        }
        let (line, fields) = (self.record.line, self.record.fields());
        Ok(self.mapping.as_ref().map(|mapping| Entry { line, parsed: fields.and_then(|fields| mapping.row(&fields)) }))
    }

    fn text(&self) -> &[u8] {
        &self.record.text
    }

    fn header(&self) -> &[u8] {
        &self.header
    }
}
