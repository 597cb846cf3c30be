use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use indicatif::ProgressBar;
use terrace_client::{Error, Mutation, Table};
use terrace_engine::Bulk;
use tokio::sync::mpsc;

use super::{Entries, Entry, Notes, Row};
use crate::commands::output::counted;
use crate::commands::{Failure, Result};

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;
/// How many rejected lines are explained one by one.
const EXPLAINED_REJECTS: u64 = 20;

#[derive(Default)]
pub struct Totals {
    /// Lines that were written. A repeated key counts each time.
    pub rows: u64,
    pub cells: u64,
    pub rejected: u64,
    /// Lines with a key and nothing to store.
    pub empty: u64,
}

#[derive(Default)]
struct Batch {
    mutations: Vec<Mutation>,
    lines: Vec<u64>,
    bytes: usize,
}

/// Why reading ended early.
enum Stop {
    BadLine(u64, Error),
    Unsorted(u64, Error),
    Input(io::Error),
    Rejects(PathBuf, io::Error),
    /// The writing has failed, and says why itself.
    Unwanted,
}

/// Writes all that `open` yields to `table`, or only sorts it if there is a `bulk`. `open` is called on the reading
/// thread.
pub async fn load(
    table: &Table,
    bulk: Option<Bulk>,
    open: impl FnOnce() -> io::Result<Box<dyn Entries>> + Send + 'static,
    rejects: Option<PathBuf>,
    notes: Notes,
    bar: &ProgressBar,
) -> Result<(Totals, Option<Bulk>)> {
    let ((sender, mut batches), reader_bar) = (mpsc::channel(1), bar.clone());
    let reader = tokio::task::spawn_blocking(move || {
        let mut entries = open().map_err(Stop::Input)?;
        let rejects = rejects.map(|path| Rejects::create(path, notes)).transpose()?;
        let mut reader = Reader { sender, bulk, rejects, batch: Batch::default(), totals: Totals::default() };
        let read = reader.read(&mut *entries, &reader_bar);
        // The lines before a bad one are written too, so that what the table holds is easy to say.
        reader.send().and(read).map(|()| (reader.totals, reader.bulk))
    });
    let (mut written, mut last_line) = (0, 0);
    while let Some(Batch { mutations, lines, .. }) = batches.recv().await {
        for (result, line) in table.batch(mutations).await.into_iter().zip(lines) {
            if let Err(error) = result {
                return Err(Failure::failed(format!(
                    "cannot write line {line}: {error}\nWritten: {} before it, and perhaps some from there on. It is safe to import again.",
                    counted(written, "row")
                )));
            }
            (written, last_line) = (written + 1, line);
        }
        bar.set_message(counted(written, "row"));
    }
    let (cause, advice) = match reader.await.map_err(|error| Failure::failed(error.to_string()))? {
        Ok(loaded) => return Ok(loaded),
        Err(Stop::Unsorted(line, error)) => (format!("cannot sort line {line}: {error}"), ""),
        Err(Stop::BadLine(line, error)) => (
            format!("line {line}: {error}"),
            " Mend the line and import again, or set bad lines aside with --rejects FILE.",
        ),
        Err(Stop::Input(error)) if error.kind() == io::ErrorKind::InvalidData => (error.to_string(), ""),
        Err(Stop::Input(error)) => (format!("cannot read the input: {error}"), ""),
        Err(Stop::Rejects(path, error)) => (Error::io("write", &path, error).to_string(), ""),
        Err(Stop::Unwanted) => unreachable!("batches are received until the reader ends"),
    };
    Err(Failure::failed(match written {
        0 => format!("{cause}\nNothing was written.{advice}"),
        _ => format!("{cause}\nAlready written: {}, up to line {last_line}.{advice}", counted(written, "row")),
    }))
}

struct Reader {
    sender: mpsc::Sender<Batch>,
    /// It is fed on this thread, since rows borrow from the reader.
    bulk: Option<Bulk>,
    rejects: Option<Rejects>,
    batch: Batch,
    totals: Totals,
}

impl Reader {
    fn read(&mut self, entries: &mut dyn Entries, bar: &ProgressBar) -> std::result::Result<(), Stop> {
        loop {
            let Some(Entry { line, parsed }) = entries.next().map_err(Stop::Input)? else { return Ok(()) };
            let error = match parsed.and_then(Row::checked) {
                Ok(row) => {
                    self.add(line, &row, bar)?;
                    continue;
                }
                Err(error) => error,
            };
            let Some(rejects) = &mut self.rejects else { return Err(Stop::BadLine(line, error)) };
            self.totals.rejected += 1;
            rejects.add(self.totals.rejected, line, &error, entries)?;
        }
    }

    fn add(&mut self, line: u64, row: &Row, bar: &ProgressBar) -> std::result::Result<(), Stop> {
        if row.puts.is_empty() {
            self.totals.empty += 1;
            return Ok(());
        }
        self.totals.rows += 1;
        self.totals.cells += row.puts.len() as u64;
        if let Some(bulk) = &mut self.bulk {
            if row.ttl.is_some() {
                return Err(Stop::Unsorted(line, Error::invalid("a bulk load takes no time to live")));
            }
            if self.totals.rows.is_multiple_of(BATCH_ROWS as u64) {
                bar.set_message(counted(self.totals.rows, "row"));
            }
            return bulk.add(&row.key, &row.puts).map_err(|error| Stop::Unsorted(line, error));
        }
        let mutation = row.mutation();
        self.batch.bytes += mutation.size();
        self.batch.mutations.push(mutation);
        self.batch.lines.push(line);
        if self.batch.lines.len() >= BATCH_ROWS || self.batch.bytes >= BATCH_BYTES { self.send() } else { Ok(()) }
    }

    fn send(&mut self) -> std::result::Result<(), Stop> {
        self.rejects.as_mut().map_or(Ok(()), Rejects::flush)?;
        self.sender.blocking_send(std::mem::take(&mut self.batch)).map_err(|_| Stop::Unwanted)
    }
}

/// The bad lines under the input's header, so that the file can be mended and imported in turn.
struct Rejects {
    path: PathBuf,
    file: BufWriter<File>,
    notes: Notes,
}

impl Rejects {
    fn create(path: PathBuf, notes: Notes) -> std::result::Result<Self, Stop> {
        match File::create(&path) {
            Ok(file) => Ok(Self { path, file: BufWriter::new(file), notes }),
            Err(error) => Err(Stop::Rejects(path, error)),
        }
    }

    /// Adds the last of `entries`, which is the `nth` to be rejected.
    fn add(&mut self, nth: u64, line: u64, error: &Error, entries: &dyn Entries) -> std::result::Result<(), Stop> {
        if nth <= EXPLAINED_REJECTS {
            (self.notes)(&format!("rejected line {line}: {error}"));
        } else if nth == EXPLAINED_REJECTS + 1 {
            (self.notes)("further lines are rejected without a note");
        }
        let header = if nth == 1 { entries.header() } else { &[] };
        let written = self.file.write_all(header).and_then(|()| self.file.write_all(entries.text()));
        written.map_err(|error| Stop::Rejects(self.path.clone(), error))
    }

    fn flush(&mut self) -> std::result::Result<(), Stop> {
        self.file.flush().map_err(|error| Stop::Rejects(self.path.clone(), error))
    }
}
