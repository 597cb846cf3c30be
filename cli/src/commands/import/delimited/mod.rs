//! CSV and its kin.

mod layout;
mod mapping;
mod record;

use std::io::{self, BufRead};

pub use layout::Layout;
use mapping::Mapping;
use record::{Dialect, Record};

use super::lines::Lines;
use super::names::{Families, tidy};
use super::{Entries, Entry, Notes, Reading, refusal};

pub struct Delimited {
    lines: Lines<Box<dyn BufRead>>,
    dialect: Dialect,
    record: Record,
    names: Vec<String>,
    /// The header line as it was written, or nothing with `--columns`.
    header: Vec<u8>,
    /// `None` for a file with nothing in it.
    mapping: Option<Mapping>,
    notes: Notes,
}

impl Delimited {
    /// Reads up to the first line of data.
    pub fn new(
        mut lines: Lines<Box<dyn BufRead>>,
        Layout { dialect, lines_before }: Layout,
        reading: &Reading,
        families: &Families,
        notes: Notes,
    ) -> io::Result<Self> {
        for _ in 0..lines_before {
            lines.read(&mut Vec::new())?;
        }
        let record = Record::default();
        let mut this = Self { lines, dialect, record, names: Vec::new(), header: Vec::new(), mapping: None, notes };
        let mut place = "--columns".to_owned();
        if let Some(columns) = &reading.columns {
            this.names = columns.iter().map(|name| tidy(name).to_owned()).collect();
        } else if this.advance()? {
            place = format!("the header on line {}", this.record.line);
            let fields = this.record.fields().map_err(|error| refusal(format!("{place}: {error}")))?;
            this.names = fields.into_iter().map(|name| tidy(name).to_owned()).collect();
            this.header = this.record.text.clone();
        } else {
            return Ok(this);
        }
        let mapping =
            Mapping::new(&this.names, reading, families).map_err(|error| refusal(format!("{place}: {error}")))?;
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

impl Entries for Delimited {
    fn next(&mut self) -> io::Result<Option<Entry<'_>>> {
        loop {
            if !self.advance()? {
                return Ok(None);
            }
            // As in files that were joined end to end.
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
