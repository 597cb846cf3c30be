use terrace_store::manifest::{Cutoff, Retention};

use super::Version;

pub(crate) trait Prune {
    /// Drops the versions that the limits do not keep at `now_ms`.
    fn prune<V>(&self, versions: &mut Vec<Version<V>>, now_ms: u64);
}

impl Prune for Retention {
    #[inline]
    fn prune<V>(&self, versions: &mut Vec<Version<V>>, now_ms: u64) {
        versions.truncate(self.versions as usize);
        if let Some(ttl_ms) = self.ttl_ms {
            let young = versions.partition_point(|version| version.timestamp.saturating_add(ttl_ms) > now_ms);
            versions.truncate(young.max(self.min_versions as usize));
        }
    }
}

/// Everything beside the fragments that decides a fold.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rules<'a> {
    pub retention: Retention,
    /// Oldest first.
    pub cutoffs: &'a [Cutoff],
    pub now_ms: u64,
}
