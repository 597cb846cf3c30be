//! Runs the import of a snapshot.

use std::cmp::Reverse;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::future::LocalBoxFuture;
use futures::{StreamExt, stream};
use terrace_client::import_journal::{FORMAT_VERSION, Import, PendingRegion, TABLE};
use terrace_client::{Client, Error, ErrorKind, NewTable, Result, TableInfo};
use terrace_common::Schema;
use terrace_common::text::quote;
use terrace_engine::Presorted;
use terrace_env::task::{blocking, parallelism};
use tokio::runtime::Handle;

use super::journal::{Journal, Pending};
use super::region::{self, Job};
use super::root::Root;
use super::snapshot::Snapshot;
use crate::bulk::Destination;
use crate::error::{TransferError, counted};
use crate::progress::{Progress, Stage};

/// Each region that is being loaded takes up to about 70 MiB of memory, and room for two parts in `TMPDIR`.
const MAX_PARALLEL_REGIONS: usize = 16;

pub struct SnapshotOptions {
    /// The table, which is created if it is missing.
    pub table: String,
    /// HBase's root directory, as a path or a URL.
    pub root: String,
    pub snapshot: String,
    /// The URL of the cluster's store, if this machine reaches it by another one than the servers do.
    pub store: Option<String>,
    pub share: Share,
}

/// The regions that one of several machines loads: every `of`th, starting with the `number`th.
#[derive(Debug, Clone, Copy)]
pub struct Share {
    number: usize,
    of: usize,
}

impl Default for Share {
    fn default() -> Self {
        Self { number: 1, of: 1 }
    }
}

impl FromStr for Share {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parsed = text.split_once('/').and_then(|(number, of)| Some((number.parse().ok()?, of.parse().ok()?)));
        match parsed {
            Some((number, of)) if (1..=of).contains(&number) => Ok(Self { number, of }),
            _ => Err(Error::invalid("write it as I/N with I from 1 to N, such as 2/3")),
        }
    }
}

/// What one run has done.
pub struct SnapshotTotals {
    pub rows: u64,
    pub cells: u64,
    pub regions: usize,
    /// The regions of the snapshot that are left to other machines, and that those have not finished.
    pub regions_left: usize,
}

/// Imports a snapshot of an HBase table, or whatever an earlier run has left of it.
pub fn import_snapshot<'a>(
    client: &'a Client,
    options: SnapshotOptions,
    progress: Arc<dyn Progress>,
) -> LocalBoxFuture<'a, Result<SnapshotTotals, TransferError>> {
    Box::pin(async move {
        let root = Root::open(&options.root)?;
        let snapshot = root.snapshot(&options.snapshot).await?;
        let info = describe_or_create(client, &options.table, &snapshot, &*progress).await?;
        let table = client.table(&options.table);
        let Destination { store, schema, clock_ms, version, scratch } =
            Destination::find(&table, options.store.as_deref()).await?;
        let positions = family_positions(&snapshot, &schema, &*progress)?;
        let import = describe_import(&options, &snapshot, &schema, clock_ms);
        let (journal, pending) = open_journal(client, &info, import, &snapshot, &*progress).await?;
        let regions = choose_regions(&snapshot, options.share, pending, &*progress);

        let bytes =
            regions.iter().map(|(position, _)| snapshot.regions[*position].bytes()).fold(0, u64::saturating_add);
        progress.begin(Stage::Reading { file_bytes: Some(bytes) });
        let job = Arc::new(Job {
            root,
            snapshot,
            table,
            positions,
            writer: Presorted::new(scratch.path().into(), store, schema, clock_ms, version).await?,
            clock_ms,
            journal,
            progress,
            rows: 0.into(),
            cells: 0.into(),
            is_stopping: false.into(),
        });
        let count = regions.len();
        load_regions(&job, regions).await.map_err(|error| {
            let advice = if job.journal.is_some() { "resumes where this one stopped" } else { "is safe" };
            TransferError::failed(format!("{error}\nThe table is incomplete. Running the import again {advice}."))
        })?;
        let regions_left = match &job.journal {
            Some(journal) => journal.count_pending().await?,
            None => job.snapshot.regions.len() - count,
        };
        Ok(SnapshotTotals {
            rows: job.rows.load(Relaxed),
            cells: job.cells.load(Relaxed),
            regions: count,
            regions_left,
        })
    })
}

async fn describe_or_create(
    client: &Client,
    name: &str,
    snapshot: &Snapshot,
    progress: &dyn Progress,
) -> Result<TableInfo> {
    match client.describe_table(name).await {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        described => return described,
    }
    let table =
        snapshot.families.iter().fold(NewTable::new(name), |table, family| table.family(family.settings.clone()));
    let table = snapshot.regions.iter().skip(1).fold(table, |table, region| table.split(&region.range.start));
    match client.create_table(table).await {
        // Another machine was quicker.
        Err(error) if error.kind() == ErrorKind::AlreadyExists => client.describe_table(name).await,
        created => created.inspect(|_| {
            let regions = counted(snapshot.regions.len() as u64, "region");
            progress.note(&format!("created table {} with {regions}", quote(name)));
        }),
    }
}

fn family_positions(snapshot: &Snapshot, schema: &Schema, progress: &dyn Progress) -> Result<Vec<usize>> {
    let mut positions = Vec::new();
    for source in snapshot.families.iter().map(|family| &family.settings) {
        let position = schema.position(&source.name)?;
        let (_, family) = &schema.families[position];
        if (family.versions, family.min_versions, family.ttl) != (source.versions, source.min_versions, source.ttl) {
            let name = quote(&source.name);
            progress.note(&format!("family {name} has other versions or another ttl than in HBase, and both apply"));
        }
        positions.push(position);
    }
    Ok(positions)
}

fn describe_import(options: &SnapshotOptions, snapshot: &Snapshot, schema: &Schema, clock_ms: u64) -> Import {
    let masking = snapshot.families.iter().filter(|family| !family.has_new_version_behavior);
    Import {
        format_version: FORMAT_VERSION,
        table_id: schema.id.0,
        snapshot: options.snapshot.clone(),
        snapshot_created_ms: snapshot.created_ms,
        source_table: snapshot.table.clone(),
        began_ms: clock_ms,
        masking_families: masking.map(|family| family.settings.name.clone()).collect(),
    }
}

/// A token that may write the table and not the journal can still import.
async fn open_journal(
    client: &Client,
    table: &TableInfo,
    import: Import,
    snapshot: &Snapshot,
    progress: &dyn Progress,
) -> Result<(Option<Journal>, Pending)> {
    match Journal::open(client, table, import, snapshot).await {
        Ok((journal, pending)) => Ok((Some(journal), pending)),
        Err(error) if error.kind() == ErrorKind::Denied => {
            progress
                .note(&format!("without a record in {TABLE}, the import cannot be resumed or replicated to: {error}"));
            let starts = snapshot.regions.iter().map(|region| region.range.start.clone());
            Ok((None, starts.map(|start| (start, PendingRegion::default())).collect()))
        }
        Err(error) => Err(error),
    }
}

/// This machine's regions that are still to be loaded, by position. The largest are first, so that none runs alone for long
/// at the end.
fn choose_regions(
    snapshot: &Snapshot,
    share: Share,
    mut pending: Pending,
    progress: &dyn Progress,
) -> Vec<(usize, PendingRegion)> {
    let own = (share.number - 1..snapshot.regions.len()).step_by(share.of);
    let state = |position: usize| Some((position, pending.remove(&snapshot.regions[position].range.start)?));
    let mut regions = Vec::from_iter(own.clone().filter_map(state));
    regions.sort_by_cached_key(|(position, _)| Reverse(snapshot.regions[*position].bytes()));
    let finished = (own.len() - regions.len()) as u64;
    let begun = regions.iter().filter(|(_, state)| !state.next_row.is_empty()).count();
    if finished > 0 || begun > 0 {
        progress.note(&format!("an earlier run has finished {}, and begun {begun}", counted(finished, "region")));
    }
    regions
}

/// After a failure, waits until the other regions have recorded what they have loaded.
async fn load_regions(job: &Arc<Job>, regions: Vec<(usize, PendingRegion)>) -> Result<()> {
    let load = |(position, state): (usize, PendingRegion)| {
        let (job, runtime) = (job.clone(), Handle::current());
        blocking(move || match job.is_stopping.load(Relaxed) {
            true => Ok(()),
            false => runtime.block_on(region::load(&job, &job.snapshot.regions[position], state)),
        })
    };
    // One more than the cores, since each thread also waits for its reads and for the table.
    let mut loads = stream::iter(regions).map(load).buffer_unordered((parallelism() + 1).min(MAX_PARALLEL_REGIONS));
    let mut outcome = Ok(());
    while let Some(loaded) = loads.next().await {
        outcome = outcome.and(loaded);
        job.is_stopping.store(outcome.is_err(), Relaxed);
    }
    outcome
}
