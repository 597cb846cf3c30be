//! The log as the node sees it: opening and closing it, creating and removing replicas, and its health.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use terrace_common::text::quote;
use terrace_common::{Error, NodeId, ReplicaId, Result};
use terrace_env::disk::Disk;
use terrace_env::task::blocking;
use terrace_env::thread::{self, JoinHandle};
use tokio::sync::watch;

use super::directory::{self, LOG_DIRECTORY};
use super::garbage;
use super::group_log::GroupLog;
use super::record::Record;
use super::replay;
use super::salvage::SalvagedLog;
use super::shared::{LogPosition, Shared};
use super::writer::Writer;
use crate::GroupId;
use crate::consensus::{StoredSnapshot, Vote};
use crate::metrics::LogMetrics;

pub struct Log {
    shared: Arc<Shared>,
    writer: Mutex<Option<JoinHandle<()>>>,
    disk: Arc<dyn Disk>,
    node_dir: PathBuf,
}

impl Log {
    /// Replays the log and starts its writer thread. Blocks.
    pub fn open(disk: Arc<dyn Disk>, node_dir: &Path, node: NodeId, budget: u64) -> Result<Self> {
        let dir = node_dir.join(LOG_DIRECTORY);
        let index = replay::replay(&*disk, &dir, node)?;
        let shared = Arc::new(Shared::new(index, budget));
        let writer = Writer::new(shared.clone(), disk.clone(), dir, node);
        let thread = thread::spawn("raft-log", || writer.run())?;
        Ok(Self { shared, writer: Mutex::new(Some(thread)), disk, node_dir: node_dir.to_owned() })
    }

    pub fn groups(&self) -> Vec<GroupId> {
        let groups = self.shared.all_groups();
        groups.iter().filter(|group| group.state.lock().snapshot.is_some()).map(|group| group.id).collect()
    }

    pub fn group(&self, id: GroupId) -> Option<GroupLog> {
        let index = self.shared.group(id)?;
        let replica = index.state.lock().replica()?;
        Some(GroupLog { shared: self.shared.clone(), index, group: id, replica })
    }

    /// Durably creates a replica. Returns false if the group has one here, or once had one with this id or a higher.
    pub async fn seed(
        &self,
        id: GroupId,
        replica: ReplicaId,
        snapshot: StoredSnapshot,
        vote: Option<Vote>,
    ) -> Result<bool> {
        let purge = snapshot.meta.last_log_id.map(Record::Purge);
        let records = [Some(Record::snapshot(replica, snapshot)?), vote.map(Record::Vote), purge];
        let group = self.shared.group_or_new(id);
        let vacant = {
            let mut state = group.state.lock();
            let vacant = state.snapshot.is_none() && state.removed.is_none_or(|removed| removed < replica);
            if vacant {
                self.shared.push(&group, &mut state, records.into_iter().flatten().collect(), None)?;
            }
            vacant
        };
        // A refusal also waits for the sync, since the state that caused it may not be durable yet.
        self.shared.synced().await.map(|()| vacant)
    }

    /// Removes the group's replica at once. The future says when that is durable.
    pub fn remove(&self, id: GroupId) -> Result<impl Future<Output = Result<()>> + use<>> {
        if let Some(group) = self.shared.group(id) {
            let mut state = group.state.lock();
            if let Some(replica) = state.replica() {
                self.shared.push(&group, &mut state, vec![Record::Remove(replica)], None)?;
            }
        }
        Ok(self.shared.synced())
    }

    pub fn budget(&self) -> u64 {
        self.shared.budget()
    }

    pub fn set_budget(&self, bytes: u64) {
        self.shared.budget.store(bytes, Relaxed);
    }

    /// The groups that keep the log over its budget, each with the last entry that it should purge.
    pub fn over_budget(&self) -> Vec<(GroupId, u64)> {
        garbage::over_budget(&self.shared)
    }

    /// Has the writer copy these groups' entries to the end of the log, if that frees enough of it.
    pub fn rewrite(&self, stuck: Vec<GroupId>) {
        self.shared.intake.lock().queue.stuck = stuck;
        self.shared.wake_writer.notify_one();
    }

    /// Makes the writer write and sync a few bytes, so that a hung disk is noticed even while all groups are idle.
    pub fn probe(&self) {
        self.shared.intake.lock().queue.probe = true;
        self.shared.wake_writer.notify_one();
    }

    /// Counts one tick towards [`Self::is_hung`]. Ticks stop while the process is stalled, so a stall is not blamed on
    /// the disk.
    pub fn tick(&self) {
        self.shared.ticks_until_hung.fetch_update(Relaxed, Relaxed, |left| (left > 1).then(|| left - 1)).ok();
    }

    /// Whether a write has been waiting for the disk, or for space on it, for too long.
    pub fn is_hung(&self) -> bool {
        self.shared.ticks_until_hung.load(Relaxed) == 1
    }

    /// Whether every write of the last few seconds has been slow.
    pub fn is_slow(&self) -> bool {
        self.shared.is_slow.load(Relaxed)
    }

    /// The bytes in use in all segments, which is what the budget limits.
    pub fn size(&self) -> u64 {
        self.shared.segments.lock().values().map(|(_, bytes)| bytes).sum()
    }

    pub fn metrics(&self) -> &LogMetrics {
        &self.shared.metrics
    }

    pub fn durable_end(&self) -> watch::Receiver<LogPosition> {
        self.shared.durable_end.subscribe()
    }

    pub fn failure(&self) -> watch::Receiver<Option<Error>> {
        self.shared.failure.subscribe()
    }

    /// The names of the logs in the node's directory that have been set aside.
    pub async fn list_set_aside(&self) -> Result<Vec<String>> {
        let (disk, dir) = (self.disk.clone(), self.node_dir.clone());
        blocking(move || directory::list_set_aside(&*disk, &dir)).await
    }

    /// Reads all snapshots, and the entries of the group `wanted`, from one of [`Self::list_set_aside`].
    pub async fn read_set_aside(&self, name: &str, wanted: GroupId) -> Result<SalvagedLog> {
        if !self.list_set_aside().await?.iter().any(|listed| listed == name) {
            return Err(Error::not_found(format!("there is no log {} in {}", quote(name), self.node_dir.display())));
        }
        let (disk, dir) = (self.disk.clone(), self.node_dir.join(name));
        blocking(move || SalvagedLog::read(&*disk, &dir, wanted)).await
    }

    /// Refuses further records, and waits until those already queued are written.
    pub async fn close(&self) {
        self.shared.close();
        let writer = self.writer.lock().take();
        if let Some(writer) = writer {
            let join = || {
                thread::join(writer);
                Ok(())
            };
            blocking(join).await.ok();
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.shared.close();
    }
}
