//! Applies a family's limits on versions and age.
//!
//! A *cutoff* records limits that a schema change has since loosened. They still apply to the data written before the
//! change, so that versions which were already hidden do not reappear.

use terrace_store::manifest::{Cutoff, Retention};

use super::version::CellVersion;

pub(crate) trait Prune {
    /// Drops the versions that the limits do not keep at `now_ms`.
    fn prune<V>(&self, versions: &mut Vec<CellVersion<V>>, now_ms: u64);
}

impl Prune for Retention {
    #[inline]
    fn prune<V>(&self, versions: &mut Vec<CellVersion<V>>, now_ms: u64) {
        versions.truncate(self.versions as usize);
        if let Some(ttl_ms) = self.ttl_ms {
            let young = versions.partition_point(|version| version.timestamp.saturating_add(ttl_ms) > now_ms);
            versions.truncate(young.max(self.min_versions as usize));
        }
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
