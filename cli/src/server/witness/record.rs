//! The store as a witness, and the check that the store is still this cluster's.

use std::time::Duration;

use terrace_common::{ClusterId, Error, ErrorKind, Result};
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::NodeRecord;
use terrace_proto::{NODES, RECOVERY, RECOVERY_STARTED};
use terrace_store::Store;

use super::Watch;

/// Each check costs two GETs, and a PUT if the log has grown. It renews the store's lease before that runs out.
const CHECK_EVERY: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// With the pause, this keeps the first check after an outage within 10 s of the store's return.
const CHECK_TIMEOUT: Duration = Duration::from_secs(6);

impl Watch {
    fn record_name(&self) -> String {
        format!("{NODES}/{}", self.node.id())
    }

    /// A record that is damaged proves nothing, and is written again.
    pub(super) async fn read_record(&self) -> Result<Option<NodeRecord>> {
        let name = self.record_name();
        let stored = self.store.document(&name).await;
        match stored.and_then(|bytes| bytes.map(|bytes| terrace_proto::load(&name, bytes)).transpose()) {
            Err(error) if error.kind() == ErrorKind::Corrupt => Ok(None),
            record => record,
        }
    }

    /// Brings the store's record of this node up to date, unless it shows that the data directory is an old copy.
    pub(super) async fn publish(&self) -> Result<()> {
        let (stored, history) = (self.read_record().await?, self.node.history());
        if stored.as_ref().and_then(|record| record.mark).is_some_and(|mark| !history.includes(&mark)) {
            self.raise_stale("the store");
            return Ok(());
        }
        let current = NodeRecord {
            role: self.role.into(),
            address: self.node.address().into(),
            mark: history.describe().end,
            store: self.store_name.clone(),
        };
        if current.mark.is_none() || stored.as_ref() == Some(&current) {
            return Ok(());
        }
        self.store.put_document(&self.record_name(), &terrace_proto::store(&current)).await
    }

    pub(super) async fn keep_checking_store(self) {
        let Some(cluster) = self.node.cluster() else { return };
        loop {
            sleep(if self.store.failure().is_some() { RETRY_PAUSE } else { CHECK_EVERY }).await;
            let check = async {
                self.check_owner(cluster).await?;
                self.publish().await
            };
            let silent = || Err(Error::unavailable(format!("the store {} does not answer", self.store)));
            self.store.set_failure(timeout(CHECK_TIMEOUT, check).await.unwrap_or_else(|_| silent()).err());
        }
    }

    /// A store with no marker may only be unmounted, and writes go on then. One that a recovery has taken is lost.
    async fn check_owner(&self, cluster: ClusterId) -> Result<()> {
        let store = &self.store;
        let loss = match store.cluster().await? {
            Some(owner) if owner == cluster => return Ok(()),
            Some(owner) => format!("now belongs to another cluster ({owner})"),
            None if is_being_recovered(store).await? => "has been taken by 'terrace recover'".to_owned(),
            None => return store.check(cluster).await,
        };
        let error = Error::invalid(format!("the store {store} {loss}, so this server of cluster {cluster} stops"));
        self.raise(error.clone());
        Err(error)
    }
}

/// In this order, since a recovery writes the second document before it removes the first.
async fn is_being_recovered(store: &Store) -> Result<bool> {
    Ok(store.document(RECOVERY_STARTED).await?.is_some() || store.document(RECOVERY).await?.is_some())
}
