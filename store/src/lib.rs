//! The shared store.
//!
//! ```text
//! cluster                     the marker: "terrace-store <version>\ncluster <id>\n"
//! tables/<table>/<file id>    table files
//! probes/<name>               written and deleted at once, to see that the store allows both
//! anything else               documents: the owner's bytes, then their crc32c as a u32
//! ```

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod backend;
mod documents;
mod fault;
mod file_id;
mod files;
mod hedge;
pub mod manifest;
mod owner;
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
        }
    }

    /// A handle whose small documents do not wait behind uploads, which may hold every background slot for a long time.
    pub fn urgent(&self) -> Self {
        Self { document_lane: Lane::User, ..self.clone() }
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
