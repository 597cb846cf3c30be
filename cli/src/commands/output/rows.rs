use std::io::{self, Write};

use terrace_client::{Cell, Row};
use terrace_common::text::escape;

use super::Grid;

/// Prints rows, whole or in pieces: a line for each cell, or in JSON a line for each row.
pub enum RowPrinter {
    Text(Grid<4>),
    Json(JsonRows),
}

impl RowPrinter {
    pub fn new(json: bool) -> Self {
        if json {
            Self::Json(JsonRows::new(usize::MAX))
        } else {
            Self::Text(Grid::new(["ROW", "COLUMN", "TIMESTAMP", "VALUE"]))
        }
    }

    pub fn print(&mut self, out: &mut dyn Write, row: &Row) -> io::Result<()> {
        match self {
            Self::Json(json) => json.print(out, row),
            Self::Text(grid) => row.cells.iter().try_for_each(|cell| {
                grid.push(out, [escape(&row.key), column(cell), cell.timestamp.to_string(), escape(&cell.value)])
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

/// Writes `{"row":"r","cells":[{"column":"f:q","timestamp":1,"value":"v"}]}`, piece by piece.
pub struct JsonRows {
    /// A row whose cells are larger than this goes on in a further line.
    line_bytes: usize,
    /// The size of the cells in the line that is open.
    open: Option<usize>,
}

impl JsonRows {
    pub fn new(line_bytes: usize) -> Self {
        Self { line_bytes, open: None }
    }

    pub fn print(&mut self, out: &mut dyn Write, row: &Row) -> io::Result<()> {
        for cell in &row.cells {
            let size = cell.family.len() + cell.size();
            if self.open.is_some_and(|bytes| bytes.saturating_add(size) > self.line_bytes) {
                self.close(out)?;
            }
            if self.open.is_some() {
                out.write_all(b",")?;
            } else {
                out.write_all(br#"{"row":"#)?;
                serde_json::to_writer(&mut *out, &escape(&row.key))?;
                out.write_all(br#","cells":["#)?;
            }
            *self.open.get_or_insert(0) += size;
            out.write_all(br#"{"column":"#)?;
            serde_json::to_writer(&mut *out, &column(cell))?;
            write!(out, r#","timestamp":{},"value":"#, cell.timestamp)?;
            serde_json::to_writer(&mut *out, &escape(&cell.value))?;
            out.write_all(b"}")?;
        }
        if row.partial { Ok(()) } else { self.close(out) }
    }

    fn close(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.open.take().map_or(Ok(()), |_| out.write_all(b"]}\n"))
    }
}

fn column(cell: &Cell) -> String {
    escape([cell.family.as_bytes(), b":", &cell.qualifier].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(line_bytes: usize) -> Vec<String> {
        let (mut json, mut out) = (JsonRows::new(line_bytes), Vec::new());
        let mut row = Row::new("r\"".into(), vec![Cell::new("f".into(), "q".into(), 1, b"\xff"[..].into())]);
        for partial in [true, false] {
            row.partial = partial;
            json.print(&mut out, &row).unwrap();
        }
        String::from_utf8(out).unwrap().lines().map(String::from).collect()
    }

    #[test]
    fn pieces_join_in_one_line_until_it_is_full() {
        let cell = r#"{"column":"f:q","timestamp":1,"value":"\\xFF"}"#;
        assert_eq!(lines(usize::MAX), [format!(r#"{{"row":"r\"","cells":[{cell},{cell}]}}"#)]);
        assert_eq!(lines(1), vec![format!(r#"{{"row":"r\"","cells":[{cell}]}}"#); 2]);
    }
}
