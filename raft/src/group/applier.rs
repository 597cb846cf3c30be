//! Adapts a [`StateMachine`](crate::StateMachine) to openraft. The state machine decides when to take a snapshot, so
//! when openraft asks for one to be built, it gets the one that is already stored.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::async_runtime::watch::WatchSender;
use openraft::storage::{EntryResponder, RaftStateMachine};
use terrace_common::{Error, Result};

use super::replica::Replica;
use crate::consensus::{
    CommandReply, Entry, LogId, Payload, SnapshotMeta, StoredMembership, StoredSnapshot, TypeConfig,
};
use crate::log::MAX_SNAPSHOT_BYTES;
use crate::{Position, Snapshot};

pub struct Applier {
    replica: Arc<Replica>,
    last: Option<LogId>,
    membership: Arc<StoredMembership>,
}

impl Applier {
    pub fn new(replica: Arc<Replica>) -> Self {
        let meta = replica.log.snapshot().map(|snapshot| snapshot.meta).unwrap_or_default();
        Self { replica, last: meta.last_log_id, membership: Arc::new(meta.last_membership) }
    }

    fn position(&self, id: LogId) -> Position {
        Position { id, membership: self.membership.clone(), replica: self.replica.log.replica }
    }

    /// Stops the replica with `error`. Going through openraft would lose the error's kind, and keep only its text.
    fn fatal(&self, error: Error) -> io::Error {
        self.replica.fail(error.clone());
        io::Error::other(error)
    }

    /// Returns the reply for the proposer. An error stops the replica.
    async fn apply_entry(&mut self, entry: Entry) -> Result<CommandReply> {
        let id = entry.log_id;
        self.replica.raise_commit_index(id.index);
        // Only its leader is likely to read an entry again, for a slow follower. Elsewhere the payload is a slice of a
        // network buffer, all of which it would keep in memory.
        if id.leader_id.node_id != self.replica.id {
            self.replica.log.evict(id);
        }
        let mut reply = Ok(Bytes::new());
        let mut affects_status = self.last.is_none_or(|last| last.leader_id != id.leader_id);
        match entry.payload {
            Payload::Blank => {}
            Payload::Membership(membership) => {
                self.membership = Arc::new(StoredMembership::new(Some(id), membership));
                affects_status = true;
            }
            Payload::Normal(command) => {
                let position = self.position(id);
                let applied = self.replica.machine.apply(&position, command.data).await?;
                if let Some(snapshot) = applied.snapshot {
                    self.store(snapshot).await?;
                }
                reply = applied.reply;
            }
        }
        self.last = Some(id);
        self.replica.applied.send_if_different(self.last);
        if affects_status {
            self.replica.soft_state.record_applied(id.leader_id, self.membership.clone());
            self.replica.wake_driver.notify_one();
        }
        Ok(reply)
    }

    /// Stores a snapshot durably, unless the stored one is newer.
    async fn store(&self, Snapshot { position, data }: Snapshot) -> Result<()> {
        let log = &self.replica.log;
        if data.len() > MAX_SNAPSHOT_BYTES {
            // Failing would stop every replica at this entry, and again at each restart. The log still has the state.
            tracing::warn!(
                "group {} keeps its log, because its snapshot of {} bytes is past the limit of {MAX_SNAPSHOT_BYTES}",
                log.group,
                data.len()
            );
            return Ok(());
        }
        if log.snapshot().is_some_and(|stored| stored.meta.last_log_id <= Some(position.id)) {
            let meta = SnapshotMeta { last_log_id: Some(position.id), last_membership: (*position.membership).clone() };
            log.write_snapshot(StoredSnapshot { meta, snapshot: data }).await?;
            self.replica.purges.due.notify_one();
        }
        Ok(())
    }

    /// Asks the state machine for a snapshot of all that it has applied, and stores the snapshot if there is one.
    pub async fn release_log(&mut self) {
        let stored = self.replica.log.snapshot().and_then(|snapshot| snapshot.meta.last_log_id);
        let Some(last) = self.last.filter(|last| Some(*last) > stored) else { return };
        let position = self.position(last);
        if !self.replica.stopping.is_cancelled()
            && let Some(data) = self.replica.machine.release_log(&position)
            && let Err(error) = self.store(Snapshot { position, data }).await
        {
            self.replica.fail(error);
        }
    }

    /// The stored snapshot, unless the replica is blank.
    fn stored(&self) -> Option<StoredSnapshot> {
        self.replica.log.snapshot().filter(|snapshot| snapshot.meta.last_log_id.is_some())
    }

    fn check_running(&self) -> io::Result<()> {
        if self.replica.stopping.is_cancelled() { Err(io::Error::other("the replica has stopped")) } else { Ok(()) }
    }
}

impl Drop for Applier {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.replica.fail(Error::unavailable("the state machine panicked"));
        }
        self.replica.machine_released.cancel();
    }
}

pub struct SnapshotBuilder(Option<StoredSnapshot>);

impl RaftSnapshotBuilder<TypeConfig> for SnapshotBuilder {
    type SnapshotData = Bytes;

    async fn build_snapshot(&mut self) -> io::Result<StoredSnapshot> {
        self.0.clone().ok_or_else(|| io::Error::other("the replica has been removed"))
    }
}

impl RaftStateMachine<TypeConfig> for Applier {
    type SnapshotData = Bytes;
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        Ok((self.last, (*self.membership).clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<TypeConfig>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.check_running()?;
            let reply = self.apply_entry(entry).await.map_err(|error| self.fatal(error))?;
            if let Some(responder) = responder {
                responder.send(reply);
            }
            // Yield now and then, or a long replay would delay the pings that share this runtime thread.
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<SnapshotBuilder> {
        if force {
            Some(self.get_snapshot_builder().await)
        } else {
            self.stored().map(|snapshot| SnapshotBuilder(Some(snapshot)))
        }
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        self.release_log().await;
        SnapshotBuilder(self.replica.log.snapshot())
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, data: Bytes) -> io::Result<()> {
        self.check_running()?;
        let replica = &self.replica;
        let last = meta.last_log_id.ok_or_else(|| io::Error::other("a snapshot has no position"))?;
        let membership = Arc::new(meta.last_membership.clone());
        replica.raise_commit_index(last.index);
        if self.last.is_none() {
            terrace_env::rare_state("a blank replica is filled by a snapshot");
        } else {
            terrace_env::rare_state("a follower catches up by a snapshot");
        }
        // Restore before storing, so that data which the state machine refuses never replaces a usable snapshot.
        replica.machine.restore(data.clone()).map_err(|error| self.fatal(error))?;
        let stored = replica.log.install_snapshot(StoredSnapshot { meta: meta.clone(), snapshot: data }).await;
        stored.map_err(|error| self.fatal(error))?;
        replica.applied.send_if_different(Some(last));
        replica.soft_state.record_applied(last.leader_id, membership.clone());
        self.last = Some(last);
        self.membership = membership;
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<StoredSnapshot>> {
        Ok(self.stored())
    }
}
