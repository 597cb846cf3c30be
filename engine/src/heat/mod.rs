//! Finds the hot rows, and holds them on their way from the slow levels to the hot ones.
//!
//! The [`HeatTracker`] is HotRAP's RALT. A get appends to a log in memory, the log is spilled to local disk in sorted
//! runs, and a *score merge* combines those into one run of scores. All that stays in memory is the merge's `HotSet`:
//! Bloom filters of the rows that are hot or nearly so, and the hot bytes by key range. The runs are scratch files, so
//! a restart forgets the scores. No hot row is lost by that, since a leader keeps its hot levels until it can judge
//! them.
//!
//! Time is measured in bytes read: scores halve, in one *half-life*, while gets return as much as the node's local disk
//! holds. Of the gets that the row cache answers, only the sample that is logged counts.

mod filter;
mod hot_set;
mod key;
mod log;
mod merger;
mod promotion;
mod run;
mod sample;
mod tracker;

pub(crate) use key::{KeyHash, TrackedGet, TreeId};
pub(crate) use merger::ScoreMerger;
pub(crate) use promotion::{PromotionBatch, PromotionBuffer, PromotionQuota};
pub(crate) use tracker::HeatTracker;
