//! The cluster version, which says what formats and messages a cluster's nodes may write.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::{Error, Result};

/// A binary reads everything up to [`Self::NEWEST`], and writes only what its cluster's version allows. Nodes of two
/// releases can therefore serve together until `terrace upgrade finish` raises the version.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClusterVersion(pub u32);

impl ClusterVersion {
    pub const V1: Self = Self(1);
    pub const V2: Self = Self(2);
    pub const NEWEST: Self = Self::V2;

    /// Reads the version field of a message. The first release has no such fields, so 0 stands for version 1.
    pub fn decode(field: u32) -> Self {
        Self(field.max(1))
    }

    /// Fails if the cluster, which has this version, is older than the version that `feature` needs.
    pub fn require(self, needed: Self, feature: &str) -> Result<()> {
        if self >= needed {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "{feature} needs cluster version {needed}, and this cluster has version {self}: \
             upgrade every server, and then run 'terrace upgrade finish'"
        )))
    }

    /// Fails if the cluster, which has this version, is newer than `newest`, the last that a node's binary supports.
    pub fn admit(self, newest: Self) -> Result<()> {
        if newest >= self {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "the cluster has version {self}, and the server's binary supports only version {newest}: upgrade the binary"
        )))
    }
}

impl fmt::Display for ClusterVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A node's cluster version, which only rises. Clones share it, so every part of the node sees an upgrade at once.
#[derive(Debug, Clone)]
pub struct SharedClusterVersion(Arc<AtomicU32>);

impl SharedClusterVersion {
    pub fn new(version: ClusterVersion) -> Self {
        Self(Arc::new(AtomicU32::new(version.0)))
    }

    pub fn get(&self) -> ClusterVersion {
        ClusterVersion(self.0.load(SeqCst))
    }

    /// A lower version changes nothing.
    pub fn raise(&self, version: ClusterVersion) {
        self.0.fetch_max(version.0, SeqCst);
    }
}
