//! Tells from an input's first bytes what kind of file it is, and undoes its compression.

use std::io::{self, Cursor, Read};

use super::entry::{Notes, invalid_input};

/// The magic numbers of formats that cannot be read, each with its offset and the error that says what to do.
const UNSUPPORTED_FORMATS: [(usize, &[u8], &str); 19] = [
    (0, b"PK\x03\x04", "this is a zip archive or a workbook: unpack it, or save the sheet as CSV"),
    (0, b"\xd0\xcf\x11\xe0", "this is an Excel workbook: save the sheet as CSV"),
    (257, b"ustar\0", "this is a tar archive: unpack it, and import the directory"),
    (257, b"ustar  \0", "this is a tar archive: unpack it, and import the directory"),
    (0, b"7z\xbc\xaf", "this is a 7z archive: unpack it"),
    (0, b"Rar!\x1a", "this is a RAR archive: unpack it"),
    (0, b"\xfd7zXZ\0", "this is compressed with xz: pipe it in through xz -dc"),
    (4, b"1AY&SY", "this is compressed with bzip2: pipe it in through bzip2 -dc"),
    (0, b"\x04\x22\x4d\x18", "this is compressed with LZ4: pipe it in through lz4 -dc"),
    (4, b"sNaPpY", "this is compressed with Snappy: write it with gzip or zstd"),
    (0, b"ORC\x0a", "this is an ORC file: convert it to Parquet"),
    (0, b"Obj\x01", "this is an Avro file: convert it to Parquet"),
    (0, b"ARROW1\0", "this is an Arrow or Feather file: convert it to Parquet"),
    (0, b"SEQ\x06", "this is a Hadoop sequence file: from HBase, import a snapshot instead"),
    (0, b"SQLite format 3\0", "this is an SQLite database: export a table as CSV"),
    (0, b"%PDF-", "this is a PDF document, and no table"),
    (0, b"<?xml", "this is XML: save the table as CSV"),
    (0, b"<!DOCTYPE", "this is a web page, and no table: perhaps a download has failed"),
    (0, b"version https://git-lfs", "this is only a Git LFS pointer: fetch the file with git lfs pull"),
];
/// As far as the last of those reaches.
const MAGIC_BYTES: u64 = 265;
/// A download may be compressed once more than its name says. Many more layers are no accident.
const MAX_LAYERS: usize = 3;
/// The window of `zstd --long=31`, which is its largest. The decoder fills it only as far as the data goes.
const ZSTD_WINDOW_LOG: u32 = 31;

/// An input without its compression.
pub struct Unpacked {
    pub input: Box<dyn Read>,
    pub was_compressed: bool,
    pub is_parquet: bool,
}

pub fn decompress(mut input: Box<dyn Read>, notes: &Notes) -> io::Result<Unpacked> {
    for layer in 0..=MAX_LAYERS {
        let mut magic = Vec::new();
        input.by_ref().take(MAGIC_BYTES).read_to_end(&mut magic)?;
        let has = |at: usize, wanted: &[u8]| magic.get(at..).is_some_and(|rest| rest.starts_with(wanted));
        if let Some((.., advice)) = UNSUPPORTED_FORMATS.iter().find(|(at, wanted, _)| has(*at, wanted)) {
            return Err(invalid_input(*advice));
        }
        let whole = Cursor::new(magic.clone()).chain(input);
        let (name, inner): (_, Box<dyn Read>) = match magic[..] {
            [0x1f, 0x8b, ..] => ("gzip", Box::new(flate2::read::MultiGzDecoder::new(whole))),
            // A zstd frame, or the skippable frame with which parallel compressors begin.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                let mut decoder = zstd::Decoder::new(whole)?;
                decoder.window_log_max(ZSTD_WINDOW_LOG)?;
                ("zstd", Box::new(decoder))
            }
            _ => {
                // A header line may begin with "PAR1" too, but not with a control character soon after it.
                let is_binary = magic.iter().take(16).any(|byte| *byte < 0x20 && !byte.is_ascii_whitespace());
                let is_parquet = is_binary && (has(0, b"PAR1") || has(0, b"PARE"));
                return Ok(Unpacked { input: Box::new(whole), was_compressed: layer > 0, is_parquet });
            }
        };
        notes(&format!("the file is compressed with {name}"));
        input = Box::new(Decompressor { name, inner });
    }
    Err(invalid_input(format!("the file is compressed more than {MAX_LAYERS} times")))
}

/// Wraps a decoder, so that its errors name the compression.
struct Decompressor {
    name: &'static str,
    inner: Box<dyn Read>,
}

impl Read for Decompressor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).map_err(|error| {
            let is_from_store = error.get_ref().is_some_and(|cause| cause.is::<terrace_common::Error>());
            if is_from_store || error.raw_os_error().is_some() {
                return error;
            }
            invalid_input(format!("the {} data is damaged or cut short: {error}", self.name))
        })
    }
}
