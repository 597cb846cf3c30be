//! The state machine as openraft sees it. openraft builds no snapshots here: it is handed the stored one.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use terrace_common::{Error, Result};

use super::replica::Replica;
use crate::consensus::{Entry, Image, ImageMeta, LogId, Payload, StoredMembership, Types};
use crate::{Position, Snapshot};

pub struct Applier {
    replica: Arc<Replica>,
    last: Option<LogId>,
    membership: Arc<StoredMembership>,
}

impl Applier {
    pub fn new(replica: Arc<Replica>) -> Self {
        let meta = replica.log.snapshot().map(|image| image.meta).unwrap_or_default();
        Self { replica, last: meta.last_log_id, membership: Arc::new(meta.last_membership) }
    }

    fn position(&self, id: LogId) -> Position {
        Position { id, membership: self.membership.clone(), replica: self.replica.log.replica }
    }

    /// Stops the replica, with the error that openraft would only pass on as text.
    fn fatal(&self, error: Error) -> io::Error {
        self.replica.fail(error.clone());
        io::Error::other(error)
    }

    async fn apply_entry(&mut self, entry: Entry) -> Result<Result<Bytes>> {
        let id = entry.log_id;
        self.replica.note_committed(id.index);
        let mut reply = Ok(Bytes::new());
        let mut news = self.last.is_none_or(|last| last.leader_id != id.leader_id);
        match entry.payload {
            Payload::Blank => {}
            Payload::Membership(membership) => {
                self.membership = Arc::new(StoredMembership::new(Some(id), membership));
                news = true;
            }
            Payload::Normal(command) => {
                let position = self.position(id);
                let applied = self.replica.machine.apply(&position, command.0).await?;
                if let Some(snapshot) = applied.snapshot {
                    self.store(snapshot).await?;
                }
                reply = applied.reply;
            }
        }
        self.last = Some(id);
        self.replica.applied.send_replace(self.last);
        if news {
            self.replica.standing.applied(id.leader_id, self.membership.clone());
            self.replica.attention.notify_one();
        }
        Ok(reply)
    }

    async fn store(&self, Snapshot { position, data }: Snapshot) -> Result<()> {
        let log = &self.replica.log;
        if log.snapshot().is_some_and(|stored| stored.meta.last_log_id <= Some(position.id)) {
            let meta = ImageMeta { last_log_id: Some(position.id), last_membership: (*position.membership).clone() };
            log.write_snapshot(Image { meta, snapshot: data }).await?;
            self.replica.purges.due.notify_one();
        }
        Ok(())
    }

    /// Asks the machine for a snapshot of all that it has applied, and stores it if it gives one.
    pub async fn release_log(&mut self) {
        let stored = self.replica.log.snapshot().and_then(|image| image.meta.last_log_id);
        let Some(last) = self.last.filter(|last| Some(*last) > stored) else { return };
        let position = self.position(last);
        if !self.replica.stopping.is_cancelled()
            && let Some(data) = self.replica.machine.release_log(&position)
            && let Err(error) = self.store(Snapshot { position, data }).await
        {
            self.replica.fail(error);
        }
    }

    fn stored(&self) -> Option<Image> {
        self.replica.log.snapshot().filter(|image| image.meta.last_log_id.is_some())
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

pub struct Stored(Option<Image>);

impl RaftSnapshotBuilder<Types> for Stored {
    type SnapshotData = Bytes;

    async fn build_snapshot(&mut self) -> io::Result<Image> {
        self.0.clone().ok_or_else(|| io::Error::other("the replica has been removed"))
    }
}

impl RaftStateMachine<Types> for Applier {
    type SnapshotData = Bytes;
    type SnapshotBuilder = Stored;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        Ok((self.last, (*self.membership).clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.check_running()?;
            let reply = self.apply_entry(entry).await.map_err(|error| self.fatal(error))?;
            if let Some(responder) = responder {
                responder.send(reply);
            }
            // A long replay must not keep the node's pings from their thread.
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<Stored> {
        if force { Some(self.get_snapshot_builder().await) } else { self.stored().map(|image| Stored(Some(image))) }
    }

    async fn get_snapshot_builder(&mut self) -> Stored {
        self.release_log().await;
        Stored(self.replica.log.snapshot())
    }

    async fn install_snapshot(&mut self, meta: &ImageMeta, data: Bytes) -> io::Result<()> {
        self.check_running()?;
        let replica = &self.replica;
        let last = meta.last_log_id.ok_or_else(|| io::Error::other("a snapshot has no position"))?;
        let membership = Arc::new(meta.last_membership.clone());
        replica.note_committed(last.index);
        // The machine sees it first, so that data it refuses never replaces a snapshot that it can start from.
        replica.machine.restore(data.clone()).map_err(|error| self.fatal(error))?;
        let stored = replica.log.install_snapshot(Image { meta: meta.clone(), snapshot: data }).await;
        stored.map_err(|error| self.fatal(error))?;
        replica.applied.send_replace(Some(last));
        replica.standing.applied(last.leader_id, membership.clone());
        self.last = Some(last);
        self.membership = membership;
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Image>> {
        Ok(self.stored())
    }
}
