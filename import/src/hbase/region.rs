//! Loads one region of a snapshot. Its calls block, even the asynchronous ones.
//!
//! The first pass writes SSTs, a *part* at a time, and each part is uploaded while the next is written. A bulk load cannot
//! carry a cell's own time to live, so such cells are left to a second pass, which writes them as puts. A region of the table
//! that holds some refuses older cells in bulk, and the first pass then goes on with puts too.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use terrace_client::import_journal::{LoadedRegion, PendingRegion};
use terrace_client::{Error, ErrorKind, Mutation, Result, Table};
use terrace_common::text::quote;
use terrace_engine::{Presorted, SortedCell, SortedCells};
use terrace_env::task::OwnedTask;

use super::journal::Journal;
use super::merge::OpenFile;
use super::root::Root;
use super::scan::RegionScan;
use super::snapshot::{Snapshot, SourceRegion};
use crate::bulk::{MAX_PART_BYTES, ingest};
use crate::progress::Progress;

/// The puts between two updates of the journal, which are in memory together.
const BATCH_BYTES: usize = 4 << 20;

/// What the regions of one import share.
pub(super) struct Job {
    pub root: Root,
    pub snapshot: Snapshot,
    pub table: Table,
    /// For each family of the snapshot, its position in the table's schema.
    pub positions: Vec<usize>,
    pub writer: Presorted,
    /// The cluster's time when the import began.
    pub clock_ms: u64,
    pub journal: Option<Journal>,
    pub progress: Arc<dyn Progress>,
    pub rows: AtomicU64,
    pub cells: AtomicU64,
    /// Set after a failure. Each region then stops at the end of its part.
    pub is_stopping: AtomicBool,
}

impl Job {
    async fn is_loaded(&self, region: &SourceRegion) -> Result<bool> {
        match &self.journal {
            Some(journal) => journal.is_loaded(&region.range.start).await,
            None => Ok(false),
        }
    }

    /// Comes before each write to the table. Once another run has finished the region, replication may be deleting its
    /// rows, and loading them again would bring them back.
    async fn check_pending(&self, region: &SourceRegion) -> Result<()> {
        if self.is_loaded(region).await? {
            Err(Error::unavailable("another run has loaded the region"))
        } else {
            Ok(())
        }
    }
}

/// Also succeeds if another run finishes the region first.
pub(super) async fn load(job: &Arc<Job>, region: &SourceRegion, state: PendingRegion) -> Result<()> {
    let loaded = load_pending(job, region, state).await;
    if loaded.is_err() && matches!(job.is_loaded(region).await, Ok(true)) { Ok(()) } else { loaded }
}

async fn load_pending(job: &Arc<Job>, region: &SourceRegion, state: PendingRegion) -> Result<()> {
    job.check_pending(region).await?;
    let mut files = Vec::new();
    for listed in &region.files {
        files.push(OpenFile::new(listed, job.root.find(&listed.path).await)?);
    }
    let mut load = RegionLoad { job, region, files, state, bytes_to_report: region.bytes() };
    if !load.state.is_second_pass {
        if let Some(refusal) = load.in_bulk().await? {
            let start = quote(&region.range.start);
            job.progress.note(&format!("the region from {start} is written as puts, because {refusal}"));
            load.by_puts().await?;
        }
        load.state = PendingRegion { next_row: Bytes::new(), is_second_pass: true, ..load.state };
    }
    if load.state.needs_second_pass {
        load.by_puts().await?;
    }
    load.finish().await
}

struct RegionLoad<'a> {
    job: &'a Arc<Job>,
    region: &'a SourceRegion,
    files: Vec<OpenFile<'a>>,
    /// What the table is known to have.
    state: PendingRegion,
    bytes_to_report: u64,
}

/// The effect of a part or a batch, once the table has it.
struct Step {
    state: PendingRegion,
    rows: u64,
    cells: u64,
    bytes_read: u64,
}

impl<'a> RegionLoad<'a> {
    /// Returns the table's reason if it refuses a part.
    async fn in_bulk(&mut self) -> Result<Option<Error>> {
        let (job, mut pass) = (self.job, self.pass()?);
        let mut uploading: Option<(OwnedTask<()>, Step)> = None;
        loop {
            let written = self.write_part(&mut pass).await;
            if let Some((upload, step)) = uploading.take() {
                match upload.await {
                    Err(refusal) if refusal.kind() == ErrorKind::Invalid => return Ok(Some(refusal)),
                    uploaded => uploaded?,
                }
                self.commit(step).await?;
            }
            let Some(part) = written? else { return self.commit(pass.step()).await.map(|()| None) };
            job.check_pending(self.region).await?;
            pass.state.has_rows = true;
            let (table, clock_ms) = (job.table.clone(), job.clock_ms);
            uploading = Some((OwnedTask::spawn(async move { ingest(&table, &part, clock_ms).await }), pass.step()));
        }
    }

    /// `None` at the end of the region.
    async fn write_part(&self, pass: &mut Pass<'_>) -> Result<Option<terrace_engine::Part>> {
        while let Some(cell) = pass.current() {
            self.check_running()?;
            let (range, _) = self.job.table.begin_load(cell.row, 0).await?;
            if let Some(part) = self.job.writer.write_part(pass, &range, MAX_PART_BYTES).await? {
                return Ok(Some(part));
            }
        }
        Ok(None)
    }

    async fn by_puts(&mut self) -> Result<()> {
        let (job, mut pass) = (self.job, self.pass()?);
        let (mut batch, mut bytes, mut row) = (Vec::new(), 0, Vec::new());
        loop {
            let next = pass.scan.current();
            let (is_at_end, is_between_rows) = (next.is_none(), next.is_none_or(|next| next.row != row));
            // The journal can only resume between two rows, so a batch may grow to reach the end of one.
            if is_at_end || bytes >= if is_between_rows { BATCH_BYTES } else { 2 * BATCH_BYTES } {
                self.check_running()?;
                job.check_pending(self.region).await?;
                pass.state.has_rows |= !batch.is_empty();
                job.table
                    .batch(std::mem::take(&mut batch))
                    .await
                    .into_iter()
                    .try_for_each(|result| result.map(drop))?;
                bytes = 0;
                if is_between_rows {
                    self.commit(pass.step()).await?;
                }
                if is_at_end {
                    return Ok(());
                }
            }
            let Some(version) = pass.scan.current() else { continue };
            let family = &job.snapshot.families[version.family].settings.name;
            let mut put =
                Mutation::new(version.row).put_at(family, version.qualifier, version.timestamp, version.value);
            put.ttl = version.own_ttl_ms.map(Duration::from_millis);
            bytes += put.size() + size_of::<Mutation>();
            batch.push(put);
            version.row.clone_into(&mut row);
            pass.advance()?;
        }
    }

    fn pass(&self) -> Result<Pass<'a>> {
        let (job, state) = (self.job, self.state.clone());
        let scan = RegionScan::new(&self.files, &job.snapshot.families, &state.next_row, job.clock_ms)?;
        let mut pass = Pass { scan, positions: &job.positions, state, rows: 0, cells: 0, bytes_read: 0 };
        pass.skip_unwanted()?;
        Ok(pass)
    }

    fn check_running(&self) -> Result<()> {
        if self.job.is_stopping.load(Relaxed) { Err(Error::unavailable("another region has failed")) } else { Ok(()) }
    }

    async fn commit(&mut self, step: Step) -> Result<()> {
        let job = self.job;
        if let Some(journal) = job.journal.as_ref().filter(|_| step.state != self.state) {
            journal.save(&self.region.range.start, &step.state).await?;
        }
        self.state = step.state;
        if !self.state.is_second_pass {
            let bytes = step.bytes_read.min(self.bytes_to_report);
            self.bytes_to_report -= bytes;
            job.progress.add_bytes(bytes);
            job.progress.set_rows(job.rows.fetch_add(step.rows, Relaxed) + step.rows);
            job.cells.fetch_add(step.cells, Relaxed);
        }
        Ok(())
    }

    async fn finish(self) -> Result<()> {
        self.job.progress.add_bytes(self.bytes_to_report);
        let Some(journal) = &self.job.journal else { return Ok(()) };
        let mut sequence_ids = BTreeMap::new();
        for file in &self.files {
            let family = &self.job.snapshot.families[file.listed.family].settings.name;
            let highest: &mut u64 = sequence_ids.entry(family.clone()).or_default();
            *highest = file.flushed_sequence_id().unwrap_or(0).max(*highest);
        }
        journal.finish(&self.region.range.start, &LoadedRegion { has_rows: self.state.has_rows, sequence_ids }).await
    }
}

/// The versions that one pass writes. It counts all that it moves over.
struct Pass<'a> {
    scan: RegionScan<'a>,
    positions: &'a [usize],
    state: PendingRegion,
    /// Since the last step.
    rows: u64,
    cells: u64,
    /// At the last step.
    bytes_read: u64,
}

impl Pass<'_> {
    /// Must be called between two rows of the pass.
    fn step(&mut self) -> Step {
        self.state.next_row = match self.scan.current() {
            Some(next) => Bytes::copy_from_slice(next.row),
            None => self.scan.key_after_last_row(),
        };
        let bytes_read = self.scan.bytes_read() - std::mem::replace(&mut self.bytes_read, self.scan.bytes_read());
        let (rows, cells) = (std::mem::take(&mut self.rows), std::mem::take(&mut self.cells));
        Step { state: self.state.clone(), rows, cells, bytes_read }
    }

    fn skip_unwanted(&mut self) -> Result<()> {
        while let Some(version) = self.scan.current() {
            if version.own_ttl_ms.is_some() == self.state.is_second_pass {
                break;
            }
            self.state.needs_second_pass = true;
            self.count_and_advance()?;
        }
        Ok(())
    }

    fn count_and_advance(&mut self) -> Result<()> {
        self.rows += u64::from(self.scan.current().is_some_and(|version| version.starts_row));
        self.cells += 1;
        self.scan.advance()
    }
}

impl SortedCells for Pass<'_> {
    fn current(&self) -> Option<SortedCell<'_>> {
        self.scan.current().map(|version| SortedCell {
            row: version.row,
            family: self.positions[version.family],
            qualifier: version.qualifier,
            timestamp: version.timestamp,
            value: version.value,
        })
    }

    fn advance(&mut self) -> Result<()> {
        self.count_and_advance()?;
        self.skip_unwanted()
    }
}
