//! The durable record of which cluster a node belongs to. The program that assembles the node stores it.

use std::fmt::Debug;
use std::path::Path;

use terrace_common::{ClusterId, ClusterVersion, Error, Result};

/// A node's cluster id and cluster version, which outlive both its process and its log.
pub trait NodeIdentity: Debug + Send + Sync + 'static {
    /// The directory in which the node keeps its durable state.
    fn path(&self) -> &Path;

    /// `None` until the first [`bind`](Self::bind).
    fn cluster_id(&self) -> Option<ClusterId>;

    /// Ties the node to a cluster, durably and for good. Fails if the node belongs to another cluster. Blocks.
    fn bind(&self, cluster: ClusterId) -> Result<()>;

    /// Durably raises the stored cluster version, and never lowers it. Blocks.
    /// Callers use [`Node::raise_version`](crate::Node::raise_version), which also tells the running node.
    fn store_version(&self, version: ClusterVersion) -> Result<()>;

    /// The error with which the node refuses to start, when its state is an old copy and no other node has the newer
    /// state. `evidence` says how that was found out.
    fn refusal_as_stale(&self, evidence: &str) -> Error;
}
