//! The vocabulary that Terrace's crates share: ids, key ranges, cells, mutations, schemas, filters, limits and errors.
//! Nothing here makes a system call.
//!
//! This crate is internal. Programs use the types that `terrace-client` re-exports, and nothing else here
//! is covered by a compatibility promise.

mod backoff;
mod buffer;
pub mod codec;
mod error;
pub mod filter;
#[cfg(feature = "sim")]
pub mod fuzz;
mod history;
mod ids;
pub mod limits;
mod mutation;
mod range;
mod row;
mod row_groups;
mod scan;
mod schema;
mod select;
pub mod text;
mod usage;
mod version;

pub use backoff::Backoff;
use buffer::owned;
pub use error::{Error, ErrorKind, Result, root_cause};
pub use filter::{BitOp, ColumnTest, Comparator, Compare, Filter};
pub use history::History;
pub use ids::{ClusterId, Epoch, FamilyId, IdHasher, IdMap, NodeId, RegionId, ReplicaId, TableId};
pub use mutation::{Condition, Mutation, Op, Outcome};
pub use range::{Estimate, KeyRange};
pub use row::{Cell, Row};
pub use row_groups::RowGroups;
pub use scan::{Resume, Scan, ScanPage};
pub use schema::{Compression, Family, Placement, Schema, check_table_name};
pub use select::{Columns, Select};
pub use usage::{MonthlyCost, Prices, StoreTraffic, StoreUsage, TrafficByTable};
pub use version::{ClusterVersion, SharedClusterVersion};
