//! Runs the schedules on the leading master.
//!
//! | Step of a run | Recorded in the catalog |
//! | --- | --- |
//! | Take a snapshot | In one change: the snapshot, that the run has begun, and the removal of the oldest snapshots |
//! | Export it | Nothing. A retry or the next master exports it again, and finds the files that have been copied |
//! | Delete the oldest backups | That the run has succeeded |
//!
//! So a change of master neither repeats a run nor loses one. Retention counts only what carries the schedule's id, and
//! deletes a backup only just after a newer one has been read back whole.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use terrace_common::{Error, Result, text};
use terrace_env::time::sleep;
use terrace_env::{crash_point, rare_state};
use terrace_proto::cluster::{Catalog, ScheduleRecord, ScheduledRun};
use terrace_proto::v1;
use terrace_store::{Purpose, Store};

use super::schedule::{beyond_retention, covered_table, due_ms, snapshot_name};
use super::{Strays, export, remove_manifest, sweep, target};
use crate::active::ActiveMaster;
use crate::metadata::documents;
use crate::services::create_snapshot;

/// Half of the shortest interval of a schedule.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// The pause after a failure doubles from the first of these to the second, since each attempt at an export reads back all
/// that has been copied. It never exceeds the schedule's interval.
const MIN_RETRY_PAUSE: Duration = Duration::from_secs(2);
const MAX_RETRY_PAUSE: Duration = Duration::from_mins(30);

/// Each schedule runs by itself, so that one target which hangs delays no other.
pub(crate) async fn run_schedules(active: Arc<ActiveMaster>) {
    let (mut running, mut runs) = (BTreeSet::new(), FuturesUnordered::new());
    loop {
        let catalog = active.state.catalog();
        for (&id, record) in &catalog.schedules {
            if next_step(&active, &catalog, record).is_some() && running.insert(id) {
                runs.push(Runner { active: active.clone(), id }.run_until_done());
            }
        }
        tokio::select! {
            biased;
            Some(id) = runs.next() => drop(running.remove(&id)),
            () = sleep(POLL_INTERVAL) => {}
        }
    }
}

enum Step {
    Begin {
        table: String,
        due_ms: u64,
    },
    /// The run has its snapshot, which has this name.
    Finish(String),
}

/// A run that is due takes the place of an unfinished one, whose snapshot may be what makes it fail.
fn next_step(active: &ActiveMaster, catalog: &Catalog, record: &ScheduleRecord) -> Option<Step> {
    let now_ms = active.node.clock().now_ms()?;
    let begin = covered_table(catalog, record).zip(due_ms(record, now_ms));
    let begin = begin.map(|(table, due_ms)| Step::Begin { table: table.to_owned(), due_ms });
    begin
        .or_else(|| catalog.snapshots.contains_key(&record.unfinished).then(|| Step::Finish(record.unfinished.clone())))
}

/// Runs the schedule with this id.
struct Runner {
    active: Arc<ActiveMaster>,
    id: u64,
}

impl Runner {
    /// Returns the schedule's id once a run has succeeded, or there is nothing to do.
    async fn run_until_done(self) -> u64 {
        let mut pause = MIN_RETRY_PAUSE;
        loop {
            let catalog = self.active.state.catalog();
            let Some(record) = catalog.schedules.get(&self.id) else { return self.id };
            let Some(step) = next_step(&self.active, &catalog, record) else { return self.id };
            let Err(error) = self.run(step, &record.to).await else { return self.id };
            tracing::warn!("a scheduled run for table {} has failed: {error}", text::quote(&record.table));
            self.update(|record| error.message().clone_into(&mut record.failure)).await.ok();
            self.pause(pause.min(Duration::from_millis(record.every_ms)), record.set_ms).await;
            pause = (2 * pause).min(MAX_RETRY_PAUSE);
        }
    }

    /// Ends early if the schedule is set again, which is how an operator asks for a retry.
    async fn pause(&self, length: Duration, set_ms: u64) {
        for _ in 0..length.as_millis().div_ceil(POLL_INTERVAL.as_millis()) {
            sleep(POLL_INTERVAL).await;
            if self.active.state.catalog().schedules.get(&self.id).is_none_or(|record| record.set_ms != set_ms) {
                return;
            }
        }
    }

    async fn run(&self, step: Step, to: &str) -> Result<()> {
        let name = match step {
            Step::Begin { table, due_ms } => self.take_snapshot(table, due_ms).await?,
            Step::Finish(name) => {
                rare_state("a scheduled run is resumed");
                name
            }
        };
        crash_point("schedule", "taken").await;
        if !to.is_empty() {
            let target = target::open(&self.active.store, to)?;
            self.export(&name, &target).await?;
            self.delete_old_backups(&target, &name)
                .await
                .map_err(|error| error.context("cannot delete old backups"))?;
        }
        let now_ms = self.active.node.clock().guess_ms();
        self.update(|record| {
            (record.last_snapshot, record.last_success_ms) = (name, now_ms);
            record.unfinished.clear();
            record.failure.clear();
        })
        .await
    }

    async fn update(&self, change: impl FnOnce(&mut ScheduleRecord) + Send) -> Result<()> {
        let edit = |catalog: &mut Catalog| {
            if let Some(record) = catalog.schedules.get_mut(&self.id) {
                change(record);
            }
            Ok(())
        };
        self.active.writer.edit(0, edit).await
    }

    async fn take_snapshot(&self, table: String, due_ms: u64) -> Result<String> {
        let name = snapshot_name(&table, self.id, due_ms);
        let begin_run = |catalog: &mut Catalog| {
            let removed = || Error::not_found("the schedule has been removed");
            let record = catalog.schedules.get_mut(&self.id).ok_or_else(removed)?;
            (record.last_due_ms, record.unfinished) = (due_ms, name.clone());
            if record.table == table {
                record.renamed_to.clear();
            }
            let keep = record.keep;
            catalog.snapshots.entry(name.clone()).and_modify(|snapshot| snapshot.schedule_id = self.id);
            let own = catalog.snapshots.iter().filter(|(_, snapshot)| snapshot.schedule_id == self.id);
            let own = own.map(|(name, snapshot)| (snapshot.manifest_id, name.clone())).collect();
            for old in beyond_retention(own, keep) {
                catalog.snapshots.remove(&old);
            }
            Ok(())
        };
        let request = v1::CreateSnapshotRequest { request_id: 0, table: table.clone(), name: name.clone() };
        create_snapshot(self.active.clone(), request, begin_run).await?;
        Ok(name)
    }

    async fn export(&self, name: &str, target: &Store) -> Result<()> {
        let ActiveMaster { references, state, store, copy_limits, .. } = &*self.active;
        let deleted = || Error::not_found(format!("snapshot {} was deleted before its export", text::quote(name)));
        let pinned = references.pin_snapshot(state, name).filter(|(record, _)| record.schedule_id == self.id);
        let (record, _pin) = pinned.ok_or_else(deleted)?;
        let mut manifest = documents::get_manifest(store, record.manifest_id).await?;
        manifest.scheduled = Some(ScheduledRun { schedule_id: self.id, manifest_id: record.manifest_id });
        export(copy_limits, &store.with_purpose(Purpose::Backup), target, name, manifest).await
    }

    /// `newest` has just been exported, and stays whatever its place in the order.
    async fn delete_old_backups(&self, target: &Store, newest: &str) -> Result<()> {
        let mut own = Vec::new();
        let unreadable = target::visit_backups(target, |backup| {
            if let Some(run) = backup.scheduled.filter(|run| run.schedule_id == self.id) {
                own.push((if backup.snapshot.name == newest { u64::MAX } else { run.manifest_id }, backup.snapshot));
            }
        })
        .await?;
        // Deleting would free nothing, and the unreadable backup may be one that was to be kept.
        if let Some((name, problem)) = unreadable.first_key_value() {
            let name = text::quote(name);
            return Err(Error::corrupt(format!("backup {name} is unreadable, so delete it: {problem}")));
        }
        // A deposed master may not know that the schedule has been removed, or told to keep more.
        self.active.group.read_barrier().await.map_err(|_| Error::unavailable("this master no longer leads"))?;
        let Some(keep) = self.active.state.catalog().schedules.get(&self.id).map(|it| it.keep) else { return Ok(()) };
        for old in beyond_retention(own, keep) {
            remove_manifest(target, &old.name, Some(&old)).await?;
            tracing::info!("deleted the old scheduled backup {} from the store {target}", text::quote(&old.name));
        }
        sweep(target, Strays::Keep).await.map(drop)
    }
}
