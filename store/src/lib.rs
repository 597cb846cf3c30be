//! The shared store.
//!
//! ```text
//! cluster                     the marker: "terrace-store <version>\ncluster <id>\n"
//! tables/<table>/<file id>    table files
//! probes/<name>               written and deleted at once, to see that the store allows both
//! anything else               documents: the owner's bytes, then their crc32c as a u32
//! ```

#![allow(deprecated)]
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod backend;
mod deprecated;
mod documents;
mod fault;
mod file_id;
mod files;
mod hedge;
#[allow(dead_code)]
pub mod layout;
pub mod manifest;
#[allow(dead_code)]
mod metrics;
mod owner;
mod purpose;
mod requests;
pub mod sst;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;

use object_store::ObjectStore;
use terrace_common::{Error, Result, text};

use backend::Backend;
use fault::Fault;
pub use file_id::FileId;
pub use manifest::{FileUse, Manifest};
use owner::Ownership;
pub use purpose::Purpose;
use requests::{Lane, Requests};
pub use sst::FileCheck;

const MARKER: &str = "cluster";

/// Where a cluster keeps its files, once for all replicas. Cheap to clone.
///
/// Every call ends in bounded time, whatever the store does. One that failed may still take effect later.
#[derive(Clone)]
pub struct Store {
    backend: Arc<Backend>,
    requests: Arc<Requests>,
    ownership: Arc<Ownership>,
    /// The slots that this handle's requests for documents wait for.
    document_lane: Lane,
    purpose: Option<Purpose>,
    metrics: Arc<metrics::Metrics>,
}

impl Store {
    /// Takes a path or a URL, and credentials from the environment. Sends no request.
    pub fn open(url: &str) -> Result<Self> {
        let variables =
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        Backend::open(url, variables.collect()).map(Self::new)
    }

    /// A store over any backend, for tests and experiments.
    pub fn over(objects: Arc<dyn ObjectStore>) -> Self {
        Self::new(Backend::over(objects))
    }

    fn new(backend: Backend) -> Self {
        Self {
            requests: Arc::new(Requests::new(&backend.kind)),
            backend: Arc::new(backend),
            ownership: Arc::default(),
            document_lane: Lane::Background,
            purpose: None,
            metrics: Arc::default(),
        }
    }

    /// A handle whose small documents do not wait behind uploads, which may hold every background slot for a long time.
    pub fn urgent(&self) -> Self {
        Self { document_lane: Lane::User, ..self.clone() }
    }

    /// A handle whose requests count under `purpose`. Unless that is `UserRead`, its SST reads have background priority.
    pub fn with_purpose(&self, purpose: Purpose) -> Self {
        Self { purpose: Some(purpose), ..self.clone() }
    }

    /// Opens another store, such as one for backups, whose requests count in this store's metrics.
    pub fn open_secondary(&self, url: &str) -> Result<Self> {
        Ok(Self { metrics: self.metrics.clone(), purpose: self.purpose, ..Self::open(url)? })
    }

    /// Adds the `terrace_store_request*` metrics to a page.
    pub fn expose(&self, page: &mut terrace_telemetry::metrics::Exposition) {
        self.metrics.expose(page);
    }

    /// How many requests have been sent since the store was opened.
    pub fn request_count(&self) -> u64 {
        self.metrics.request_count()
    }

    fn error(&self, fault: Fault) -> Error {
        match fault {
            Fault::Source(error) => error,
            fault => {
                let cause = text::escape(self.backend.hide_secrets(fault.to_string()));
                Error::unavailable(format!("the store {self} failed: {cause}"))
            }
        }
    }
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.backend.name)
    }
}

/// Not derived, since the backends would print their credentials.
impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.backend.name).finish()
    }
}
