//! Turns each row of a Parquet file into an entry.

use std::borrow::Cow;
use std::io;
use std::sync::Arc;

use terrace_client::{Error, Result};
use terrace_common::text::quote;
use terrace_engine::Put;

use super::columns::Columns;
use super::decoder::{Batch, Batches, ParquetFile};
use super::footer::read_metadata;
use crate::read::context::ReadContext;
use crate::read::entry::{Entry, EntryReader, invalid_input};
use crate::read::key::join_key;
use crate::read::row::Row;
use crate::source::RandomFile;
use crate::value::{Value, write_json_string};

pub struct ParquetReader {
    file: Arc<ParquetFile>,
    batches: Batches,
    batch: Batch,
    /// How many rows of `batch`, and of the file, have been returned.
    taken: usize,
    number: u64,
    /// The columns that have had only nulls so far. Writers give a column of nulls any type.
    empty_columns: Vec<usize>,
    context: ReadContext,
}

impl ParquetReader {
    pub fn new(file: RandomFile, context: &ReadContext) -> io::Result<Self> {
        let metadata = read_metadata(&file)?;
        let columns = Columns::of(metadata.file_metadata(), context).map_err(|error| invalid_input(error.message()))?;
        let file = Arc::new(ParquetFile { file, metadata, columns });
        let (batches, context) = (Batches::new(file.clone()), context.clone());
        let empty_columns = (0..file.columns.all.len()).collect();
        Ok(Self { file, batches, batch: Batch::default(), taken: 0, number: 0, empty_columns, context })
    }

    /// Compares the type of each column that has its first value in this batch with its type in earlier files.
    fn note_changed_types(&mut self) {
        let Self { file, batch, empty_columns, context, .. } = self;
        empty_columns.retain(|&position| {
            let is_empty = (0..batch.rows).all(|at| batch.columns[position].get(at).is_none());
            if !is_empty {
                let column = &file.columns.all[position];
                context.note_changed_type(&column.name, column.value_type);
            }
            is_empty
        });
    }

    fn row(&self, at: usize) -> Result<Row<'_>> {
        let Columns { all, key, .. } = &self.file.columns;
        let mut row =
            match (&key[..], &self.context.options.key_separator) {
                (&[only], None) => Row::new(self.batch.columns[only].get(at).ok_or_else(|| {
                    Error::invalid(format!("the key's column {} has no value", quote(&all[only].name)))
                })?),
                (_, separator) => {
                    let parts = key.iter().map(|&column| (&*all[column].name, self.value(column, at)));
                    Row::new(join_key(parts, separator.as_deref())?)
                }
            };
        row.puts.reserve_exact(all.len() - key.len());
        for (column, values) in all.iter().zip(&self.batch.columns) {
            if let (Some((family, qualifier)), Some(value)) = (&column.cell, values.get(at)) {
                let qualifier = qualifier.as_bytes().into();
                row.puts.push(Put { family: family.into(), qualifier, timestamp: None, value: value.into() });
            }
        }
        Ok(row)
    }

    fn value(&self, column: usize, at: usize) -> Option<Value<'_>> {
        let stored = self.batch.columns[column].get(at)?;
        Some(self.file.columns.all[column].value_type.decode(stored).unwrap_or(Value::Bytes(stored)))
    }
}

impl EntryReader for ParquetReader {
    fn next(&mut self) -> io::Result<Option<Entry<'_>>> {
        if self.taken == self.batch.rows {
            let Some(batch) = self.batches.next()? else { return Ok(None) };
            (self.batch, self.taken) = (batch, 0);
            self.note_changed_types();
        }
        self.taken += 1;
        self.number += 1;
        Ok(Some(Entry { line: self.number, parsed: self.row(self.taken - 1) }))
    }

    /// The row as a line of JSON.
    fn text(&self) -> Cow<'_, [u8]> {
        let mut out = Vec::new();
        for (position, column) in self.file.columns.all.iter().enumerate() {
            out.push(if position == 0 { b'{' } else { b',' });
            write_json_string(&mut out, &column.name);
            out.push(b':');
            match self.value(position, self.taken - 1) {
                Some(value) => value.write_json(&mut out),
                None => out.extend(b"null"),
            }
        }
        out.extend(b"}\n");
        out.into()
    }

    fn default_key(&self) -> Option<&str> {
        self.file.columns.default_key.as_deref()
    }

    fn unit(&self) -> &'static str {
        "row"
    }
}
