//! The lease, under which a server changes the store.
//!
//! The store's *marker* object names the cluster that owns it. A server may write or delete only if it has read its own
//! cluster's id there within the last [`DURATION`]. That keeps a server from writing beneath the mount point of a store that
//! is not mounted. It also keeps a server out of a store that `terrace recover` has taken, because a recovery removes the
//! marker and then waits until every lease has expired.

use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{ClusterId, Error, Result};
use terrace_env::time::uptime_ms;

use crate::backend::Backend;
use crate::dispatcher::{Dispatcher, Priority};
use crate::layout::MARKER;
use crate::purpose::Purpose;

/// A longer lease would need fewer reads of the marker, and delay every recovery. Servers read the marker a little more
/// often than this, so a write seldom has to wait for a renewal.
pub(crate) const DURATION: Duration = Duration::from_secs(4);
const MARKER_VERSION: u32 = 1;

#[derive(Default)]
pub(crate) struct Lease {
    /// Set on a server. A tool that has no cluster, such as a recovery or an export, needs no lease.
    cluster: OnceLock<ClusterId>,
    /// The uptime at which the latest read of the marker began, if that read found `cluster`.
    confirmed_ms: Mutex<Option<u64>>,
}

impl Lease {
    /// From now on, changes need the marker to name `cluster`. Returns false, and does nothing, after the first call.
    pub fn bind(&self, cluster: ClusterId) -> bool {
        self.cluster.set(cluster).is_ok()
    }

    pub fn is_bound(&self) -> bool {
        self.cluster.get().is_some()
    }

    /// Reads the marker, and renews or ends the lease accordingly.
    pub async fn read_owner(&self, dispatcher: &Dispatcher) -> Result<Option<ClusterId>> {
        let started_ms = uptime_ms();
        // In the foreground, because the writes that wait for this read may hold every background slot.
        let marker = dispatcher.get(Purpose::Metadata, Priority::Foreground, MARKER, 0).await?;
        let owner = marker.map(|marker| decode_marker(&marker, dispatcher.backend())).transpose()?;
        let is_own = owner.is_some() && owner.as_ref() == self.cluster.get();
        *self.confirmed_ms.lock() = is_own.then_some(started_ms);
        Ok(owner)
    }

    pub async fn check_owner(&self, dispatcher: &Dispatcher, cluster: ClusterId) -> Result<()> {
        let problem = match self.read_owner(dispatcher).await? {
            Some(owner) if owner == cluster => return Ok(()),
            Some(owner) => format!("belongs to another cluster ({owner})"),
            None => "has no cluster marker".to_owned(),
        };
        let store = dispatcher.backend();
        Err(Error::invalid(format!(
            "the store {store} {problem}: all servers of cluster {cluster} must share one --store"
        )))
    }

    /// Succeeds if this process may change the store now. Renews the lease if need be.
    pub async fn ensure(&self, dispatcher: &Dispatcher) -> Result<()> {
        let store = dispatcher.backend();
        // A directory's marker is read every time: it can be unmounted at any moment, and the read is nearly free.
        let can_skip_read = store.directory().is_none() && self.is_valid();
        if self.cluster.get().is_none() || can_skip_read {
            return Ok(());
        }
        // A lease counts from the start of the read. So a read that needed retries can give a lease that has already
        // expired, and gets a second chance.
        for _ in 0..2 {
            self.renew(dispatcher).await?;
            if self.is_valid() {
                return Ok(());
            }
        }
        Err(Error::unavailable(format!("the store {store} is too slow to confirm that it is still this cluster's")))
    }

    pub async fn renew(&self, dispatcher: &Dispatcher) -> Result<()> {
        let Some(cluster) = self.cluster.get() else { return Ok(()) };
        // Retryable, since the caller's request is valid and will succeed once the store is back.
        self.check_owner(dispatcher, *cluster).await.map_err(|error| Error::unavailable(error.message()))
    }

    fn is_valid(&self) -> bool {
        let confirmed_ms = *self.confirmed_ms.lock();
        confirmed_ms.is_some_and(|confirmed_ms| uptime_ms() < confirmed_ms + DURATION.as_millis() as u64)
    }
}

pub(crate) fn encode_marker(cluster: ClusterId) -> String {
    format!("terrace-store {MARKER_VERSION}\ncluster {cluster}\n")
}

fn decode_marker(marker: &[u8], store: &Backend) -> Result<ClusterId> {
    let damaged = || Error::corrupt(format!("the file '{MARKER}' in the store {store} is not a Terrace marker"));
    let marker = String::from_utf8_lossy(marker);
    let mut lines = marker.lines();
    let mut field = |name| lines.next().and_then(|line| line.strip_prefix(name)).ok_or_else(damaged);
    let version = field("terrace-store ")?.parse().map_err(|_| damaged())?;
    Error::check_version(&format!("the store {store}"), version, MARKER_VERSION)?;
    u64::from_str_radix(field("cluster ")?, 16).map(ClusterId).map_err(|_| damaged())
}
