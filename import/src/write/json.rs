//! Rows as JSON Lines, for exports and for the output of `--json`.

use std::io::{self, Write};

use terrace_client::{Cell, Row};
use terrace_common::text::escape;

use super::RowWriter;
use crate::value::{ColumnTypes, Value, ValueType};

/// Writes `{"row":"r","cells":[{"column":"f:q","timestamp":1,"value":"v"}]}` for each row. A cell that was read with its own
/// time to live also has `"ttl_ms"`.
pub struct JsonWriter {
    /// A row whose cells are larger than this continues on a further line, with the same key.
    max_line_bytes: usize,
    /// The size of the cells in the unfinished line, if there is one.
    open: Option<usize>,
    types: ColumnTypes,
}

impl JsonWriter {
    pub fn new(max_line_bytes: usize) -> Self {
        Self { max_line_bytes, open: None, types: ColumnTypes::default() }
    }

    /// Writes each value that fits its type as a number, a boolean or that type's text. An import does not undo that.
    pub fn with_types(self, types: ColumnTypes) -> Self {
        Self { types, ..self }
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
                write_value(out, self.types.of_key(), &row.key)?;
                out.write_all(br#","cells":["#)?;
            }
            *self.open.get_or_insert(0) += size;
            out.write_all(br#"{"column":"#)?;
            serde_json::to_writer(&mut *out, &escaped_column(cell))?;
            write!(out, r#","timestamp":{},"value":"#, cell.timestamp)?;
            write_value(out, self.types.of_column(&cell.family, &cell.qualifier), &cell.value)?;
            if let Some(ttl_ms) = cell.ttl_ms {
                write!(out, r#","ttl_ms":{ttl_ms}"#)?;
            }
            out.write_all(b"}")?;
        }
        if row.partial { Ok(()) } else { self.close(out) }
    }

    fn close(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.open.take().map_or(Ok(()), |_| out.write_all(b"]}\n"))
    }
}

impl RowWriter for JsonWriter {
    fn write(&mut self, out: &mut dyn Write, row: &Row) -> crate::error::Result {
        Ok(Self::write(self, out, row)?)
    }
}

fn write_value(out: &mut dyn Write, value_type: Option<ValueType>, stored: &[u8]) -> io::Result<()> {
    match value_type.and_then(|value_type| value_type.decode(stored)) {
        None | Some(Value::Text(_)) => Ok(serde_json::to_writer(out, &escape(stored))?),
        Some(value) => {
            let mut json = Vec::new();
            value.write_json(&mut json);
            out.write_all(&json)
        }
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
