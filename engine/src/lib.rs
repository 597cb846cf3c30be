//! One region's LSM trees, and a node's caches and storage tiers. Internal to Terrace.
//!
//! The engine has no log. Its owner decides the order of everything that changes a [`Region`], so that every replica
//! makes the same changes:
//!
//! - A [`WriteEvaluator`] turns a mutation into a [`Delta`], which is then [applied](Region::apply).
//! - A memtable is [sealed](Region::seal). A [`Job`] writes the SSTs of a flush or a compaction and returns an
//!   [`Edit`], which is then [applied](Region::apply_edit). The [`scheduler`] decides when jobs run, and asks the owner
//!   only to commit these steps.
//! - A [`Manifest`](terrace_store::Manifest) is all that is needed to open the region again, as of its last flush.
//!
//! The modules are layers. Each uses only those in the rows above it, and is given the few node-wide parts that it
//! needs by `engine`, which creates them all.
//!
//! | Module | Job |
//! | --- | --- |
//! | `options`, `stats`, `usage`, `hash` | Settings, counters and hash functions |
//! | `fragment` | The encoding of rows and deltas, and their merging |
//! | `memtable` | Recent writes in memory |
//! | `disk` | The local directory, its budget, and reads of local files |
//! | `cache` | The row, pointer and block caches in memory, and the bucket and index caches on local disk |
//! | `sst` | Reading and writing one SST, and the table cache |
//! | `placement` | Which SSTs have a copy or an index file on local disk |
//! | `heat` | Which rows are hot, and the promotion buffer |
//! | `tree` | A region's versions: its memtables and runs, and the edits between them |
//! | `read` | Gets, scans and size estimates |
//! | `write` | Mutations to deltas |
//! | `compaction` | Planning and running flushes and compactions |
//! | `engine`, `resize` | One node's [`Engine`], its background tasks, and changes of its limits |
//! | `view`, `region` | A snapshot of a region, and the calls that change one |
//! | `bulk`, [`scheduler`] | Writing SSTs for a bulk load, and deciding when jobs run |

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod bulk;
mod cache;
mod compaction;
mod disk;
mod engine;
mod fragment;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod hash;
mod heat;
mod memtable;
mod options;
mod placement;
mod read;
mod region;
mod resize;
pub mod scheduler;
mod sst;
mod stats;
mod tree;
mod usage;
mod view;
mod write;

pub use bulk::{Bulk, Part, Presorted, Put, Sorted, SortedCell, SortedCells};
pub use compaction::{Goal, Job, JobSummary, Output, Planner, Repack};
pub use engine::Engine;
pub use fragment::{Delta, Effect};
pub use options::{Budgets, Caching, Limits, Options, Tuning};
pub use read::{Explanation, PageRequest, Reader, SizeEstimator};
pub use region::Region;
pub use sst::ExplainStep;
pub use stats::{Layer, Stats};
pub use tree::{Edit, Reservation, StoredFile};
pub use usage::Usage;
pub use view::View;
pub use write::{PendingRow, RowRead, WriteEvaluator};
