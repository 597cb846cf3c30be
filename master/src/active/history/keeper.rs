//! Takes bases, gives up what is past the horizon, and finishes drops and renames.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use terrace_common::{ClusterVersion, Error, Result, TableId};
use terrace_env::crash_point;
use terrace_env::time::{Instant, sleep, timeout};
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{
    BaseRecord, Catalog, Closing, DroppedTableRecord, RegionDescriptor, SnapshotManifest, TableRecord,
};
use terrace_raft::Node;
use terrace_store::Store;
use tokio::sync::{MutexGuard, Notify};
use tokio::task::JoinSet;

use super::bases::{self, Due, Progress, history_of};
use crate::active::catalog_writer::CatalogWriter;
use crate::active::references::References;
use crate::active::state::ClusterState;
use crate::active::steps::StepSender;
use crate::catalog;
use crate::metadata::{documents, manifests};
use crate::plan::ClusterView;

/// The time between searches for work that no call announces: a base that is due, a salvage, or a horizon that has passed.
const SEARCH_INTERVAL: Duration = Duration::from_secs(1);
/// How many tables get a base at once, unless it is urgent. Each flushes all its regions.
const MAX_ROUTINE_BASES: usize = 4;
/// How long an attempt waits for all of a table's regions to have leaders and the latest schema. That is time for an
/// election, and a refused drop is answered before its client gives the attempt up.
const READY_TIMEOUT: Duration = Duration::from_secs(3);
/// The pause after a failed attempt doubles from the first of these to the second. Most failures are a split or an election.
const MIN_RETRY_PAUSE: Duration = Duration::from_millis(100);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(10);

pub(crate) struct HistoryKeeper {
    pub node: Node,
    pub state: Arc<ClusterState>,
    pub writer: Arc<CatalogWriter>,
    pub steps: Arc<StepSender>,
    pub store: Store,
    pub references: Arc<References>,
    /// Tells [`Self::run`] that a call waits for it.
    pub wake: Notify,
}

/// A manifest that is in the store, and that the collector cannot see until this is dropped.
struct NewManifest<'a> {
    manifest: SnapshotManifest,
    base: BaseRecord,
    _references: MutexGuard<'a, ()>,
}

/// Makes the planner close a table's regions. The keeper then drops it, or renames it if `new_name` is not empty.
pub(crate) fn begin_closing(table: &mut TableRecord, new_name: &str) {
    table.closing = Some(Closing { new_name: new_name.to_owned() });
    set_closing_in_schema(table, true);
}

fn set_closing_in_schema(table: &mut TableRecord, closing: bool) {
    let schema = table.schema.get_or_insert_default();
    schema.closing = closing;
    schema.generation += 1;
}

fn is_closed_to_clients(table: &TableRecord) -> bool {
    table.schema.as_ref().is_some_and(|schema| schema.closing)
}

fn table_mut(catalog: &mut Catalog, id: TableId) -> Option<&mut TableRecord> {
    catalog.tables.values_mut().find(|table| catalog::table_id(table) == id)
}

/// `None` unless every region has a leader.
fn progress(ClusterView { map, now, .. }: ClusterView, table: TableId) -> Option<Progress> {
    let mut progress = Progress::default();
    for region in map.contiguous_regions(table)? {
        map.leader(region, now)?;
        progress.log_entries = progress.log_entries.wrapping_add(region.manifest_index);
        progress.bytes += region.bytes();
        progress.has_unflushed_writes |= region.memtable_bytes > 0;
        progress.has_future_clock |= region.future_clock_ms != 0;
    }
    Some(progress)
}

/// A closing table's last manifest counts as a base that is due.
fn due(view: ClusterView, table: &TableRecord, now_ms: u64) -> Due {
    if !table.initial_regions.is_empty() {
        return Due::No;
    }
    if is_closed_to_clients(table) {
        return Due::Now;
    }
    // A restore then replays about as much as a quarter of a full region.
    let busy_bytes = view.policy.split_bytes / 4;
    let progress = history_of(table).is_on().then(|| progress(view, catalog::table_id(table))).flatten();
    progress.map_or(Due::No, |progress| bases::due(table, progress, busy_bytes, now_ms))
}

impl HistoryKeeper {
    /// The time by which bases are chosen and given up, which a wrong clock must not decide.
    pub fn now_ms(&self) -> Result<u64> {
        self.node
            .clock()
            .confirmed_ms()
            .ok_or_else(|| Error::unavailable("the leading master has yet to agree on the time with the other servers"))
    }

    /// Runs one task for each table that needs a base, or is closing.
    pub async fn run(self: Arc<Self>) {
        self.state.wait_for_first_heartbeats().await;
        // Each table that has a task, and whether that is urgent.
        let (mut running, mut tasks) = (BTreeMap::new(), JoinSet::new());
        loop {
            while let Some(Ok(id)) = tasks.try_join_next() {
                running.remove(&id);
            }
            let mut pause = SEARCH_INTERVAL;
            if let Ok(now_ms) = self.now_ms() {
                let started = Instant::now();
                self.state.with_view(|view| {
                    let mut routine = running.values().filter(|due| **due == Due::Soon).count();
                    for table in view.catalog.tables.values() {
                        let (id, due) = (catalog::table_id(table), due(view, table, now_ms));
                        let has_turn = due == Due::Now || due == Due::Soon && routine < MAX_ROUTINE_BASES;
                        if has_turn && !running.contains_key(&id) {
                            routine += usize::from(due == Due::Soon);
                            running.insert(id, due);
                            tasks.spawn(self.clone().serve(id));
                        }
                    }
                });
                // The search holds the lock that heartbeats need, so it gets at most 1% of the time.
                pause = pause.max(100 * started.elapsed());
                self.expire(now_ms).await;
            }
            timeout(pause, self.wake.notified()).await.ok();
        }
    }

    async fn expire(&self, now_ms: u64) {
        if bases::has_expired(&self.state.catalog(), now_ms) {
            let expire = |catalog: &mut Catalog| {
                bases::expire(catalog, now_ms);
                Ok(())
            };
            // Only the end of the term makes this fail.
            self.writer.edit(0, expire).await.ok();
        }
    }

    /// Does what is due for a table, and tries again for as long as that is urgent.
    async fn serve(self: Arc<Self>, id: TableId) -> TableId {
        let mut pause = MIN_RETRY_PAUSE;
        for failures in 1u32.. {
            let Some(table) = catalog::table_by_id(&self.state.catalog(), id).cloned() else { break };
            let attempt = match is_closed_to_clients(&table) {
                true => self.finish_closing(&table).await,
                false => self.add_base(id).await,
            };
            if let Err(error) = &attempt {
                // The first few failures are normal while regions change. After those, warn less and less often.
                if failures.is_power_of_two() && failures >= 8 {
                    tracing::warn!("cannot record the files of table {id}, and will keep trying: {error}");
                }
                sleep(pause).await;
                pause = MAX_RETRY_PAUSE.min(2 * pause);
            }
            // A call may have begun to close the table while this task kept it from getting another.
            if !self.is_urgent(id) {
                break;
            }
        }
        id
    }

    fn is_urgent(&self, id: TableId) -> bool {
        let now_ms = self.node.clock().guess_ms();
        self.state.with_view(|view| {
            catalog::table_by_id(view.catalog, id).is_some_and(|table| due(view, table, now_ms) == Due::Now)
        })
    }

    /// Waits for at most `limit` while the present of a table cannot be restored for want of a base.
    pub async fn wait_for_urgent_base(&self, id: TableId, limit: Duration) {
        self.wake.notify_one();
        let now_ms = self.node.clock().guess_ms();
        let is_done = |view: ClusterView| {
            catalog::table_by_id(view.catalog, id).is_none_or(|table| due(view, table, now_ms) != Due::Now)
        };
        self.state.wait_until(limit, is_done).await;
    }

    /// Flushes a table. Fails at once if a region is out of reach, before it has made the others flush for nothing.
    pub async fn flush(&self, id: TableId) -> Result<()> {
        let is_ready = |ClusterView { map, catalog, now, .. }: ClusterView| {
            let generation = catalog::table_by_id(catalog, id).and_then(|table| table.schema.as_ref());
            let generation = generation.map_or(0, |schema| schema.generation);
            map.contiguous_regions(id).is_some_and(|regions| {
                regions.iter().all(|region| map.leader(region, now).is_some() && region.generation >= generation)
            })
        };
        if !self.state.wait_until(READY_TIMEOUT, is_ready).await {
            return Err(Error::unavailable(
                "some of the table's regions have no leader, or have not taken its last change: see 'terrace status'",
            ));
        }
        self.steps.fan_out(id, Action::Flush(Empty {})).await.map(drop)
    }

    /// Gives a table that has history a base with every write that it has acknowledged, all of which are then archived.
    pub async fn add_base(&self, id: TableId) -> Result<()> {
        let new = self.record_files(id).await?;
        let add = |catalog: &mut Catalog| {
            if let Some(table) = table_mut(catalog, id).filter(|table| history_of(table).is_on()) {
                table.bases.push(new.base);
            }
            Ok(())
        };
        self.writer.edit(0, add).await?;
        drop(new);
        self.writer.try_checkpoint().await;
        Ok(())
    }

    /// Gives a table with history its first base, which is what its `regions` will start from.
    pub async fn add_first_base(
        &self,
        id: TableId,
        regions: impl Fn(&TableRecord) -> Vec<RegionDescriptor>,
    ) -> Result<()> {
        let references = self.references.lock().await;
        let Some(mut table) = catalog::table_by_id(&self.state.catalog(), id).cloned() else { return Ok(()) };
        // No region has this schema yet, so it can change without a new generation.
        table.schema.get_or_insert_default().history_since_ms = self.now_ms()?;
        let new = self.put_manifest(&table, regions(&table), references).await?;
        let add = |catalog: &mut Catalog| {
            if let Some(current) = table_mut(catalog, id) {
                current.schema = table.schema;
                current.bases.push(new.base);
            }
            Ok(())
        };
        self.writer.edit(0, add).await
    }

    async fn record_files(&self, id: TableId) -> Result<NewManifest<'_>> {
        // The flush is the slow part, and the collector need not wait for it.
        self.flush(id).await?;
        let references = self.references.lock().await;
        let table = catalog::table_by_id(&self.state.catalog(), id).cloned();
        let table = table.ok_or_else(|| Error::unavailable("the table has been dropped meanwhile"))?;
        let (regions, _) = self.steps.fan_out(id, Action::Archive(Empty {})).await?;
        self.put_manifest(&table, regions, references).await
    }

    async fn put_manifest<'a>(
        &self,
        table: &TableRecord,
        regions: Vec<RegionDescriptor>,
        references: MutexGuard<'a, ()>,
    ) -> Result<NewManifest<'a>> {
        let base = BaseRecord {
            // A region's clock may be ahead of this one.
            taken_ms: regions.iter().map(|region| region.changed_ms).fold(self.now_ms()?, u64::max),
            manifest_id: self.writer.allocate_id(0).await?,
            table_id: catalog::table_id(table).0,
            log_entries: regions.iter().map(|region| region.manifest_index).fold(0, u64::wrapping_add),
            bytes: manifests::file_sizes(&regions)?.values().sum(),
        };
        let manifest = SnapshotManifest {
            schema: table.schema.clone(),
            replicas: table.replicas,
            regions,
            cluster_version: ClusterVersion::V2.0,
            is_base: history_of(table).is_on(),
            ..SnapshotManifest::default()
        };
        documents::put_manifest(&self.store, base.manifest_id, &manifest).await?;
        crash_point("base", "written").await;
        Ok(NewManifest { manifest, base, _references: references })
    }

    async fn finish_closing(&self, table: &TableRecord) -> Result<()> {
        let (id, name) = (catalog::table_id(table), catalog::schema(table).name);
        let Some(Closing { new_name }) = &table.closing else {
            // Only the regions knew that lost masters had begun to close the table.
            return self.writer.edit(0, |catalog| reopen(catalog, id)).await;
        };
        let new = self.record_files(id).await?;
        if !new.manifest.regions.iter().all(|region| region.schema.as_ref().is_some_and(|schema| schema.closing)) {
            return Err(Error::unavailable("some of the table's regions are still open"));
        }
        let dropped_ms = self.now_ms()?.max(new.base.taken_ms);
        let finish = |catalog: &mut Catalog| {
            // Only an adopted table can have taken the name.
            if catalog.tables.contains_key(new_name) {
                return reopen(catalog, id);
            }
            let is_purged = catalog::table_by_id(catalog, id).is_none();
            // While the table has its old name, its own schedules do not count as having lost it.
            if !is_purged && !new_name.is_empty() {
                crate::backups::hand_over_schedules(catalog, new_name, 0);
            }
            let Some(mut table) = (!is_purged).then(|| catalog.tables.remove(&name)).flatten() else { return Ok(()) };
            table.closing = None;
            table.bases.extend(history_of(&table).is_on().then_some(new.base));
            if new_name.is_empty() {
                catalog.dropped_tables.insert(id.0, DroppedTableRecord { table: Some(table), dropped_ms });
            } else {
                let renamed =
                    manifests::continued_table(catalog, new_name, table, new.base.manifest_id, &new.manifest)?;
                catalog.tables.insert(new_name.clone(), renamed);
                crate::backups::follow_rename(catalog, &name, new_name);
            }
            Ok(())
        };
        self.writer.edit(0, finish).await
    }
}

fn reopen(catalog: &mut Catalog, id: TableId) -> Result<()> {
    if let Some(table) = table_mut(catalog, id) {
        table.closing = None;
        set_closing_in_schema(table, false);
    }
    Ok(())
}
