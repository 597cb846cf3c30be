//! Rows as JSON Lines, for exports and for the output of `--json`.

use std::io::{self, Write};

use terrace_client::{Cell, Row};
use terrace_common::text::escape;

/// Writes `{"row":"r","cells":[{"column":"f:q","timestamp":1,"value":"v"}]}` for each row.
pub struct JsonWriter {
    /// A row whose cells are larger than this continues on a further line, with the same key.
    max_line_bytes: usize,
    /// The size of the cells in the unfinished line, if there is one.
    open: Option<usize>,
}

impl JsonWriter {
    pub fn new(max_line_bytes: usize) -> Self {
        Self { max_line_bytes, open: None }
    }

    pub fn write(&mut self, out: &mut dyn Write, row: &Row) -> io::Result<()> {
        for cell in &row.cells {
            let size = cell.family.len() + cell.size();
            if self.open.is_some_and(|bytes| bytes.saturating_add(size) > self.max_line_bytes) {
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
            serde_json::to_writer(&mut *out, &escaped_column(cell))?;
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

/// `FAMILY:QUALIFIER`, with unprintable bytes escaped.
pub fn escaped_column(cell: &Cell) -> String {
    escape([cell.family.as_bytes(), b":", &cell.qualifier].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(max_line_bytes: usize) -> Vec<String> {
        let (mut json, mut out) = (JsonWriter::new(max_line_bytes), Vec::new());
        let mut row = Row::new("r\"".into(), vec![Cell::new("f".into(), "q".into(), 1, b"\xff"[..].into())]);
        for partial in [true, false] {
            row.partial = partial;
            json.write(&mut out, &row).unwrap();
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
