//! Reads a Parquet file's metadata, and checks it before any row is written.
//!
//! ```text
//! "PAR1" | column chunks | indexes and filters | metadata | its length: u32 | "PAR1"
//! ```

use std::io;
use std::ops::Range;

use parquet::basic::Compression;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};

use super::{damaged, library_error};
use crate::read::entry::invalid_input;
use crate::source::RandomFile;

/// Bounds the memory for a damaged length. It is enough for about a million column chunks.
const MAX_METADATA_BYTES: u64 = 256 << 20;
/// What may lie between the last structure that the metadata locates, and the metadata itself.
const UNLISTED_BYTES: u64 = 1 << 20;

pub fn read_metadata(file: &RandomFile) -> io::Result<ParquetMetaData> {
    let tail = file.read(file.size.saturating_sub(8)..file.size)?;
    let length = match tail.split_first_chunk() {
        Some((length, b"PAR1")) => u64::from(u32::from_le_bytes(*length)),
        Some((_, b"PARE")) => return Err(invalid_input("the Parquet file is encrypted: write it again without that")),
        _ => return Err(invalid_input("the Parquet file has no footer: it is cut short, or is still being written")),
    };
    let start = file.size.checked_sub(length + 8).filter(|_| length <= MAX_METADATA_BYTES);
    let start = start.ok_or_else(|| damaged(format_args!("its metadata would have {length} bytes")))?;
    let metadata = ParquetMetaDataReader::decode_metadata(&file.read(start..start + length)?).map_err(library_error)?;

    let (mut rows, mut data_end) = (0i128, 4u64);
    for group in metadata.row_groups() {
        if group.num_rows() < 0 || group.num_columns() != metadata.file_metadata().schema_descr().num_columns() {
            return Err(damaged("a row group does not fit the schema"));
        }
        rows += i128::from(group.num_rows());
        for chunk in group.columns().iter().filter(|_| group.num_rows() > 0) {
            check_readable(chunk)?;
            let range = byte_range(chunk).filter(|range| range.end <= start);
            data_end = data_end.max(range.ok_or_else(|| damaged("a column lies outside the file"))?.end);
            data_end = data_end.max(end_of_indexes(chunk));
        }
    }
    if rows != i128::from(metadata.file_metadata().num_rows()) {
        return Err(damaged("its row groups do not add up to its number of rows"));
    }
    check_not_joined(file, start.saturating_sub(data_end))?;
    Ok(metadata)
}

/// `None` if the metadata is negative, at which the library would panic.
pub fn byte_range(chunk: &ColumnChunkMetaData) -> Option<Range<u64>> {
    let start = u64::try_from(chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset())).ok()?;
    Some(start..start + u64::try_from(chunk.compressed_size()).ok()?)
}

fn end_of_indexes(chunk: &ColumnChunkMetaData) -> u64 {
    let indexes = [
        (chunk.column_index_offset(), chunk.column_index_length()),
        (chunk.offset_index_offset(), chunk.offset_index_length()),
        (chunk.bloom_filter_offset(), chunk.bloom_filter_length()),
    ];
    let end = |(offset, length): (Option<i64>, Option<i32>)| offset?.checked_add(length.unwrap_or(0).into());
    indexes.into_iter().filter_map(end).max().unwrap_or(0).max(0) as u64
}

fn check_readable(chunk: &ColumnChunkMetaData) -> io::Result<()> {
    let codec = match chunk.compression() {
        _ if chunk.file_path().is_some_and(|path| !path.is_empty()) => {
            return Err(invalid_input("this is only a summary of other Parquet files: import their directory"));
        }
        Compression::BROTLI(_) => "Brotli",
        Compression::LZO => "LZO",
        _ => return Ok(()),
    };
    Err(invalid_input(format!("the Parquet file is compressed with {codec}: write it with Snappy, zstd, gzip or LZ4")))
}

/// If files were joined with `cat`, the last one's metadata would be used to read the first one's pages. The last file
/// then begins about as far into the whole as its metadata lies behind the data that it describes.
fn check_not_joined(file: &RandomFile, gap: u64) -> io::Result<()> {
    const JOINT: &[u8] = b"PAR1PAR1";
    if gap >= 12 && memchr::memmem::find(&file.read(gap.saturating_sub(UNLISTED_BYTES)..gap + 4)?, JOINT).is_some() {
        return Err(invalid_input("these are several Parquet files joined into one: import the files themselves"));
    }
    Ok(())
}
