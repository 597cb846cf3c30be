use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::NodeId;
use terrace_engine::Goal;
use terrace_env::time::Instant;
use terrace_proto::cluster::FollowerFeedback;
use tokio::sync::Notify;

/// How long a follower's word that it is short of memory or disk space holds.
const PRESSURE_TIME: Duration = Duration::from_secs(1);

/// What a machine has to say to this node's leader tasks. None of it is replicated.
#[derive(Debug, Default)]
pub(crate) struct Signals {
    pub flush: Notify,
    pub compact: Notify,
    pub checkpoint: Notify,
    pub clock_reset: Notify,
    pub seal_wanted: AtomicBool,
    /// When this replica first applied a write that no seal has followed.
    pub unsealed_since: Mutex<Option<Instant>>,
    /// How some replica wants room made on its disk.
    pub room_wanted: Mutex<Option<Goal>>,
    /// At least the region's clock, and every timestamp that this replica has assigned.
    clock_ms: AtomicU64,
    /// What each follower that has any has last said, and when.
    follower_pressures: Mutex<Vec<(NodeId, f32, Instant)>>,
    follower_disk_full: Mutex<Option<Instant>>,
}

impl Signals {
    pub fn clock_ms(&self) -> u64 {
        self.clock_ms.load(Relaxed)
    }

    /// Unlike [`Self::advance_clock`], this can move the clock back.
    pub(super) fn set_clock(&self, to_ms: u64) {
        self.clock_ms.store(to_ms, Relaxed);
        self.clock_reset.notify_one();
    }

    pub fn advance_clock(&self, to_ms: u64) -> u64 {
        // Most calls only read, and so share the cache line.
        let known = self.clock_ms.load(Relaxed);
        if to_ms <= known { known } else { self.clock_ms.fetch_max(to_ms, Relaxed).max(to_ms) }
    }

    pub fn want_seal(&self) {
        if !self.seal_wanted.swap(true, Relaxed) {
            self.flush.notify_one();
        }
    }

    pub(super) fn files_changed(&self) {
        self.seal_wanted.store(false, Relaxed);
        self.compact.notify_one();
        self.checkpoint.notify_one();
    }

    /// Takes a note from any replica, this one too.
    pub fn hear(&self, from: NodeId, note: FollowerFeedback) {
        if note.wants_seal {
            self.want_seal();
        }
        if note.disk_full {
            *self.follower_disk_full.lock() = Some(Instant::now());
        }
        if note.wants_demotion || note.wants_eviction {
            *self.room_wanted.lock() = Some(if note.wants_demotion { Goal::Demote } else { Goal::Evict });
            self.compact.notify_one();
        }
        let mut pressures = self.follower_pressures.lock();
        pressures.retain(|(node, _, since)| *node != from && since.elapsed() < PRESSURE_TIME);
        pressures.extend((note.pressure > 0.0).then(|| (from, note.pressure, Instant::now())));
    }

    pub fn is_follower_disk_full(&self) -> bool {
        self.follower_disk_full.lock().is_some_and(|since| since.elapsed() < PRESSURE_TIME)
    }

    pub fn follower_pressure(&self) -> f64 {
        let pressures = self.follower_pressures.lock();
        let fresh = pressures.iter().filter(|(.., since)| since.elapsed() < PRESSURE_TIME);
        fresh.fold(0.0, |most, (_, pressure, _)| f64::from(*pressure).max(most))
    }
}
