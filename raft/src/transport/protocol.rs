//! What both ends of a stream agree on: the version, the kinds of stream, and when silence means that a node is dead.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

pub const PROTOCOL_VERSION: u32 = 1;

/// The period of the node's one timer. Each tick pings every peer, so this trades idle traffic against the precision of
/// failure detection.
pub const TICK: Duration = Duration::from_millis(100);
/// A node that has sent nothing for this many ticks counts as dead. Fewer would speed up failover after a partition or
/// a power cut, and would turn more short pauses into elections.
const MAX_SILENT_TICKS: u32 = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum StreamKind {
    Control,
    Bulk,
}

/// Counts how long the other end of a stream has sent nothing. It counts ticks and not time, so that a node which was
/// itself stalled does not take its peers for dead.
#[derive(Default)]
pub struct SilenceTimer(AtomicU32);

impl SilenceTimer {
    pub fn is_expired(&self) -> bool {
        self.0.load(SeqCst) >= MAX_SILENT_TICKS
    }

    /// Returns whether the timer has expired with this tick.
    pub fn tick(&self) -> bool {
        self.0.fetch_update(SeqCst, SeqCst, |ticks| ticks.checked_add(1)) == Ok(MAX_SILENT_TICKS - 1)
    }

    /// Called when a message arrives. Returns whether the timer had expired.
    pub fn reset(&self) -> bool {
        self.0.swap(0, SeqCst) >= MAX_SILENT_TICKS
    }
}
