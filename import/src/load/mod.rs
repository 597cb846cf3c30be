//! Reads the rows of an import's files, and writes them to a table in batches or feeds them to a bulk import's sorter.
//!
//! A blocking thread reads and parses the next batch while the previous one is being written. Batches are written one
//! after another, so a later line is always the later write.

mod expiring;
mod losses;
mod notebook;
mod rejects;
mod repeats;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use terrace_client::{Error, Family, Mutation, Table};
use terrace_engine::Bulk;
use terrace_env::task::blocking;
use tokio::sync::mpsc;

pub(crate) use self::expiring::ExpiringWrites;
use self::losses::Losses;
use self::notebook::Notebook;
use self::rejects::Rejects;
use crate::error::{TransferError, counted};
use crate::progress::Progress;
use crate::read::{self, Entry, EntryReader, Families, ReadContext, ReadOptions, Row};
use crate::source::{InputFile, Source};

/// A batch ends at either limit. Larger batches wait for fewer round trips, and take more memory: one is being written,
/// one is queued, and one is being filled.
const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;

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
    /// Lines with the key of an earlier line.
    pub repeated: u64,
    /// Cells whose time to live had ended before they were written.
    pub expired: u64,
}

pub(crate) struct Input {
    pub source: Source,
    pub options: ReadOptions,
    pub families: Families,
    /// The settings of the table's families.
    pub settings: Vec<Family>,
    pub rejects: Option<PathBuf>,
}

/// What a bulk import has yet to write.
pub(crate) struct Sorting {
    pub sorter: Bulk,
    pub expiring: ExpiringWrites,
}

/// Names a place in the input, for messages.
#[derive(Clone, Default)]
struct Origin {
    /// The file's name, if there are several.
    file: Option<Arc<str>>,
    /// See [`EntryReader::unit`].
    unit: &'static str,
}

impl Origin {
    fn at(&self, line: u64) -> String {
        match &self.file {
            Some(file) => format!("{} {line} of {file}", self.unit),
            None => format!("{} {line}", self.unit),
        }
    }

    fn about(&self, text: impl std::fmt::Display) -> String {
        self.file.as_ref().map_or_else(|| text.to_string(), |file| format!("{file}: {text}"))
    }
}

/// Mutations of one file.
#[derive(Default)]
struct Batch {
    origin: Origin,
    mutations: Vec<Mutation>,
    /// The line number of each mutation.
    lines: Vec<u64>,
    bytes: usize,
}

/// Why reading ended before the end of the input.
enum ReadError {
    /// The cause, and what to do about it.
    Failed(String, String),
    /// The writer has stopped receiving batches, and reports its own error.
    WriterStopped,
}

impl ReadError {
    fn because(cause: impl ToString) -> Self {
        Self::Failed(cause.to_string(), String::new())
    }
}

/// Writes all rows of `input` to `table`. With `sorting`, adds the rows to that instead, and returns it.
pub(crate) async fn load(
    table: &Table,
    input: Input,
    sorting: Option<Sorting>,
    progress: &Arc<dyn Progress>,
) -> Result<(Totals, Option<Sorting>), TransferError> {
    let (sender, mut batches) = mpsc::channel(1);
    let reader_progress = progress.clone();
    let reader = blocking(move || Ok(read_input(input, sorting, sender, reader_progress)));

    let mut written = 0;
    let mut last_place = String::new();
    while let Some(Batch { origin, mutations, lines, .. }) = batches.recv().await {
        let mut last_line = 0;
        for (result, line) in table.batch(mutations).await.into_iter().zip(lines) {
            if let Err(error) = result {
                return Err(TransferError::failed(format!(
                    "cannot write {}: {error}\nWritten: {} before it, and perhaps some from there on. It is safe to import again.",
                    origin.at(line),
                    counted(written, "row")
                )));
            }
            written += u64::from(line != last_line);
            last_line = line;
        }
        last_place = origin.at(last_line);
        progress.set_rows(written);
    }
    let (cause, advice) = match reader.await? {
        Ok(loaded) => return Ok(loaded),
        Err(ReadError::Failed(cause, advice)) => (cause, advice),
        Err(ReadError::WriterStopped) => unreachable!("batches are received until the reader ends"),
    };
    Err(TransferError::failed(match written {
        0 => format!("{cause}\nNothing was written.{advice}"),
        _ => format!("{cause}\nAlready written: {}, up to {last_place}.{advice}", counted(written, "row")),
    }))
}

/// The work of the reading thread.
fn read_input(
    Input { source, options, families, settings, rejects }: Input,
    sorting: Option<Sorting>,
    sender: mpsc::Sender<Batch>,
    progress: Arc<dyn Progress>,
) -> Result<(Totals, Option<Sorting>), ReadError> {
    let notebook = Notebook::new(progress.clone());
    let rejects = rejects.map(|path| Rejects::new(path, progress.clone()));
    let (losses, batch, totals) = (Losses::new(settings), Batch::default(), Totals::default());
    let mut batcher = Batcher { sender, sorting, rejects, progress, losses, batch, totals };
    let mut default_key = None;
    let first_types = Arc::default();
    for file in &source.files {
        let origin = Origin { file: (source.files.len() > 1).then(|| file.name.as_str().into()), unit: "" };
        let context = ReadContext {
            options: options.clone(),
            families: families.clone(),
            partition: file.partition.clone(),
            sibling_key: default_key.filter(|_| file.follows_sibling),
            first_types: Arc::clone(&first_types),
            notes: notebook.notes_about(origin.clone()),
        };
        let sibling_key = context.sibling_key.clone();
        batcher.batch.origin = origin;
        let read = batcher.read_file(file, context);
        // The last batch is sent after an error too. The table then holds exactly the lines before the bad one.
        batcher.send()?;
        default_key = read?.or(sibling_key);
    }
    let Batcher { losses, mut totals, sorting, progress, .. } = batcher;
    losses.report(&mut totals, &*progress);
    Ok((totals, sorting))
}

/// Passes each entry on: to the next batch, to the sorter, or to the file of rejects.
struct Batcher {
    sender: mpsc::Sender<Batch>,
    /// The sorter is fed on the reading thread, because a row borrows from the reader's buffer.
    sorting: Option<Sorting>,
    rejects: Option<Rejects>,
    progress: Arc<dyn Progress>,
    losses: Losses,
    batch: Batch,
    totals: Totals,
}

impl Batcher {
    /// Returns the file's [default key](EntryReader::default_key).
    fn read_file(&mut self, file: &InputFile, context: ReadContext) -> Result<Option<String>, ReadError> {
        let opened = file.open(&self.progress).and_then(|(input, random)| read::open(input, random, context));
        let mut entries = opened.map_err(|error| self.input_error(&error))?;
        self.batch.origin.unit = entries.unit();
        self.rejects.as_mut().map_or(Ok(()), Rejects::open).map_err(ReadError::because)?;
        loop {
            let Some(Entry { line, parsed }) = entries.next().map_err(|error| self.input_error(&error))? else {
                return Ok(entries.default_key().map(String::from));
            };
            let error = match parsed.and_then(Row::checked) {
                Ok(row) => {
                    self.add(line, &row)?;
                    continue;
                }
                Err(error) => error,
            };
            self.reject(line, &error, &*entries)?;
        }
    }

    fn input_error(&self, error: &io::Error) -> ReadError {
        ReadError::because(match error.kind() {
            io::ErrorKind::InvalidData => self.batch.origin.about(error),
            _ => format!("cannot read {}: {error}", self.batch.origin.file.as_deref().unwrap_or("the input")),
        })
    }

    fn reject(&mut self, line: u64, error: &Error, entries: &dyn EntryReader) -> Result<(), ReadError> {
        let (cause, unit) = (format!("{}: {error}", self.batch.origin.at(line)), entries.unit());
        let Some(rejects) = &mut self.rejects else {
            let advice = format!(" Mend the {unit} and import again, or set bad {unit}s aside with --rejects FILE.");
            return Err(ReadError::Failed(cause, advice));
        };
        self.totals.rejected += 1;
        rejects.add(self.totals.rejected, &cause, entries).map_err(ReadError::because)
    }

    fn add(&mut self, line: u64, row: &Row) -> Result<(), ReadError> {
        let cells = row.puts.len() + row.expiring.len();
        if cells == 0 {
            self.totals.empty += 1;
            return Ok(());
        }
        self.totals.rows += 1;
        self.totals.cells += cells as u64;
        self.losses.add(row);
        if let Some(Sorting { sorter, expiring }) = &mut self.sorting {
            if self.totals.rows.is_multiple_of(BATCH_ROWS as u64) {
                self.progress.set_rows(self.totals.rows);
            }
            let sorted = if row.puts.is_empty() { Ok(()) } else { sorter.add(&row.key, &row.puts) };
            let added = sorted.and_then(|()| row.expiring_mutations().try_for_each(|mutation| expiring.add(mutation)));
            return added
                .map_err(|error| ReadError::because(format!("cannot sort {}: {error}", self.batch.origin.at(line))));
        }
        for mutation in row.mutations() {
            self.batch.bytes += mutation.size();
            self.batch.mutations.push(mutation);
            self.batch.lines.push(line);
        }
        if self.batch.lines.len() >= BATCH_ROWS || self.batch.bytes >= BATCH_BYTES { self.send() } else { Ok(()) }
    }

    fn send(&mut self) -> Result<(), ReadError> {
        self.rejects.as_mut().map_or(Ok(()), Rejects::flush).map_err(ReadError::because)?;
        if self.batch.mutations.is_empty() {
            return Ok(());
        }
        let next = Batch { origin: self.batch.origin.clone(), ..Batch::default() };
        self.sender.blocking_send(std::mem::replace(&mut self.batch, next)).map_err(|_| ReadError::WriterStopped)
    }
}
