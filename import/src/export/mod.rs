//! Exports the rows of a scan: to a stream, to a file, or to a directory with a file for each region.

mod snapshot;

use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures::future::{Either, LocalBoxFuture, select};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use terrace_client::{Client, Row, Scan, Table};
use terrace_common::ClusterVersion;
use terrace_env::task::{blocking, parallelism};

use self::snapshot::SnapshotTable;
use crate::error::{Result, TransferError};
use crate::parallel_scan::{read_parts, split_by_region};
use crate::progress::{Progress, Stage};
use crate::value::ColumnTypes;
use crate::write::{OutputDirectory, OutputFile, OutputFormat, Plan, compression_suffix, find_columns};

/// How many rows, by size, are handed to a thread for encoding at once.
const BATCH_BYTES: usize = 512 << 10;
/// How many regions are written at once, by the number of cores. Each holds a row group of Parquet in memory.
const MIN_PARALLEL_FILES: usize = 4;
const MAX_PARALLEL_FILES: usize = 8;

pub struct ExportOptions {
    pub table: String,
    /// Unless the format is JSON Lines, it must read one version of each column.
    pub scan: Scan,
    pub format: OutputFormat,
    pub types: ColumnTypes,
    /// A snapshot of the table, which is read in its place.
    pub snapshot: Option<String>,
}

/// Where an export goes. A path may be the URL of a store, and one that ends in `.gz` or `.zst` is compressed.
pub enum Output<'a> {
    Stream(&'a mut dyn Write),
    /// An existing file is replaced only once the new one is complete.
    File(&'a Path),
    /// It must be empty or missing, and gets a file for each region.
    Directory(&'a Path),
}

pub struct Exported {
    pub rows: u64,
    pub files: usize,
}

/// Runs an export. If `stop` ends first, the export removes what it has made, and fails.
pub fn export<'a>(
    client: &'a Client,
    mut options: ExportOptions,
    output: Output<'a>,
    progress: &'a dyn Progress,
    stop: LocalBoxFuture<'a, ()>,
) -> LocalBoxFuture<'a, Result<Exported>> {
    Box::pin(async move {
        let Some(snapshot) = &options.snapshot else {
            return export_table(client, options, output, progress, stop).await;
        };
        let copy = SnapshotTable::restore(client, &options.table, snapshot).await?;
        options.table = copy.name().to_owned();
        let exported = export_table(client, options, output, progress, stop).await;
        copy.remove(progress).await;
        exported
    })
}

async fn export_table(
    client: &Client,
    options: ExportOptions,
    output: Output<'_>,
    progress: &dyn Progress,
    stop: LocalBoxFuture<'_, ()>,
) -> Result<Exported> {
    let directory = match output {
        Output::Directory(path) => Some(OutputDirectory::create(path).await?),
        _ => None,
    };
    let work = Box::pin(async {
        // A wrong name fails before the table is read for its columns.
        let file = match output {
            Output::File(path) => Some(OutputFile::create(path)?),
            _ => None,
        };
        let (job, parts) = Job::prepare(client, options, progress).await?;
        let files = if directory.is_some() { parts.len() } else { 1 };
        progress.begin(Stage::Exporting);
        match (output, file, &directory) {
            (Output::Stream(out), ..) => job.write_stream(parts, out).await?,
            (_, Some(file), _) => job.write_file(read_parts(&job.table, parts), file).await?,
            (Output::Directory(path), _, Some(directory)) => {
                job.write_directory(parts, directory, compression_suffix(path)).await?
            }
            _ => unreachable!("each kind of output has been opened"),
        }
        progress.end();
        job.plan.report_changes(progress);
        Ok(Exported { rows: job.rows.into_inner(), files })
    });
    let exported = match select(stop, work).await {
        Either::Left(_) => Err(TransferError::failed("interrupted")),
        Either::Right((exported, _)) => exported,
    };
    if let Some(directory) = directory.filter(|_| exported.is_err()) {
        directory.abandon().await;
    }
    exported
}

struct Job<'a> {
    table: Table,
    plan: Arc<Plan>,
    rows: AtomicU64,
    progress: &'a dyn Progress,
}

impl<'a> Job<'a> {
    /// Also returns the scan, cut at the regions' borders.
    async fn prepare(client: &Client, options: ExportOptions, progress: &'a dyn Progress) -> Result<(Self, Vec<Scan>)> {
        let ExportOptions { table, mut scan, format, types, .. } = options;
        let info = client.describe_table(&table).await?;
        types.check(&info)?;
        let table = client.table(table);
        scan.select.with_ttls = true;
        if format == OutputFormat::Jsonl
            && client.cluster_version().await.is_ok_and(|version| version < ClusterVersion::V2)
        {
            progress.note("until `terrace upgrade finish`, an export may lack the times to live of single writes");
        }
        let parts = split_by_region(&table, scan, info.descending).await?;
        let mut plan = Plan::new(format);
        if format != OutputFormat::Jsonl {
            progress.begin(Stage::FindingColumns);
            plan.set_columns(find_columns(&table, &parts, format).await?, &types, progress);
            progress.end();
        }
        Ok((Self { table, plan: Arc::new(plan), rows: AtomicU64::new(0), progress }, parts))
    }

    fn count(&self, rows: u64) {
        self.progress.set_rows(self.rows.fetch_add(rows, Relaxed) + rows);
    }

    async fn write_stream(&self, parts: Vec<Scan>, out: &mut dyn Write) -> Result {
        let (mut rows, mut writer) = (read_parts(&self.table, parts), self.plan.begin(out)?);
        while let Some(row) = rows.try_next().await? {
            writer.write(out, &row)?;
            self.count((!row.partial).into());
        }
        writer.finish(out)
    }

    /// The rows are encoded and compressed on other threads, so that several files can be written at once.
    async fn write_file(
        &self,
        mut rows: impl Stream<Item = terrace_client::Result<Row>> + Unpin,
        mut file: OutputFile,
    ) -> Result {
        let mut writer = self.plan.begin(&mut file.writer)?;
        let OutputFile { writer: mut out, pending } = file;
        loop {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while bytes < BATCH_BYTES
                && let Some(row) = rows.try_next().await?
            {
                bytes += size_of::<Row>() + row.size();
                batch.push(row);
            }
            self.count(batch.iter().filter(|row| !row.partial).count() as u64);
            let write = move || {
                let written = batch.iter().try_for_each(|row| writer.write(&mut out, row));
                Ok(written.map(|()| (writer, out)))
            };
            (writer, out) = blocking(write).await??;
            if bytes < BATCH_BYTES {
                break;
            }
        }
        let finish = move || Ok(writer.finish(&mut out).and_then(|()| Ok(out.finish()?)));
        pending.commit(blocking(finish).await??).await
    }

    async fn write_directory(&self, parts: Vec<Scan>, directory: &OutputDirectory, suffix: &str) -> Result {
        let write = |(number, part): (usize, Scan)| async move {
            let name = format!("part-{number:05}.{}{suffix}", self.plan.format.extension());
            self.write_file(self.table.scan(part), directory.create_file(name)?).await
        };
        let at_once = parallelism().clamp(MIN_PARALLEL_FILES, MAX_PARALLEL_FILES);
        stream::iter(parts).enumerate().map(write).buffer_unordered(at_once).try_collect::<()>().await?;
        directory.finish().await
    }
}
