//! An export's output file, compressed according to its name.

use std::io::{self, BufWriter, IntoInnerError, Write};
use std::path::{Path, PathBuf};

use flate2::write::GzEncoder;
use terrace_env::fs::{self, File};

/// The file is written under a temporary name and renamed when complete, so a failed export leaves an earlier one
/// intact.
pub struct OutputFile {
    encoder: Encoder,
    /// `None` for a pipe, a device or a symbolic link, which is written in place.
    temp: Option<TempFile>,
}

enum Encoder {
    Plain(BufWriter<File>),
    Gzip(BufWriter<GzEncoder<File>>),
    Zstd(BufWriter<zstd::Encoder<'static, File>>),
}

struct TempFile {
    path: PathBuf,
    final_path: PathBuf,
}

impl Drop for TempFile {
    fn drop(&mut self) {
        // After a successful rename there is nothing to remove, and this fails harmlessly.
        fs::remove_file(&self.path).ok();
    }
}

impl OutputFile {
    pub fn create(path: &Path) -> io::Result<Self> {
        let existing = fs::symlink_metadata(path).ok();
        let (file, temp) = if existing.as_ref().is_none_or(fs::Metadata::is_file) {
            let temp_path = path.with_added_extension(format!("{}.partial", std::process::id()));
            let file = fs::open_with(&temp_path, fs::OpenOptions::new().write(true).create_new(true))?;
            let temp = TempFile { path: temp_path, final_path: path.to_owned() };
            existing.map_or(Ok(()), |existing| file.set_permissions(existing.permissions()))?;
            (file, Some(temp))
        } else {
            (fs::create(path)?, None)
        };
        let encoder = match extension(path).as_str() {
            "gz" => Encoder::Gzip(BufWriter::new(GzEncoder::new(file, flate2::Compression::default()))),
            "zst" => {
                let mut encoder = zstd::Encoder::new(file, zstd::DEFAULT_COMPRESSION_LEVEL)?;
                encoder.include_checksum(true)?;
                Encoder::Zstd(BufWriter::new(encoder))
            }
            _ => Encoder::Plain(BufWriter::with_capacity(64 << 10, file)),
        };
        Ok(Self { encoder, temp })
    }

    pub fn writer(&mut self) -> &mut dyn Write {
        match &mut self.encoder {
            Encoder::Plain(writer) => writer,
            Encoder::Gzip(writer) => writer,
            Encoder::Zstd(writer) => writer,
        }
    }

    pub fn finish(self) -> io::Result<()> {
        let file = match self.encoder {
            Encoder::Plain(writer) => writer.into_inner().map_err(IntoInnerError::into_error)?,
            Encoder::Gzip(writer) => writer.into_inner().map_err(IntoInnerError::into_error)?.finish()?,
            Encoder::Zstd(writer) => writer.into_inner().map_err(IntoInnerError::into_error)?.finish()?,
        };
        let Some(temp) = self.temp else { return Ok(()) };
        // Sync before the rename, because this file may replace the user's only backup.
        fs::sync(&file)?;
        fs::rename(&temp.path, &temp.final_path)
    }
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// The extension in lower case, ignoring a final `.gz` or `.zst`.
pub fn content_extension(path: &Path) -> String {
    match extension(path) {
        last if last == "gz" || last == "zst" => extension(&path.with_extension("")),
        last => last,
    }
}
