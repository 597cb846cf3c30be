//! The times by which a replica reads, writes and compacts.
//!
//! There are two clocks. The server's follows the time that most nodes agree on. The region's is replicated, is at
//! least every timestamp that the region has assigned, and is moved only by commands.

use std::sync::Arc;

use terrace_common::{Error, Result};
use terrace_env::clock::MAX_SKEW_MS;
use terrace_raft::{Node, Status};
use tokio::sync::watch;

use crate::machine::Machine;

/// A region's clock counts as wrong from this far ahead of its leader's. It may have been set by another server, and
/// two servers that each agree with a third are at most this far apart.
const MAX_LEAD_MS: u64 = 2 * MAX_SKEW_MS;

/// All times are in milliseconds since the Unix epoch.
pub(crate) struct TimeSource {
    node: Node,
    machine: Arc<Machine>,
    status: watch::Receiver<Status>,
}

impl TimeSource {
    pub fn new(node: Node, machine: Arc<Machine>, status: watch::Receiver<Status>) -> Self {
        Self { node, machine, status }
    }

    /// The time as of which a read expires cells. While the server's time is disputed, that is the region's clock.
    pub fn for_read(&self) -> Result<u64> {
        let clock = self.node.clock();
        match self.usable_ms() {
            Some(now_ms) => Ok(now_ms.max(self.machine.clock.now_ms())),
            None if clock.is_unchecked() || clock.now_ms().is_some() => Err(self.unknown_time()),
            None => Ok(self.machine.clock.now_ms()),
        }
    }

    /// The timestamp for a write. It never falls within a region.
    pub fn for_write(&self) -> Result<u64> {
        Ok(self.machine.clock.advance(self.server_time()?))
    }

    /// The time as of which a flush or a compaction drops cells for good. It ignores a region's clock that is ahead, so
    /// that a reset of that clock brings back what only seemed to have expired. A server whose time no other has
    /// confirmed goes no further than the region's clock.
    pub fn for_job(&self) -> u64 {
        let clock = self.node.clock();
        clock.confirmed_ms().unwrap_or_else(|| clock.guess_ms().min(self.machine.clock.now_ms()))
    }

    pub fn server_time(&self) -> Result<u64> {
        self.usable_ms().ok_or_else(|| self.unknown_time())
    }

    /// The region's clock, if it is far ahead of the server's time.
    pub fn future_clock_ms(&self) -> Option<u64> {
        let now_ms = self.usable_ms()?;
        Some(self.machine.clock.now_ms()).filter(|clock_ms| *clock_ms > now_ms + MAX_LEAD_MS)
    }

    /// The server's time, if this region may use it. A server that reached nobody at its start goes by its own clock, and
    /// can win an election a moment before it gets a first reading of another's. A region with other voters serves nothing
    /// without them, so it waits for that reading, unless their binaries may be too old to give one.
    fn usable_ms(&self) -> Option<u64> {
        let clock = self.node.clock();
        let is_sole_voter = || self.status.borrow().members.iter().filter(|member| !member.learner).count() == 1;
        clock
            .confirmed_ms()
            .or_else(|| clock.now_ms().filter(|_| is_sole_voter() || self.node.has_peer_without_clock()))
    }

    fn unknown_time(&self) -> Error {
        let address = self.node.address();
        Error::unavailable(format!(
            "{address} has yet to agree on the time with the other servers: see 'terrace status'"
        ))
    }
}
