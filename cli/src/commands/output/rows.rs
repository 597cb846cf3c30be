//! Prints the rows of `get` and `scan`.

use std::io::{self, Write};

use terrace_client::Row;
use terrace_common::text::escape;
use terrace_import::{JsonWriter, escaped_column};

use super::Grid;

/// Prints rows, whole or in pieces: a line for each cell, or in JSON a line for each row.
pub enum RowPrinter {
    Text(Grid<4>),
    Json(JsonWriter),
}

impl RowPrinter {
    pub fn new(json: bool) -> Self {
        if json {
            Self::Json(JsonWriter::new(usize::MAX))
        } else {
            Self::Text(Grid::new(["ROW", "COLUMN", "TIMESTAMP", "VALUE"]))
        }
    }

    pub fn print(&mut self, out: &mut dyn Write, row: &Row) -> io::Result<()> {
        match self {
            Self::Json(json) => json.write(out, row),
            Self::Text(grid) => row.cells.iter().try_for_each(|cell| {
                grid.push(
                    out,
                    [escape(&row.key), escaped_column(cell), cell.timestamp.to_string(), escape(&cell.value)],
                )
            }),
        }
    }

    pub fn flush(&mut self, out: &mut dyn Write) -> io::Result<()> {
        if let Self::Text(grid) = self {
            grid.flush(out)?;
        }
        out.flush()
    }
}
