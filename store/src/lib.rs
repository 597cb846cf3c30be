//! The shared object store, its [layout], and the formats of [SSTs](sst) and [manifests](manifest). Internal to
//! Terrace.
//!
//! [`Store`] is the handle that other crates use. Each module below uses only those after it:
//!
//! | Module | Job |
//! | --- | --- |
//! | `checkpoints` | Writes and lists the regions' checkpoints, singly and in batches |
//! | `store` | The public methods, and the purpose and priority that a handle gives its requests |
//! | `ownership` | Claims the store for a cluster, and tests that the store is fit for one |
//! | `checkpoint_batch` | The format of a batch of checkpoints |
//! | `documents`, `sst_objects`, `stored_bytes` | Small checksummed objects, SSTs, and the size of all of them |
//! | `foreign` | Files that are no part of a cluster, for imports and exports |
//! | `archive_objects` | The objects of the log archive |
//! | `directory` | Direct file access, for a store that is a directory |
//! | `objects` | Get, put, list and delete by name |
//! | `lease` | Confirms, before each change, that the store is still this cluster's |
//! | `dispatcher`, `hedge` | Timeouts, attempts and hedged reads |
//! | `feedback`, `retry` | Whether a failed request is sent again, and when |
//! | `slots`, `throttle`, `limiter` | Concurrency limits, which fall when the store asks for fewer requests |
//! | `backend`, `error` | The client for a URL, and what its errors mean |
//! | `sim` | A simulated store, with the feature of that name |
//! | `staging` | The names of HDFS's temporary files, and which of them are abandoned |
//! | `traffic`, `metrics` | Count requests: by table as a cloud bills them, and by kind and purpose |

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod archive_objects;
mod backend;
mod checkpoint_batch;
pub mod checkpoints;
mod deletion;
mod directory;
mod dispatcher;
mod documents;
mod error;
mod feedback;
mod file_id;
mod foreign;
mod hedge;
pub mod layout;
mod lease;
mod limiter;
pub mod manifest;
mod metrics;
mod modified;
mod objects;
mod ownership;
mod purpose;
mod retry;
#[cfg(feature = "sim")]
pub mod sim;
mod slots;
pub mod sst;
mod sst_objects;
mod staging;
mod store;
mod stored_bytes;
#[cfg(test)]
mod tests;
mod throttle;
mod traffic;

pub use deletion::Deletion;
pub use file_id::{FileId, ObjectId};
pub use foreign::ReadRange;
pub use manifest::{FileUse, Manifest};
pub use purpose::Purpose;
pub use slots::RequestLimits;
pub use sst::FileCheck;
pub use sst_objects::{ListedFile, MAX_PACK_BYTES};
pub use store::Store;
pub use stored_bytes::StoredBytes;
