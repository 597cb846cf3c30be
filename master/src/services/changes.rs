//! The handler that starts a change stream. It only chooses and checks a cursor: region servers serve the changes.

use std::sync::Arc;

use terrace_archive::{check_reach, require_history};
use terrace_common::text::{format_moment, quote};
use terrace_common::{ClusterVersion, Error, KeyRange, Result};
use terrace_env::clock::MAX_SKEW_MS;
use terrace_proto::cluster::{BaseRecord, Catalog, RegionDescriptor, Schema, TableRecord};
use terrace_proto::v1::start_changes_request::From as Start;
use terrace_proto::{key_range, v1};

use crate::active::ActiveMaster;
use crate::catalog;
use crate::metadata::documents;

type Positions = Vec<v1::ChangePosition>;

pub(super) async fn start(active: Arc<ActiveMaster>, request: v1::StartChangesRequest) -> Result<v1::ChangeCursor> {
    let catalog = active.state.catalog();
    catalog::cluster_version(&catalog).require(ClusterVersion::V2, "a change stream")?;
    let table = catalog::table(&catalog, &request.table)?;
    let schema = catalog::schema(table);
    require_history(&schema.name, schema.history())?;
    let now_ms = active.node.clock().guess_ms().max(schema.history_since_ms);
    let stream = Stream { active: &active, catalog: &catalog, table, schema, now_ms };
    let positions = match request.from {
        None => stream.at_moment(None).await?,
        Some(Start::Now(_)) => vec![v1::ChangePosition {
            range: Some(KeyRange::all().into()),
            watermark_ms: now_ms,
            skip_before_ms: u64::MAX,
            ..Default::default()
        }],
        Some(Start::MomentMs(ms)) => stream.at_moment(Some(ms)).await?,
        Some(Start::Snapshot(name)) => stream.at_snapshot(&name).await?,
        Some(Start::Cursor(cursor)) => stream.check_cursor(cursor)?,
    };
    let positions = match request.range {
        Some(range) => clip(positions, &range.into())?,
        None => positions,
    };
    Ok(v1::ChangeCursor { cluster_id: catalog.cluster_id, table_id: stream.schema.table_id, positions })
}

/// A stream that is being started, on a table with history.
struct Stream<'a> {
    active: &'a ActiveMaster,
    catalog: &'a Catalog,
    table: &'a TableRecord,
    schema: Schema,
    now_ms: u64,
}

impl Stream<'_> {
    fn check_reach(&self, what: &str, ms: u64) -> Result<()> {
        check_reach(&self.schema.name, self.schema.history(), what, ms, self.now_ms)
    }

    /// Starts at the newest base before the moment, from where the regions skip to it. `None` is the start of the history.
    async fn at_moment(&self, moment_ms: Option<u64>) -> Result<Positions> {
        let name = quote(&self.schema.name);
        if let Some(ms) = moment_ms.filter(|ms| *ms > self.now_ms + MAX_SKEW_MS) {
            return Err(Error::invalid(format!("the moment {} lies in the future", format_moment(ms))));
        }
        let earliest_ms = self.schema.history().earliest_ms(self.now_ms).unwrap_or(self.now_ms);
        let start_ms = moment_ms.unwrap_or(earliest_ms);
        let (base, regions) = self.base_before(start_ms).await?;

        // If the history holds the table's whole life, no change is missing after any moment. A table that has replaced
        // another, as in HBase's truncation, also starts empty, but has a past that no stream shows.
        let is_from_creation = base.bytes == 0
            && self.table.bases.iter().all(|base| base.table_id == self.schema.table_id)
            && regions.iter().all(|region| region.sequence == 0)
            && base.taken_ms >= self.schema.history_since_ms
            && self.check_reach("", self.schema.history_since_ms).is_ok();
        if moment_ms.is_some() && !is_from_creation {
            self.check_reach("the moment", start_ms)?;
            if start_ms < base.taken_ms {
                let (moment, start) = (format_moment(start_ms), format_moment(base.taken_ms));
                return Err(Error::invalid(format!(
                    "the moment {moment} is older than the history of table {name}, which begins at {start}"
                )));
            }
        }
        let is_at_base = start_ms <= self.schema.history_since_ms && start_ms <= base.taken_ms;
        let position = |region: &RegionDescriptor| match is_at_base {
            true => position_after(region, earliest_ms),
            false => {
                v1::ChangePosition { skip_before_ms: start_ms, ..position_after(region, region.clock_ms.min(start_ms)) }
            }
        };
        Ok(regions.iter().map(position).collect())
    }

    /// The newest base that has no change from `ms` on, or else the oldest.
    async fn base_before(&self, ms: u64) -> Result<(&BaseRecord, Vec<RegionDescriptor>)> {
        let bases: Vec<_> = self.table.bases.iter().filter(|base| base.table_id == self.schema.table_id).collect();
        for (at, base) in bases.into_iter().enumerate().rev().filter(|(at, base)| *at == 0 || base.taken_ms < ms) {
            let regions = self.regions_of(base.manifest_id).await?;
            // The regions' clocks may be ahead of the master's.
            if at == 0 || regions.iter().all(|region| region.changed_ms < ms) {
                return Ok((base, regions));
            }
        }
        Err(Error::unavailable(format!("the history of table {} has yet to begin", quote(&self.schema.name))))
    }

    async fn at_snapshot(&self, name: &str) -> Result<Positions> {
        // The caller may read only this table, so it is told nothing about other tables' snapshots.
        let unknown =
            || Error::not_found(format!("table {} has no snapshot {}", quote(&self.schema.name), quote(name)));
        let record = self.catalog.snapshots.get(name).ok_or_else(unknown)?;
        let snapshot = record.snapshot.as_ref().filter(|it| it.table == self.schema.name).ok_or_else(unknown)?;
        let regions = self.regions_of(record.manifest_id).await?;
        if regions.iter().any(|it| it.schema.as_ref().is_none_or(|schema| schema.table_id != self.schema.table_id)) {
            return Err(Error::invalid(format!("snapshot {} is of an earlier table with this name", quote(name))));
        }
        self.check_reach("the snapshot", snapshot.created_ms)?;
        Ok(regions.iter().map(|region| position_after(region, snapshot.created_ms)).collect())
    }

    fn check_cursor(&self, cursor: v1::ChangeCursor) -> Result<Positions> {
        if cursor.cluster_id != self.catalog.cluster_id {
            return Err(Error::invalid("the token is of another cluster, or from before this one was recovered"));
        }
        if cursor.table_id != self.schema.table_id {
            return Err(Error::invalid(format!(
                "the token is of another table, or from before table {} was replaced, renamed or undropped",
                quote(&self.schema.name)
            )));
        }
        let ranges: Vec<_> = cursor.positions.iter().map(|position| key_range(&position.range)).collect();
        let are_adjacent = ranges.windows(2).all(|pair| !pair[0].end.is_empty() && pair[0].end == pair[1].start);
        if ranges.is_empty() || !are_adjacent || ranges.iter().any(KeyRange::is_empty) {
            return Err(Error::invalid("the token is damaged: its key ranges do not follow one another"));
        }
        let reached_ms = cursor.positions.iter().map(|it| it.watermark_ms.max(it.skip_before_ms)).min();
        self.check_reach("the token", reached_ms.unwrap_or(0))?;
        Ok(cursor.positions)
    }

    async fn regions_of(&self, manifest_id: u64) -> Result<Vec<RegionDescriptor>> {
        match documents::get_manifest(&self.active.store, manifest_id).await {
            Err(_) if !documents::referenced_manifests(&self.active.state.catalog()).contains(&manifest_id) => {
                Err(Error::unavailable("the stream's starting point has just been deleted"))
            }
            manifest => Ok(manifest?.regions),
        }
    }
}

/// The position after the last change that a region's files hold.
fn position_after(region: &RegionDescriptor, watermark_ms: u64) -> v1::ChangePosition {
    v1::ChangePosition { range: region.range.clone(), sequence: region.sequence, watermark_ms, ..Default::default() }
}

/// Keeps the positions of `keys`, all of which must have one.
fn clip(positions: Positions, keys: &KeyRange) -> Result<Positions> {
    if keys.is_empty() {
        return Err(Error::invalid(format!("no key lies in the range {keys}")));
    }
    let covered = KeyRange::union(positions.iter().map(|position| key_range(&position.range)).collect());
    let covered = covered.into_iter().next().unwrap_or_default();
    if covered.intersect(keys).as_ref() != Some(keys) {
        return Err(Error::invalid(format!("the token is for the keys {covered}, which do not include all of {keys}")));
    }
    let clipped = |position: v1::ChangePosition| {
        let range = key_range(&position.range).intersect(keys)?;
        Some(v1::ChangePosition { range: Some(range.into()), ..position })
    };
    Ok(positions.into_iter().filter_map(clipped).collect())
}
