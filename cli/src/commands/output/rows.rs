//! Prints the rows of `get` and `scan`.

use std::io::{self, Write};

use terrace_client::Row;
use terrace_common::text::{escape, quote};
use terrace_import::{ColumnTypes, JsonWriter, ValueType, escaped_column};

use super::{Grid, note};

/// Prints rows, whole or in pieces: a line for each cell, or in JSON a line for each row.
pub struct RowPrinter {
    layout: Layout,
    types: ColumnTypes,
    has_noted_misfit: bool,
}

enum Layout {
    Text(Grid<4>),
    Json(JsonWriter),
}

impl RowPrinter {
    /// A value that does not fit its type is printed as bytes.
    pub fn new(json: bool, types: ColumnTypes) -> Self {
        let layout = if json {
            Layout::Json(JsonWriter::new(usize::MAX).with_types(types.clone()))
        } else {
            Layout::Text(Grid::new(["ROW", "COLUMN", "TIMESTAMP", "VALUE"]))
        };
        Self { layout, types, has_noted_misfit: false }
    }

    pub fn print(&mut self, out: &mut dyn Write, row: &Row) -> io::Result<()> {
        if !self.types.0.is_empty() && !self.has_noted_misfit {
            self.note_misfit(row);
        }
        let show = |value_type: Option<ValueType>, stored: &[u8]| {
            value_type.and_then(|value_type| value_type.format(stored)).unwrap_or_else(|| escape(stored))
        };
        match &mut self.layout {
            Layout::Json(json) => json.write(out, row),
            Layout::Text(grid) => row.cells.iter().try_for_each(|cell| {
                let key = show(self.types.of_key(), &row.key);
                let value = show(self.types.of_column(&cell.family, &cell.qualifier), &cell.value);
                grid.push(out, [key, escaped_column(cell), cell.timestamp.to_string(), value])
            }),
        }
    }

    fn note_misfit(&mut self, row: &Row) {
        let cells = row.cells.iter().map(|cell| (self.types.of_column(&cell.family, &cell.qualifier), &cell.value));
        let mut all = [(self.types.of_key(), &row.key)].into_iter().chain(cells);
        if let Some((Some(value_type), stored)) = all.find(|(given, stored)| given.is_some_and(|it| !it.fits(stored))) {
            let (stored, key) = (quote(stored), quote(&row.key));
            note(&format!("{stored} in row {key} is no {value_type}; what does not fit its type is printed as bytes"));
            self.has_noted_misfit = true;
        }
    }

    pub fn flush(&mut self, out: &mut dyn Write) -> io::Result<()> {
        if let Layout::Text(grid) = &mut self.layout {
            grid.flush(out)?;
        }
        out.flush()
    }
}
