use std::fs::{self, File};
use std::io::{self, BufWriter, IntoInnerError, Write};
use std::path::{Path, PathBuf};

use flate2::write::GzEncoder;

/// An output file that takes its name only when it is complete, so a failed export spoils no earlier one.
pub struct Destination {
    encoder: Encoder,
    /// `None` for a pipe, a device or a link, which is written in place.
    draft: Option<Draft>,
}

enum Encoder {
    Plain(BufWriter<File>),
    Gzip(BufWriter<GzEncoder<File>>),
    Zstd(BufWriter<zstd::Encoder<'static, File>>),
}

struct Draft {
    path: PathBuf,
    final_path: PathBuf,
}

impl Drop for Draft {
    fn drop(&mut self) {
        // It is gone already if it was renamed.
        fs::remove_file(&self.path).ok();
    }
}

impl Destination {
    pub fn create(path: &Path) -> io::Result<Self> {
        let existing = fs::symlink_metadata(path).ok();
        let (file, draft) = if existing.as_ref().is_none_or(fs::Metadata::is_file) {
            let draft_path = path.with_added_extension(format!("{}.partial", std::process::id()));
            let file = File::create_new(&draft_path)?;
            let draft = Draft { path: draft_path, final_path: path.to_owned() };
            existing.map_or(Ok(()), |existing| file.set_permissions(existing.permissions()))?;
            (file, Some(draft))
        } else {
            (File::create(path)?, None)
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
        Ok(Self { encoder, draft })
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
        let Some(draft) = self.draft else { return Ok(()) };
        #[expect(clippy::disallowed_methods, reason = "the user's own file, which may replace their only backup")]
        file.sync_all()?;
        fs::rename(&draft.path, &draft.final_path)
    }
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// The extension in lower case, or the one before it if it only names a compression.
pub fn content_extension(path: &Path) -> String {
    match extension(path) {
        last if last == "gz" || last == "zst" => extension(&path.with_extension("")),
        last => last,
    }
}
