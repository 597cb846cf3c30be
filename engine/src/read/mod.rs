//! Gets and scans. Both find a row's fragments, fold them, and pass the cells through the selection and the filter.
//!
//! A get (`get.rs`) finds the fragments in two steps for each family. `lookup.rs` searches the row cache and the SSTs,
//! and returns a trace of what it touched. `policy.rs` turns that trace into heat, promotion and cache admission.
//! `families.rs` runs these steps for all families, concurrently if they have to wait for a file.

mod context;
mod cursor;
mod estimate;
mod families;
mod filter;
mod fragments;
mod get;
mod lookup;
mod policy;
mod query;
mod resume;
mod row;
mod scan;
mod scan_plan;
mod time_range;
mod trace;
mod walk;

pub(crate) use context::{ReadContext, ReadScope};
pub(crate) use cursor::RowCursor;
pub use estimate::SizeEstimator;
pub(crate) use filter::PatternCache;
pub(crate) use fragments::{Fragment, RowFragments};
pub(crate) use get::StoredColumn;
pub use get::{Explanation, Reader};
pub use scan::PageRequest;
pub(crate) use scan::scan_page;
