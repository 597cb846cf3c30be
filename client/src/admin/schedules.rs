//! Schedules of snapshots and backups.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use terrace_env::random::random_id;
use terrace_env::time::Instant;
use terrace_proto::v1;

use super::operations::Operations;
use super::upgrade::too_old;
use crate::{Client, Result};

/// How often a table is snapshotted, and how many of the snapshots are kept.
#[derive(Debug, Clone)]
#[must_use]
pub struct Schedule(v1::SetScheduleRequest);

impl Schedule {
    /// Takes a snapshot at once, and then at an interval of at least a second. The newest `keep` of them stay.
    pub fn new(table: impl Into<String>, every: Duration, keep: u32) -> Self {
        let every_ms = every.as_millis().try_into().unwrap_or(u64::MAX);
        Self(v1::SetScheduleRequest { table: table.into(), every_ms, keep, ..Default::default() })
    }

    /// Also [exports](Client::export_snapshot) each snapshot to this store, and keeps as many backups there.
    pub fn to(mut self, url: impl Into<String>) -> Self {
        self.0.to = url.into();
        self
    }
}

/// A schedule, and how its runs have gone.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScheduleInfo {
    /// The table.
    pub table: String,
    /// The time between runs.
    pub every: Duration,
    /// How many snapshots it keeps, and how many backups.
    pub keep: u32,
    /// The store that it exports to.
    pub to: Option<String>,
    /// The snapshot of the latest run that succeeded.
    pub last_snapshot: Option<String>,
    /// When that run ended.
    pub last_success: Option<SystemTime>,
    /// When the next run is due. `None` while the table does not exist.
    pub next_run: Option<SystemTime>,
    /// Says that the schedule is overdue, or that it is failing and why.
    pub problem: Option<String>,
}

impl ScheduleInfo {
    fn decode(schedule: v1::Schedule) -> Self {
        let v1::Schedule { table, every_ms, keep, to, last_snapshot, last_success_ms, next_run_ms, problem } = schedule;
        let [to, last_snapshot, problem] = [to, last_snapshot, problem].map(|it| Some(it).filter(|it| !it.is_empty()));
        let [last_success, next_run] =
            [last_success_ms, next_run_ms].map(|ms| (ms != 0).then(|| UNIX_EPOCH + Duration::from_millis(ms)));
        Self { table, every: Duration::from_millis(every_ms), keep, to, last_snapshot, last_success, next_run, problem }
    }
}

/// Schedules, which the leading master runs. They need cluster version 2.
impl Client {
    /// Adds a schedule, or changes the one that the table has with the same target.
    pub async fn set_schedule(&self, schedule: Schedule) -> Result<ScheduleInfo> {
        let request = v1::SetScheduleRequest { request_id: random_id(), ..schedule.0 };
        let set = self.run_operation(request, |mut master, request| async move {
            master.set_schedule(request).await.map_err(too_old)
        });
        set.await.map(ScheduleInfo::decode)
    }

    /// Removes the table's schedule that exports to `to`, or the one that does not export. What it has made stays, and a
    /// run that has its snapshot may still finish the export.
    pub async fn remove_schedule(&self, table: impl AsRef<str>, to: Option<&str>) -> Result<()> {
        let (table, to) = (table.as_ref().to_owned(), to.unwrap_or_default().to_owned());
        let request = v1::RemoveScheduleRequest { request_id: random_id(), table, to };
        let removed = self.run_operation(request, |mut master, request| async move {
            master.remove_schedule(request).await.map_err(too_old)
        });
        removed.await.map(drop)
    }

    /// Every schedule, sorted by table and target.
    pub async fn list_schedules(&self) -> Result<Vec<ScheduleInfo>> {
        let rpc = |mut master: Operations| async move {
            master.list_schedules(v1::ListSchedulesRequest {}).await.map_err(too_old)
        };
        let listed = self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await?;
        Ok(listed.schedules.into_iter().map(ScheduleInfo::decode).collect())
    }
}
