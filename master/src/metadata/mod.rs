//! The masters' metadata in the object store.
//!
//! A *document* is a small, checksummed object. A *checkpoint* is a document with a copy of the catalog, or of one region's
//! descriptor. A *snapshot manifest* is a document with the descriptors of all of a table's regions, and so names the
//! table's SSTs. [`terrace_store::layout`] says where each is kept.

pub(crate) mod backup;
pub(crate) mod catch_up;
pub(crate) mod checkpoints;
pub(crate) mod damage;
pub(crate) mod documents;
pub(crate) mod manifests;
