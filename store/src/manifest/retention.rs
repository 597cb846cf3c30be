//! A column family's limits on versions, as a manifest records them.

use terrace_common::Family;

/// A family's limits on the versions of a column.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Retention {
    #[prost(uint32, tag = "1")]
    pub versions: u32,
    #[prost(uint32, tag = "2")]
    pub min_versions: u32,
    #[prost(uint64, optional, tag = "3")]
    pub ttl_ms: Option<u64>,
}

impl Retention {
    #[inline]
    pub fn of(family: &Family) -> Self {
        let ttl_ms = family.ttl.map(|ttl| ttl.as_millis().try_into().unwrap_or(u64::MAX));
        Self { versions: family.versions, min_versions: family.min_versions, ttl_ms }
    }

    /// Whether `next` could keep a version that these limits drop.
    pub(super) fn is_loosened_by(&self, next: &Self) -> bool {
        let outlives = |ttl_ms| next.ttl_ms.is_none_or(|next| next > ttl_ms) || next.min_versions > self.min_versions;
        next.versions > self.versions || self.ttl_ms.is_some_and(outlives)
    }
}

/// A family's limits from before a change of schema loosened them. They still apply to the SSTs written before the
/// change, so that no version reappears that the old limits had already hidden.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Cutoff {
    /// The first schema generation to which these limits do not apply.
    #[prost(uint64, tag = "1")]
    pub generation: u64,
    #[prost(message, required, tag = "2")]
    pub retention: Retention,
    /// When the limits were loosened.
    #[prost(uint64, tag = "3")]
    pub at_ms: u64,
}
