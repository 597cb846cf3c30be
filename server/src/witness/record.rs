//! The store as a witness, and the check that the store still belongs to this cluster.
//!
//! Each node keeps a *record* in the store, with its address and its latest mark.

use std::time::Duration;

use terrace_common::{ClusterId, Error, ErrorKind, Result};
use terrace_env::time::{sleep, timeout, uptime_ms};
use terrace_proto::SALVAGE_INDEX_STEP;
use terrace_proto::cluster::NodeRecord;
use terrace_raft::{GroupId, Node};
use terrace_store::checkpoints::{CheckpointListing, StoredCheckpoint};
use terrace_store::layout::{Checkpoint, RECOVERY, RECOVERY_STARTED, node_record};
use terrace_store::{Purpose, Store};

use super::alarm::Alarm;
use super::answers::MasterAnswers;

/// Each check costs one or two GETs, and a PUT if the log has grown. Reading the store's marker also renews this node's
/// lease to change the store, so the interval is shorter than [`Store::LEASE`], and writes need not wait for a renewal.
const CHECK_INTERVAL: Duration = Duration::from_secs(3);
/// A region server whose log stands still has nothing to publish, and would read its record only to notice a clone. While the
/// masters answer, they report a clone sooner. The record is then read this rarely, which replaces one that was lost.
const IDLE_PUBLISH_INTERVAL: Duration = Duration::from_mins(1);
/// The interval while the store is failing, which is shorter so that the node notices the store's return soon.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Together with [`RETRY_INTERVAL`], this keeps the first check after an outage within 10 s of the store's return.
const CHECK_TIMEOUT: Duration = Duration::from_secs(6);

#[derive(Clone)]
pub(super) struct StoreWitness {
    node: Node,
    store: Store,
    location: String,
    role: &'static str,
    alarm: Alarm,
}

impl StoreWitness {
    pub fn new(node: Node, store: &Store, role: &'static str, alarm: Alarm) -> Self {
        let url = store.to_string();
        let location = terrace_env::fs::canonicalize(&url).map_or(url, |path| path.display().to_string());
        Self { node, store: store.with_purpose(Purpose::Metadata).urgent(), location, role, alarm }
    }

    /// The store's URL, or its directory with symbolic links resolved.
    pub fn location(&self) -> &str {
        &self.location
    }

    pub fn is_usable(&self) -> bool {
        self.store.failure().is_none()
    }

    fn record_name(&self) -> String {
        node_record(self.node.id())
    }

    /// A damaged record proves nothing, so it counts as missing, and [`Self::publish`] replaces it.
    pub async fn read_record(&self) -> Result<Option<NodeRecord>> {
        let name = self.record_name();
        let stored = self.store.get_document(&name).await;
        match stored.and_then(|bytes| bytes.map(|bytes| terrace_proto::decode_stored(&name, bytes)).transpose()) {
            Err(error) if error.kind() == ErrorKind::Corrupt => Ok(None),
            record => record,
        }
    }

    /// Updates this node's record. If the stored record proves the data directory stale, raises the alarm instead.
    pub async fn publish(&self) -> Result<()> {
        let stored = self.read_record().await?;
        let history = self.node.history();
        if stored.as_ref().and_then(|record| record.mark).is_some_and(|mark| !history.includes(&mark)) {
            self.alarm.raise_stale(&self.node, "the store");
            return Ok(());
        }
        let current = NodeRecord {
            role: self.role.into(),
            address: self.node.address().into(),
            mark: history.describe().end,
            store: self.location.clone(),
        };
        if current.mark.is_none() || stored.as_ref() == Some(&current) {
            return Ok(());
        }
        self.store.put_document(&self.record_name(), &terrace_proto::encode_stored(&current)).await
    }

    /// Finds a region's checkpoint that is ahead of this node's log.
    ///
    /// A standalone server checkpoints only what its own log holds, so such a checkpoint proves the log stale. This
    /// check also works without marks, which are missing if only binaries of cluster version 1 ran after the copy.
    pub async fn find_later_checkpoint(&self) -> Result<Option<StoredCheckpoint>> {
        let listing = CheckpointListing::read(&self.store, None).await?;
        let is_ahead = |checkpoint: &Checkpoint| {
            let last_index = self.node.last_index(GroupId(checkpoint.region.0));
            last_index.is_some_and(|last| last < checkpoint.index && !is_from_salvage(checkpoint, last))
        };
        Ok(listing.iter().find(|stored| is_ahead(&stored.name)))
    }

    /// Keeps checking the store's owner and publishing this node's mark. The outcome becomes the store's health, as
    /// `/readyz`, the metrics and `terrace status` report it. Without `masters`, every check reads the record.
    pub async fn check_loop(self, masters: Option<MasterAnswers>) {
        let Some(cluster) = self.node.cluster() else { return };
        // The last mark that is known to be in the store, and the uptime at which it was found or put there.
        let mut published = None;
        loop {
            let slept_from_ms = uptime_ms();
            sleep(if self.is_usable() { CHECK_INTERVAL } else { RETRY_INTERVAL }).await;
            let check = async {
                self.check_owner(cluster).await?;
                let mark = self.node.history().describe().end;
                let is_current = published.is_some_and(|(stored, at_ms)| {
                    stored == mark && Duration::from_millis(uptime_ms() - at_ms) < IDLE_PUBLISH_INTERVAL
                });
                let have_answered = masters.as_ref().is_some_and(|masters| masters.all_since(slept_from_ms));
                if !(is_current && self.is_usable() && have_answered) {
                    self.publish().await?;
                    published = Some((mark, uptime_ms()));
                }
                Ok(())
            };
            let no_answer = |_| Err(Error::unavailable(format!("the store {} does not answer", self.store)));
            self.store.set_failure(timeout(CHECK_TIMEOUT, check).await.unwrap_or_else(no_answer).err());
        }
    }

    /// Raises the alarm if another cluster or `terrace recover` has taken the store. A store that merely has no marker
    /// may be an unmounted directory, so that is an ordinary failure, during which the node keeps accepting writes.
    async fn check_owner(&self, cluster: ClusterId) -> Result<()> {
        let store = &self.store;
        let loss = match store.read_owner().await? {
            Some(owner) if owner == cluster => return Ok(()),
            Some(owner) => format!("now belongs to another cluster ({owner})"),
            None if is_being_recovered(store).await? => "has been taken by 'terrace recover'".to_owned(),
            None => return store.check_owner(cluster).await,
        };
        let error = Error::invalid(format!("the store {store} {loss}, so this server of cluster {cluster} stops"));
        self.alarm.raise(error.clone());
        Err(error)
    }
}

/// A salvage restarts a region's log at a far higher index, and writes its checkpoint before the log. So a checkpoint
/// from an interrupted salvage is ahead of a log that is current.
fn is_from_salvage(checkpoint: &Checkpoint, last_index: u64) -> bool {
    checkpoint.index / SALVAGE_INDEX_STEP > last_index / SALVAGE_INDEX_STEP
}

/// A recovery writes `RECOVERY` before it removes `RECOVERY_STARTED`, so reading them in this order cannot miss both.
async fn is_being_recovered(store: &Store) -> Result<bool> {
    Ok(store.get_document(RECOVERY_STARTED).await?.is_some() || store.get_document(RECOVERY).await?.is_some())
}
