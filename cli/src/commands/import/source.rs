use std::fs::{self, File};
use std::io::{self, Cursor, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use indicatif::ProgressBar;

use super::{Notes, refusal};
use crate::commands::output::progress;
use crate::commands::{Failure, Result};

/// Files that are no text, by their first bytes, and what to do about each.
const FOREIGN: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "this is a zip archive or a workbook: unpack it, or save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "this is an Excel workbook: save the sheet as CSV"),
    (b"\xfd7zXZ\0", "this is compressed with xz: pipe it in through xz -dc"),
    (b"BZh91AY&", "this is compressed with bzip2: pipe it in through bzip2 -dc"),
    (b"PAR1\x15", "this is a Parquet file: convert it to CSV or JSON Lines"),
    (b"%PDF-", "this is a PDF document, and no table"),
];

/// The file or standard input, not yet read.
pub struct Source {
    file: File,
    metadata: fs::Metadata,
}

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let file = if path.as_os_str() == "-" {
                io::stdin().as_fd().try_clone_to_owned()?.into()
            } else {
                File::open(path)?
            };
            let metadata = File::metadata(&file)?;
            if metadata.is_dir() { Err(io::ErrorKind::IsADirectory.into()) } else { Ok(Self { file, metadata }) }
        };
        open().map_err(|error| Failure::file("read", path, error))
    }

    /// Refuses an output that would overwrite the input.
    pub fn check_distinct(&self, output: &Path) -> Result {
        let identity = |metadata: &fs::Metadata| (metadata.dev(), metadata.ino());
        if self.metadata.is_file()
            && fs::metadata(output).is_ok_and(|other| identity(&other) == identity(&self.metadata))
        {
            return Err(Failure::usage("--rejects names the file that is being imported: choose another"));
        }
        Ok(())
    }

    pub fn with_progress(self) -> (ProgressBar, Box<dyn Read + Send>) {
        let bar = if self.metadata.is_file() {
            progress("{wide_bar} {bytes}/{total_bytes}, {msg} ({eta} left)", Some(self.metadata.len()))
        } else {
            progress("{spinner} {bytes}, {msg} ({elapsed})", None)
        };
        let bar = bar.with_message("0 rows");
        let input = Box::new(bar.wrap_read(self.file));
        (bar, input)
    }
}

/// Undoes the compression that the first bytes announce.
pub fn decompress(mut input: Box<dyn Read>, notes: &Notes) -> io::Result<Box<dyn Read>> {
    let mut magic = Vec::new();
    input.by_ref().take(8).read_to_end(&mut magic)?;
    if let Some((_, advice)) = FOREIGN.iter().find(|(start, _)| magic.starts_with(start)) {
        return Err(refusal(*advice));
    }
    let input = Cursor::new(magic.clone()).chain(input);
    let (name, inner): (_, Box<dyn Read>) = match magic[..] {
        [0x1f, 0x8b, ..] => ("gzip", Box::new(flate2::read::MultiGzDecoder::new(input))),
        // A frame, or a skippable one as parallel compressors write first.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            ("zstd", Box::new(zstd::Decoder::new(input)?))
        }
        _ => return Ok(Box::new(input)),
    };
    notes(&format!("the file is compressed with {name}"));
    Ok(Box::new(Decompressed { name, inner }))
}

/// Says in a decompressor's errors that they are about compression.
struct Decompressed {
    name: &'static str,
    inner: Box<dyn Read>,
}

impl Read for Decompressed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).map_err(|error| match error.raw_os_error() {
            Some(_) => error,
            None => refusal(format!("the {} data is damaged or cut short: {error}", self.name)),
        })
    }
}
