//! The vocabulary that Terrace's crates share.
//!
//! This crate is internal. Programs use the types that `terrace-client` re-exports, and nothing else here
//! is covered by a compatibility promise.

pub mod clock;
pub mod codec;
pub mod env;
mod error;
pub mod filter;
#[cfg(feature = "sim")]
pub mod fuzz;
mod gather;
mod ids;
pub mod limits;
pub mod metrics;
mod mutation;
mod range;
mod row;
mod scan;
mod schema;
mod select;
pub mod text;
mod version;
mod word_map;

pub use error::{Error, ErrorKind, Result};
pub use filter::{ColumnTest, Comparator, Compare, Filter};
pub use gather::Gather;
pub use ids::{ClusterId, Epoch, FamilyId, NodeId, RegionId, ReplicaId, TableId};
pub use mutation::{Condition, Mutation, Op, Outcome};
pub use range::{Estimate, KeyRange};
pub use row::{Cell, Row};
pub use scan::{Resume, Scan, ScanPage};
pub use schema::{Compression, Family, Placement, Schema, check_table_name};
pub use select::{Columns, Select};
pub use version::ClusterVersion;
pub use word_map::WordMap;

/// Copies a caller's bytes into an owned buffer.
fn owned(bytes: impl AsRef<[u8]>) -> bytes::Bytes {
    bytes::Bytes::copy_from_slice(bytes.as_ref())
}
