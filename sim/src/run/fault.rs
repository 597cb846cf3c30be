//! The kinds of fault, and the log of those that a run has injected.

use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::sim::{Host, now};

macro_rules! fault_kinds {
    ($($name:ident,)*) => {
        /// `docs/testing.md` describes each.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum FaultKind {
            $($name,)*
        }

        impl FaultKind {
            pub const ALL: &[Self] = &[$(Self::$name,)*];
        }
    };
}

fault_kinds! {
    Kill,
    Restart,
    Pause,
    CrashAtPoint,
    CrashAtDiskOperation,
    CrashAtStoreRequest,
    ClockJump,
    WrongClockAtStart,
    Isolation,
    Partition,
    OneWayPackets,
    OneWayCalls,
    LostReplies,
    DelayedMessages,
    ConnectionReset,
    PowerLoss,
    TornWrite,
    FailedSync,
    FailedRead,
    FailedWrite,
    HungDisk,
    SlowDisk,
    FullDisk,
    FlippedBit,
    WipedDisk,
    DamagedLog,
    StaleDirectory,
    StoreOutage,
    StoreCutOff,
    StoreErrors,
    StoreHangs,
    StoreLostReplies,
}

impl FaultKind {
    pub const OF_THE_STORE: &[Self] =
        &[Self::StoreOutage, Self::StoreCutOff, Self::StoreErrors, Self::StoreHangs, Self::StoreLostReplies];

    /// Whether its victim loses all its replicas.
    pub(super) fn loses_replicas(self) -> bool {
        matches!(self, Self::WipedDisk | Self::DamagedLog | Self::StaleDirectory)
    }
}

/// Tells checks which faults are or were in force.
#[derive(Default)]
pub struct FaultLog(Mutex<Vec<Entry>>);

struct Entry {
    kind: FaultKind,
    victim: Host,
    ended: Option<Duration>,
}

/// A fault counts as in force until this is dropped.
pub(super) struct InForce<'a> {
    log: &'a FaultLog,
    index: usize,
}

impl FaultLog {
    pub(super) fn begin(&self, kind: FaultKind, victim: &Host) -> InForce<'_> {
        let mut entries = self.0.lock();
        entries.push(Entry { kind, victim: victim.clone(), ended: None });
        InForce { log: self, index: entries.len() - 1 }
    }

    /// Whether a fault of one of these kinds has been in force at any moment from `since`, a reading of [`now`], on.
    pub fn any_since(&self, kinds: &[FaultKind], since: Duration) -> bool {
        self.0.lock().iter().any(|entry| entry.matches(kinds, since))
    }

    /// Like [`Self::any_since`], for the faults that were aimed at one host.
    pub fn any_on(&self, victim: &Host, kinds: &[FaultKind], since: Duration) -> bool {
        self.0.lock().iter().any(|entry| entry.victim == *victim && entry.matches(kinds, since))
    }
}

impl Entry {
    fn matches(&self, kinds: &[FaultKind], since: Duration) -> bool {
        kinds.contains(&self.kind) && self.ended.is_none_or(|ended| ended >= since)
    }
}

impl Drop for InForce<'_> {
    fn drop(&mut self) {
        self.log.0.lock()[self.index].ended = Some(now());
    }
}
