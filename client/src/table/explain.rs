//! [`Table::explain`], and the trace that it returns.

use std::time::Duration;

use bytes::Bytes;
use terrace_common::limits;
use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;

use super::{Table, unexpected_reply};
use crate::routing::{CallKind, Target};
use crate::{KeyRange, Result};

/// How one read of a row went. See [`Table::explain`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    /// The id of the row's region.
    pub region: u64,
    /// The keys of that region.
    pub range: KeyRange,
    /// The address of its leader, which made the read.
    pub server: String,
    /// How long the server took to confirm that it is still the leader.
    pub barrier: Duration,
    /// Where it then looked, in order.
    pub steps: Vec<ReadStep>,
    /// How many cells a get would have returned.
    pub cells: u64,
    /// Their size.
    pub bytes: u64,
}

/// One place that a read looked in.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadStep {
    /// `None` for a place that holds all families.
    pub family: Option<String>,
    /// A description of the place, for people.
    pub place: String,
    /// The slowest layer that it needed. From fast to slow: `memtable`, `row_cache`, `block_cache`, `fast_files`,
    /// `hot_level`, `bucket_cache` and `slow_tier`.
    pub layer: String,
    /// Whether the place had anything of the row.
    pub found: bool,
    /// How many blocks came from a disk or the store.
    pub reads: u32,
    /// How long it took.
    pub elapsed: Duration,
}

/// Diagnosis.
impl Table {
    /// Reads a row, and tells where the server looked and what each place cost. The caches see it like any other
    /// read, so a second one is often cheaper.
    pub async fn explain(&self, row: impl AsRef<[u8]>) -> Result<Explanation> {
        limits::check_row_key(row.as_ref())?;
        let row = Bytes::copy_from_slice(row.as_ref());
        let request = Request::Explain(v1::Explain { row: row.clone() });
        let delivered = self.region_request(CallKind::Read, Instant::now()).deliver(Target::Key(&row), request).await?;
        let (region, Response::Explain(reply)) = delivered else { return Err(unexpected_reply(CallKind::Read)) };
        let step = |v1::explain_reply::Step { family, place, layer, found, reads, elapsed_ns }| {
            let (family, elapsed) = ((!family.is_empty()).then_some(family), Duration::from_nanos(elapsed_ns));
            ReadStep { family, place, layer, found, reads, elapsed }
        };
        Ok(Explanation {
            region: region.id,
            range: region.range.clone(),
            server: reply.server,
            barrier: Duration::from_nanos(reply.barrier_ns),
            steps: reply.steps.into_iter().map(step).collect(),
            cells: reply.cells,
            bytes: reply.bytes,
        })
    }
}
