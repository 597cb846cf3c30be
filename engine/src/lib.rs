//! One region's LSM trees, and a node's cache and file tiers. Internal to Terrace.
//!
//! The engine has no log and starts no flush or compaction by itself. Its owner decides the order of
//! everything that changes a [`Region`], so that every replica makes the same changes:
//!
//! - A write is turned into a [`Delta`] through a [`View`], and then [applied](Region::apply).
//! - A memtable is [sealed](Region::seal). A [`Job`] writes files for a flush or a compaction, and gives an
//!   [`Edit`], which is then [applied](Region::apply_edit).
//! - A [`Manifest`] is all that is needed to open the region again, as of its last flush.
//!
//! [`Embedded`] is the simplest such owner.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

#[allow(deprecated)]
mod bulk;
mod cache;
#[allow(deprecated)]
mod compaction;
#[allow(deprecated)]
mod embedded;
mod engine;
mod facets;
mod fragment;
mod heat;
mod memtable;
mod options;
mod read;
#[allow(deprecated)]
mod region;
pub mod scheduler;
mod stats;
mod table;
mod tier;
mod tree;
mod users;
mod verify;
#[allow(deprecated)]
mod write;

pub use bulk::{Bulk, Part, Put, Reservation, Sorted};
pub use compaction::{Goal, Job, JobSummary, Output};
pub use embedded::Embedded;
pub use engine::Engine;
pub use facets::{Planner, SizeEstimator, WriteEvaluator};
pub use options::{Budgets, Caching, Options, Tuning};
pub use read::{Explanation, PageRequest, Reader};
pub use region::{Region, Usage, View};
pub use stats::Stats;
#[cfg(fuzzing)]
pub use table::fuzz;
pub use table::{Layer, Step};
use terrace_env::task::{OwnedTask, blocking};
use terrace_env::thread::{join, spawn};
use terrace_store::{FileId, Manifest, Store};
pub use tree::Edit;
pub use verify::StoredFile;
pub use write::Delta;
