//! The counters behind the `terrace_raft_*` metrics. They cover all groups of a node together, so that the number of
//! series does not grow with the number of groups.

use std::sync::atomic::AtomicU64;

use terrace_telemetry::metrics::Latency;

/// What the log's writer thread has done since the process started.
#[derive(Default)]
pub struct LogMetrics {
    /// How long each sync of a frame took.
    pub sync_latency: Latency,
    /// The bytes of all frames. The zeros that are written ahead of the frames do not count.
    pub written_bytes: AtomicU64,
}

/// The elections in which this node's replicas have been candidates. Pre-votes do not count.
#[derive(Default)]
pub struct ElectionMetrics {
    pub started: AtomicU64,
    pub won: AtomicU64,
}

/// The figures that a server reports in its heartbeats.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct NodeStats {
    /// The bucket counts of the log's syncs since the process started, as [`Latency::counts`] gives them.
    pub sync_latency: Vec<u64>,
    /// The most entries that any follower of a group led here lacks.
    pub lag_entries: u64,
}
