//! Exports the rows of a scan as CSV or JSON Lines.

use std::io::Write;
use std::path::Path;

use futures::StreamExt;
use futures::future::LocalBoxFuture;
use terrace_client::{Scan, Table};

use crate::error::{Result, TransferError};
use crate::parallel_scan::{read_parts, split_by_region};
use crate::progress::{Progress, Stage};
use crate::write::{CsvWriter, JsonWriter, OutputFile, content_extension, find_columns};

/// The most cell bytes in one line of JSON, so that an import can write each line as one mutation.
const MAX_LINE_BYTES: usize = 8 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OutputFormat {
    Jsonl,
    /// The scan must read one version of each column. Unless `raw`, a field that a spreadsheet would run as a formula
    /// gets a `'` in front.
    Csv {
        raw: bool,
    },
}

/// Whether the name ends in `.csv`, perhaps followed by `.gz` or `.zst`.
pub fn has_csv_extension(path: &Path) -> bool {
    content_extension(path) == "csv"
}

/// Writes the rows to `out`, and returns their number. `is_descending` is the order of the table.
pub fn export<'a>(
    table: &'a Table,
    scan: Scan,
    is_descending: bool,
    format: OutputFormat,
    out: &'a mut dyn Write,
    progress: &'a dyn Progress,
) -> LocalBoxFuture<'a, Result<u64>> {
    Box::pin(async move {
        let parts = split_by_region(table, scan, is_descending).await?;
        let mut csv = None;
        if let OutputFormat::Csv { raw } = format {
            progress.begin(Stage::FindingColumns);
            let columns = find_columns(table, &parts).await?;
            progress.end();
            csv = Some(CsvWriter::begin(columns, raw, out)?);
        }
        progress.begin(Stage::Exporting);
        let mut json = JsonWriter::new(MAX_LINE_BYTES);
        let mut rows = read_parts(table, parts);
        let mut count = 0;
        while let Some(row) = rows.next().await.transpose()? {
            match &mut csv {
                Some(csv) => csv.write(out, &row)?,
                None => json.write(out, &row)?,
            }
            count += u64::from(!row.partial);
            progress.set_rows(count);
        }
        progress.end();
        Ok(count)
    })
}

/// Writes the rows to a file, and returns their number. A name that ends in `.gz` or `.zst` is compressed. An existing
/// file is replaced only once the new one is complete.
pub fn export_to_file<'a>(
    table: &'a Table,
    scan: Scan,
    is_descending: bool,
    format: OutputFormat,
    path: &'a Path,
    progress: &'a dyn Progress,
) -> LocalBoxFuture<'a, Result<u64>> {
    Box::pin(async move {
        let mut file = OutputFile::create(path).map_err(|error| TransferError::file("create", path, error))?;
        let rows = export(table, scan, is_descending, format, file.writer(), progress).await?;
        file.finish().map_err(|error| TransferError::file("write", path, error))?;
        Ok(rows)
    })
}
