//! The handlers that set, remove and list the schedules of snapshots. A schedule is known by its table and its target.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::{ClusterVersion, Error, Result, text};
use terrace_env::random::random_id;
use terrace_proto::access::Caller;
use terrace_proto::cluster::{Catalog, ScheduleRecord};
use terrace_proto::v1;
use terrace_store::Store;

use crate::active::ActiveMaster;
use crate::{backups, catalog};

/// Snapshots are named by the second.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
/// Ten years, which keeps the time of the next run printable.
const MAX_INTERVAL: Duration = Duration::from_hours(3650 * 24);
/// Each round of collection reads the manifest of every snapshot, and each run that of every backup.
const MAX_KEEP: u32 = 10_000;
/// Every run flushes the table, so a few schedules, such as an hourly, a daily and a monthly one, must do.
const MAX_SCHEDULES_PER_TABLE: usize = 16;

/// The spelling under which the catalog keeps a target. It has no credentials, since a URL with any does not open.
fn spelling(target: &Store) -> String {
    let url = target.to_string();
    if target.is_directory() { url } else { url.trim_end_matches('/').to_owned() }
}

/// The schedules that were set for this name, or that have followed a table to it.
fn of_table<'a>(catalog: &'a Catalog, table: &'a str) -> impl Iterator<Item = (&'a u64, &'a ScheduleRecord)> {
    catalog
        .schedules
        .iter()
        .filter(move |(_, record)| backups::covered_table(catalog, record).unwrap_or(&record.table) == table)
}

fn find(catalog: &Catalog, table: &str, to: &str) -> Result<u64> {
    of_table(catalog, table).find(|(_, record)| record.to == to).map(|(id, _)| *id).ok_or_else(|| {
        let target = if to.is_empty() { "without a target".to_owned() } else { format!("to {}", text::escape(to)) };
        Error::not_found(format!(
            "table {} has no schedule {target}: see 'terrace snapshot schedules'",
            text::quote(table)
        ))
    })
}

pub(super) async fn set(active: Arc<ActiveMaster>, request: v1::SetScheduleRequest) -> Result<v1::Schedule> {
    let v1::SetScheduleRequest { request_id, table, every_ms, keep, mut to } = request;
    catalog::cluster_version(&active.state.catalog()).require(ClusterVersion::V2, "a schedule")?;
    if !(MIN_INTERVAL..=MAX_INTERVAL).contains(&Duration::from_millis(every_ms)) {
        let [min, max] = [MIN_INTERVAL, MAX_INTERVAL].map(text::format_duration);
        return Err(Error::invalid(format!("a schedule's interval must be from {min} to {max}")));
    }
    if !(1..=MAX_KEEP).contains(&keep) {
        return Err(Error::invalid(format!("a schedule must keep from 1 to {MAX_KEEP} snapshots")));
    }
    if !to.is_empty() {
        let target = backups::open(&active.store, &to)?;
        backups::check_holds_no_cluster(&target).await?;
        to = spelling(&target);
    }
    let set_ms = active.node.clock().guess_ms();
    let set = |catalog: &mut Catalog| {
        catalog::table(catalog, &table)?;
        let id = match find(catalog, &table, &to) {
            Ok(id) => id,
            Err(_) if of_table(catalog, &table).count() < MAX_SCHEDULES_PER_TABLE => random_id().max(1),
            Err(_) => return Err(Error::invalid(format!("a table can have {MAX_SCHEDULES_PER_TABLE} schedules"))),
        };
        let earlier = catalog.schedules.remove(&id).unwrap_or_default();
        let record = ScheduleRecord {
            table: table.clone(),
            renamed_to: String::new(),
            every_ms,
            keep,
            to: to.clone(),
            set_ms,
            ..earlier
        };
        catalog.schedules.insert(id, record);
        Ok(())
    };
    active.writer.edit_once(request_id, set).await?;
    let catalog = active.state.catalog();
    Ok(backups::describe_schedule(&catalog, &catalog.schedules[&find(&catalog, &table, &to)?], set_ms))
}

pub(super) async fn remove(
    active: Arc<ActiveMaster>,
    request: v1::RemoveScheduleRequest,
) -> Result<v1::RemoveScheduleResponse> {
    let v1::RemoveScheduleRequest { request_id, table, mut to } = request;
    if !to.is_empty() && find(&active.state.catalog(), &table, &to).is_err() {
        to = spelling(&backups::open(&active.store, &to)?);
    }
    let remove = |catalog: &mut Catalog| {
        let id = find(catalog, &table, &to)?;
        catalog.schedules.remove(&id);
        Ok(())
    };
    active.writer.edit_once(request_id, remove).await.map(|()| v1::RemoveScheduleResponse {})
}

pub(super) async fn list(active: Arc<ActiveMaster>, caller: Caller) -> Result<v1::ListSchedulesResponse> {
    let schedules = backups::describe_schedules(&active.state.catalog(), active.node.clock().guess_ms(), &caller);
    Ok(v1::ListSchedulesResponse { schedules })
}
