//! The kinds of fault, and the log of those that have taken effect.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::sim::now;

macro_rules! fault_kinds {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum FaultKind {
            $($(#[$doc])* $name,)*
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

/// Tells checks which faults are or were in force.
#[derive(Default)]
pub struct FaultLog(Mutex<State>);

#[derive(Default)]
struct State {
    in_force: Vec<FaultKind>,
    /// When a fault of each kind last ended.
    ended: BTreeMap<FaultKind, Duration>,
}

impl FaultLog {
    pub(super) fn begin(&self, kind: FaultKind) {
        self.0.lock().in_force.push(kind);
    }

    pub(super) fn end(&self, kind: FaultKind) {
        let mut state = self.0.lock();
        let at = state.in_force.iter().position(|other| *other == kind).expect("the fault has begun");
        state.in_force.remove(at);
        state.ended.insert(kind, now());
    }

    /// Whether a fault of one of these kinds has been in force at any moment from `since`, a reading of [`now`], on.
    pub fn any_since(&self, kinds: &[FaultKind], since: Duration) -> bool {
        let state = self.0.lock();
        kinds.iter().any(|kind| state.in_force.contains(kind) || state.ended.get(kind).is_some_and(|at| *at >= since))
    }
}
