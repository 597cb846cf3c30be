//! Applies a family's limits on versions and age.
//!
//! A *cutoff* records limits that a schema change has since loosened. They still apply to the data written before the
//! change, so that versions which were already hidden do not reappear.

use terrace_store::manifest::{Cutoff, Retention};

use super::version::CellVersion;

/// `versions` are newest first, and `newer` counts the versions of their column that come before them.
pub(crate) trait Prune {
    /// Whether the limits keep a version at `now_ms`.
    fn keeps(&self, timestamp: u64, newer: u64, now_ms: u64) -> bool;

    /// How many of the versions the limits keep at `now_ms`.
    fn count_kept<V>(&self, versions: &[CellVersion<V>], newer: u64, now_ms: u64) -> usize;

    /// Drops the versions that the limits do not keep at `now_ms`, and adds the others to `newer`.
    #[inline]
    fn prune<V>(&self, versions: &mut Vec<CellVersion<V>>, newer: &mut u64, now_ms: u64) {
        versions.truncate(self.count_kept(versions, *newer, now_ms));
        *newer += versions.len() as u64;
    }
}

impl Prune for Retention {
    #[inline]
    fn keeps(&self, timestamp: u64, newer: u64, now_ms: u64) -> bool {
        self.count_kept(&[CellVersion::expired(timestamp)], newer, now_ms) == 1
    }

    #[inline]
    fn count_kept<V>(&self, versions: &[CellVersion<V>], newer: u64, now_ms: u64) -> usize {
        let room = |limit: u32| u64::from(limit).saturating_sub(newer) as usize;
        let kept = versions.len().min(room(self.versions));
        let Some(ttl_ms) = self.ttl_ms else { return kept };
        let young = versions.partition_point(|version| version.timestamp.saturating_add(ttl_ms) > now_ms);
        kept.min(young.max(room(self.min_versions)))
    }
}

/// Everything other than the fragments that decides a fold.
#[derive(Debug, Clone, Copy)]
pub(crate) struct FoldRules<'a> {
    pub retention: Retention,
    /// Oldest first.
    pub cutoffs: &'a [Cutoff],
    pub now_ms: u64,
}
