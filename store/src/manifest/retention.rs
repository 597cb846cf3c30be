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
    pub fn of(family: &Family) -> Self {
        let ttl_ms = family.ttl.map(|ttl| ttl.as_millis().try_into().unwrap_or(u64::MAX));
        Self { versions: family.versions, min_versions: family.min_versions, ttl_ms }
    }

    /// Whether `next` could keep a version that these limits drop.
    pub fn is_loosened_by(&self, next: &Self) -> bool {
        let outlives = |ttl_ms| next.ttl_ms.is_none_or(|next| next > ttl_ms) || next.min_versions > self.min_versions;
        next.versions > self.versions || self.ttl_ms.is_some_and(outlives)
    }
}

/// Limits that were loosened. They still bind the files written before, so that nothing comes back to life.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Cutoff {
    /// The first schema generation that is free of them.
    #[prost(uint64, tag = "1")]
    pub generation: u64,
    #[prost(message, required, tag = "2")]
    pub retention: Retention,
    #[prost(uint64, tag = "3")]
    pub at_ms: u64,
}
