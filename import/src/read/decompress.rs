//! Detects compression from an input's first bytes, and undoes it.

use std::io::{self, Cursor, Read};

use super::entry::{Notes, invalid_input};

/// The magic numbers of formats that are not text, each with the error that says what to do.
const UNSUPPORTED_FORMATS: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "this is a zip archive or a workbook: unpack it, or save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "this is an Excel workbook: save the sheet as CSV"),
    (b"\xfd7zXZ\0", "this is compressed with xz: pipe it in through xz -dc"),
    (b"BZh91AY&", "this is compressed with bzip2: pipe it in through bzip2 -dc"),
    (b"PAR1\x15", "this is a Parquet file: convert it to CSV or JSON Lines"),
    (b"%PDF-", "this is a PDF document, and no table"),
];

/// Returns the input itself if it is not compressed with gzip or zstd.
pub fn decompress(mut input: Box<dyn Read>, notes: &Notes) -> io::Result<Box<dyn Read>> {
    let mut magic = Vec::new();
    input.by_ref().take(8).read_to_end(&mut magic)?;
    if let Some((_, advice)) = UNSUPPORTED_FORMATS.iter().find(|(start, _)| magic.starts_with(start)) {
        return Err(invalid_input(*advice));
    }
    let input = Cursor::new(magic.clone()).chain(input);
    let (name, inner): (_, Box<dyn Read>) = match magic[..] {
        [0x1f, 0x8b, ..] => ("gzip", Box::new(flate2::read::MultiGzDecoder::new(input))),
        // A zstd frame, or the skippable frame with which parallel compressors begin.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            ("zstd", Box::new(zstd::Decoder::new(input)?))
        }
        _ => return Ok(Box::new(input)),
    };
    notes(&format!("the file is compressed with {name}"));
    Ok(Box::new(Decompressor { name, inner }))
}

/// Wraps a decoder, so that its errors name the compression. Errors of the operating system pass through unchanged.
struct Decompressor {
    name: &'static str,
    inner: Box<dyn Read>,
}

impl Read for Decompressor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).map_err(|error| match error.raw_os_error() {
            Some(_) => error,
            None => invalid_input(format!("the {} data is damaged or cut short: {error}", self.name)),
        })
    }
}
