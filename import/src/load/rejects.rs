//! The file of rejects. It has an input's header and then its bad lines, so that it can be corrected and imported.

use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;

use terrace_client::{Error, Result};
use terrace_env::fs::{self, File};

use crate::progress::Progress;
use crate::read::EntryReader;

/// Only the first rejected lines get a note each, so that a file of bad lines does not flood the terminal.
const MAX_REJECT_NOTES: u64 = 20;

pub(super) struct Rejects {
    path: PathBuf,
    file: Option<BufWriter<File>>,
    /// The header that was written last. Another input's header is written only if it differs.
    header: Vec<u8>,
    /// Whether the last line was the end of an input, and had no line end.
    is_line_open: bool,
    progress: Arc<dyn Progress>,
}

impl Rejects {
    pub fn new(path: PathBuf, progress: Arc<dyn Progress>) -> Self {
        Self { path, file: None, header: Vec::new(), is_line_open: false, progress }
    }

    /// Creates the file, unless that has been done. It waits for an input that can be read, since it replaces earlier rejects.
    pub fn open(&mut self) -> Result<()> {
        if self.file.is_none() {
            self.file =
                Some(BufWriter::new(fs::create(&self.path).map_err(|cause| Error::io("write", &self.path, cause))?));
        }
        Ok(())
    }

    /// Appends the entry that `entries` returned last. It is the `nth` to be rejected, counting from 1.
    pub fn add(&mut self, nth: u64, cause: &str, entries: &dyn EntryReader) -> Result<()> {
        if nth <= MAX_REJECT_NOTES {
            self.progress.note(&format!("rejected {cause}"));
        } else if nth == MAX_REJECT_NOTES + 1 {
            self.progress.note("further lines are rejected without a note");
        }
        let mut text = Vec::from_iter(self.is_line_open.then_some(b'\n'));
        if self.header != entries.header() {
            self.header = entries.header().to_vec();
            text.extend(&self.header);
        }
        text.extend(&*entries.text());
        self.is_line_open = !matches!(text.last(), Some(b'\r' | b'\n'));
        self.file
            .iter_mut()
            .try_for_each(|file| file.write_all(&text))
            .map_err(|cause| Error::io("write", &self.path, cause))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.file.iter_mut().try_for_each(Write::flush).map_err(|cause| Error::io("write", &self.path, cause))
    }
}
