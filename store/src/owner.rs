//! Which cluster the store belongs to, and whether that cluster can use it.
//!
//! The *marker* names the cluster. A server changes the store only under a *lease*: it must have read its own cluster's
//! marker within [`Store::LEASE`]. That keeps it from writing beneath a store that is not mounted, and from changing one
//! that `terrace recover` has taken, since a recovery removes the marker and then waits the lease out.

use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use object_store::PutMode;
use parking_lot::Mutex;
use terrace_common::{ClusterId, Error, Result};
use terrace_env::random::random_id;
use terrace_env::time::uptime_ms;

use super::{Fault, Lane, MARKER, Store};

const VERSION: u32 = 1;
const PROBES: &str = "probes";

#[derive(Default)]
pub(super) struct Ownership {
    /// Set on a server. Tools that have no cluster, such as a recovery or an export, need no lease.
    cluster: OnceLock<ClusterId>,
    /// The uptime at which the last read of the marker that named `cluster` began.
    confirmed_ms: Mutex<Option<u64>>,
    failure: Mutex<Option<Error>>,
}

impl Store {
    /// A recovery waits this long. Servers read the marker a little more often, so writes do not wait for it.
    pub const LEASE: Duration = Duration::from_secs(4);

    /// The cluster that the store belongs to, if any.
    pub async fn read_owner(&self) -> Result<Option<ClusterId>> {
        let started_ms = uptime_ms();
        // A write that holds a background slot may be waiting for this.
        let marker = self.get(Lane::User, MARKER, 0).await?;
        let found = marker.map(|marker| self.parse_marker(&marker)).transpose()?;
        let is_own = found.is_some() && found.as_ref() == self.ownership.cluster.get();
        *self.ownership.confirmed_ms.lock() = is_own.then_some(started_ms);
        Ok(found)
    }

    fn parse_marker(&self, marker: &[u8]) -> Result<ClusterId> {
        let damaged = || Error::corrupt(format!("the file '{MARKER}' in the store {self} is not a Terrace marker"));
        let marker = String::from_utf8_lossy(marker);
        let mut lines = marker.lines();
        let mut field = |name| lines.next().and_then(|line| line.strip_prefix(name)).ok_or_else(damaged);
        let version = field("terrace-store ")?.parse().map_err(|_| damaged())?;
        Error::check_version(&format!("the store {self}"), version, VERSION)?;
        u64::from_str_radix(field("cluster ")?, 16).map(ClusterId).map_err(|_| damaged())
    }

    /// Marks the store as `cluster`'s, unless it is another's.
    pub async fn claim(&self, cluster: ClusterId) -> Result<()> {
        self.require_conditional_writes().await?;
        let marker = format!("terrace-store {VERSION}\ncluster {cluster}\n");
        match self.put(MARKER.into(), marker.into(), PutMode::Create).await {
            Ok(()) | Err(Fault::Exists) => self.check_owner(cluster).await,
            Err(fault) => Err(self.setup_error(fault)),
        }
    }

    /// Refuses a store that is not `cluster`'s.
    pub async fn check_owner(&self, cluster: ClusterId) -> Result<()> {
        let problem = match self.read_owner().await? {
            Some(found) if found == cluster => return Ok(()),
            Some(found) => format!("belongs to another cluster ({found})"),
            None => "has no cluster marker".to_owned(),
        };
        Err(Error::invalid(format!(
            "the store {self} {problem}: all servers of cluster {cluster} must share one --store"
        )))
    }

    /// Checks that a server of `cluster` can rely on the store. From then on, every change needs the lease.
    pub async fn join(&self, cluster: ClusterId) -> Result<()> {
        let is_first = self.ownership.cluster.set(cluster).is_ok();
        self.check_owner(cluster).await?;
        if is_first { self.require_conditional_writes().await } else { Ok(()) }
    }

    /// Removes the marker, which shuts the store's cluster out of it once [`Self::LEASE`] has passed.
    pub async fn release(&self) -> Result<()> {
        self.delete(MARKER).await
    }

    pub(super) async fn hold_lease(&self) -> Result<()> {
        let holds = || {
            let confirmed_ms = *self.ownership.confirmed_ms.lock();
            confirmed_ms.is_some_and(|confirmed_ms| uptime_ms() < confirmed_ms + Self::LEASE.as_millis() as u64)
        };
        // A directory can be unmounted at any moment, and reading its marker costs next to nothing.
        if self.ownership.cluster.get().is_none() || self.backend.folder().is_none() && holds() {
            return Ok(());
        }
        // A lease counts from the start of the read, so a read that had to be repeated may give one that has run out.
        for _ in 0..2 {
            self.renew_lease().await?;
            if holds() {
                return Ok(());
            }
        }
        Err(Error::unavailable(format!("the store {self} is too slow to confirm that it is still this cluster's")))
    }

    pub(super) async fn renew_lease(&self) -> Result<()> {
        let Some(cluster) = self.ownership.cluster.get() else { return Ok(()) };
        // The caller's request is not at fault, and will work once the store is back.
        self.check_owner(*cluster).await.map_err(|error| Error::unavailable(error.message()))
    }

    /// Refuses a store that would overwrite an object in spite of `If-None-Match`. A store that merely fails now, or is
    /// read-only, is let through, since reads can go on without writes.
    async fn require_conditional_writes(&self) -> Result<()> {
        if self.backend.folder().is_some() {
            return Ok(());
        }
        let name = format!("{PROBES}/{:016x}", random_id());
        let create = || self.put(name.as_str().into(), Bytes::from_static(b"probe"), PutMode::Create);
        let is_unconditional = match create().await {
            Ok(()) => matches!(create().await, Ok(()) | Err(Fault::Unsupported)),
            Err(Fault::Unsupported) => true,
            Err(_) => return Ok(()),
        };
        self.delete(&name).await.ok();
        if is_unconditional {
            return Err(Error::invalid(format!(
                "the store {self} does not support conditional writes (If-None-Match), without which two clusters could \
                 overwrite each other's data: use a store that does"
            )));
        }
        Ok(())
    }

    /// Writes an object and deletes it. Each caller uses one `name`, so a store that refuses deletes does not fill up.
    pub async fn probe(&self, name: &str) -> Result<()> {
        let name = format!("{PROBES}/{name}");
        let written = self.put_document(&name, b"probe").await;
        written.map_err(|error| error.context("the store refuses writes"))?;
        self.delete(&name).await.map_err(|error| error.context("the store refuses deletes"))
    }

    /// Why this process cannot use the store, as far as its last check has shown.
    pub fn failure(&self) -> Option<Error> {
        self.ownership.failure.lock().clone()
    }

    pub fn set_failure(&self, failure: Option<Error>) {
        *self.ownership.failure.lock() = failure;
    }
}
