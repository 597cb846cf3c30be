//! Reads an input's rows, and writes them to a table in batches or feeds them to a bulk import's sorter.
//!
//! A blocking thread reads and parses the next batch while the previous one is being written. Batches are written one
//! after another, so a later line is always the later write.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;

use terrace_client::{Error, Mutation, Table};
use terrace_engine::Bulk;
use terrace_env::fs::{self, File};
use terrace_env::task::blocking;
use tokio::sync::mpsc;

use crate::error::{TransferError, counted};
use crate::progress::Progress;
use crate::read::{self, Entry, EntryReader, Families, Notes, ReadOptions, Row};
use crate::source::Source;

/// A batch ends at either limit. Larger batches wait for fewer round trips, and take more memory: one is being written,
/// one is queued, and one is being filled.
const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;
/// Only the first rejected lines get a note each, so that a file of bad lines does not flood the terminal.
const MAX_REJECT_NOTES: u64 = 20;

/// What an import has done.
#[derive(Debug, Default)]
pub struct Totals {
    /// Lines that were written. A repeated key counts each time.
    pub rows: u64,
    pub cells: u64,
    /// Bad lines that were copied to the file of rejects.
    pub rejected: u64,
    /// Lines with a key and nothing to store.
    pub empty: u64,
}

pub(crate) struct Input {
    pub source: Source,
    pub options: ReadOptions,
    pub families: Families,
    pub rejects: Option<PathBuf>,
}

#[derive(Default)]
struct Batch {
    mutations: Vec<Mutation>,
    /// The line number of each mutation.
    lines: Vec<u64>,
    bytes: usize,
}

/// Why reading ended before the end of the input.
enum ReadError {
    BadLine(u64, Error),
    /// The sorter did not take this line.
    Sort(u64, Error),
    Input(io::Error),
    Rejects(PathBuf, io::Error),
    /// The writer has stopped receiving batches, and reports its own error.
    WriterStopped,
}

/// Writes all rows of `input` to `table`. If there is a `sorter`, adds the rows to that instead, and returns it.
pub(crate) async fn load(
    table: &Table,
    input: Input,
    sorter: Option<Bulk>,
    progress: &Arc<dyn Progress>,
) -> Result<(Totals, Option<Bulk>), TransferError> {
    let (sender, mut batches) = mpsc::channel(1);
    let reader_progress = progress.clone();
    let reader = blocking(move || Ok(read_input(input, sorter, sender, reader_progress)));

    let mut written = 0;
    let mut last_line = 0;
    while let Some(Batch { mutations, lines, .. }) = batches.recv().await {
        for (result, line) in table.batch(mutations).await.into_iter().zip(lines) {
            if let Err(error) = result {
                return Err(TransferError::failed(format!(
                    "cannot write line {line}: {error}\nWritten: {} before it, and perhaps some from there on. It is safe to import again.",
                    counted(written, "row")
                )));
            }
            written += 1;
            last_line = line;
        }
        progress.set_rows(written);
    }
    let (cause, advice) = match reader.await? {
        Ok(loaded) => return Ok(loaded),
        Err(ReadError::Sort(line, error)) => (format!("cannot sort line {line}: {error}"), ""),
        Err(ReadError::BadLine(line, error)) => (
            format!("line {line}: {error}"),
            " Mend the line and import again, or set bad lines aside with --rejects FILE.",
        ),
        Err(ReadError::Input(error)) if error.kind() == io::ErrorKind::InvalidData => (error.to_string(), ""),
        Err(ReadError::Input(error)) => (format!("cannot read the input: {error}"), ""),
        Err(ReadError::Rejects(path, error)) => (Error::io("write", &path, error).to_string(), ""),
        Err(ReadError::WriterStopped) => unreachable!("batches are received until the reader ends"),
    };
    Err(TransferError::failed(match written {
        0 => format!("{cause}\nNothing was written.{advice}"),
        _ => format!("{cause}\nAlready written: {}, up to line {last_line}.{advice}", counted(written, "row")),
    }))
}

/// The work of the reading thread.
fn read_input(
    Input { source, options, families, rejects }: Input,
    sorter: Option<Bulk>,
    sender: mpsc::Sender<Batch>,
    progress: Arc<dyn Progress>,
) -> Result<(Totals, Option<Bulk>), ReadError> {
    let receiver = progress.clone();
    let notes: Notes = Arc::new(move |text| receiver.note(text));
    let input = source.into_reader(progress.clone());
    let mut entries = read::open(input, options, families, &notes).map_err(ReadError::Input)?;
    let rejects = rejects.map(|path| Rejects::create(path, notes)).transpose()?;
    let mut batcher = Batcher { sender, sorter, rejects, progress, batch: Batch::default(), totals: Totals::default() };
    let read = batcher.read_all(&mut *entries);
    // The last batch is sent after an error too. The table then holds exactly the lines before the bad one.
    batcher.send()?;
    read.map(|()| (batcher.totals, batcher.sorter))
}

/// Passes each entry on: to the next batch, to the sorter, or to the file of rejects.
struct Batcher {
    sender: mpsc::Sender<Batch>,
    /// The sorter is fed on the reading thread, because a row borrows from the reader's buffer.
    sorter: Option<Bulk>,
    rejects: Option<Rejects>,
    progress: Arc<dyn Progress>,
    batch: Batch,
    totals: Totals,
}

impl Batcher {
    fn read_all(&mut self, entries: &mut dyn EntryReader) -> Result<(), ReadError> {
        loop {
            let Some(Entry { line, parsed }) = entries.next().map_err(ReadError::Input)? else { return Ok(()) };
            let error = match parsed.and_then(Row::checked) {
                Ok(row) => {
                    self.add(line, &row)?;
                    continue;
                }
                Err(error) => error,
            };
            let Some(rejects) = &mut self.rejects else { return Err(ReadError::BadLine(line, error)) };
            self.totals.rejected += 1;
            rejects.add(self.totals.rejected, line, &error, entries)?;
        }
    }

    fn add(&mut self, line: u64, row: &Row) -> Result<(), ReadError> {
        if row.puts.is_empty() {
            self.totals.empty += 1;
            return Ok(());
        }
        self.totals.rows += 1;
        self.totals.cells += row.puts.len() as u64;
        if let Some(sorter) = &mut self.sorter {
            if row.ttl.is_some() {
                return Err(ReadError::Sort(line, Error::invalid("a bulk load takes no time to live")));
            }
            if self.totals.rows.is_multiple_of(BATCH_ROWS as u64) {
                self.progress.set_rows(self.totals.rows);
            }
            return sorter.add(&row.key, &row.puts).map_err(|error| ReadError::Sort(line, error));
        }
        let mutation = row.mutation();
        self.batch.bytes += mutation.size();
        self.batch.mutations.push(mutation);
        self.batch.lines.push(line);
        if self.batch.lines.len() >= BATCH_ROWS || self.batch.bytes >= BATCH_BYTES { self.send() } else { Ok(()) }
    }

    fn send(&mut self) -> Result<(), ReadError> {
        self.rejects.as_mut().map_or(Ok(()), Rejects::flush)?;
        self.sender.blocking_send(std::mem::take(&mut self.batch)).map_err(|_| ReadError::WriterStopped)
    }
}

/// The file of rejects. It has the input's header and then the bad lines, so that it can be corrected and imported.
struct Rejects {
    path: PathBuf,
    file: BufWriter<File>,
    notes: Notes,
}

impl Rejects {
    fn create(path: PathBuf, notes: Notes) -> Result<Self, ReadError> {
        match fs::create(&path) {
            Ok(file) => Ok(Self { path, file: BufWriter::new(file), notes }),
            Err(error) => Err(ReadError::Rejects(path, error)),
        }
    }

    /// Appends the entry that `entries` returned last. It is the `nth` to be rejected, counting from 1.
    fn add(&mut self, nth: u64, line: u64, error: &Error, entries: &dyn EntryReader) -> Result<(), ReadError> {
        if nth <= MAX_REJECT_NOTES {
            (self.notes)(&format!("rejected line {line}: {error}"));
        } else if nth == MAX_REJECT_NOTES + 1 {
            (self.notes)("further lines are rejected without a note");
        }
        let header = if nth == 1 { entries.header() } else { &[] };
        let written = self.file.write_all(header).and_then(|()| self.file.write_all(entries.text()));
        written.map_err(|error| ReadError::Rejects(self.path.clone(), error))
    }

    fn flush(&mut self) -> Result<(), ReadError> {
        self.file.flush().map_err(|error| ReadError::Rejects(self.path.clone(), error))
    }
}
