//! Decides which SSTs are on local disk.
//!
//! Every SST is in the shared store. One that is [pinned](SstPin), as those of the fast and hot levels are, also gets a
//! local copy. A job keeps the file that it wrote as that copy, and on other nodes the *reconciler* fetches it. Of a
//! slow SST only the indexes and filters are local, in an *index file* that the *indexer* looks after.

mod draft;
mod fast_tier;
mod index_plan;
mod indexer;
mod pin;
mod rebalance;
mod reconciler;

pub(crate) use draft::{DraftContents, DraftSst};
pub(crate) use fast_tier::{FastTier, PartialSst};
pub(crate) use indexer::indexer_loop;
pub(crate) use pin::SstPin;
pub(crate) use rebalance::rebalance_loop;
pub(crate) use reconciler::reconcile_loop;
