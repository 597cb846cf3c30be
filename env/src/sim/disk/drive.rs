//! A host's disk, with its latency and its faults.

use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::SmallRng;
use tokio::sync::Notify;

use super::SimDisk;
use crate::sim::{fiber, random_source, sleep};

/// As on an SSD.
const MAX_SYNC_TIME: Duration = Duration::from_millis(2);
const MAX_CALL_TIME: Duration = Duration::from_micros(200);
/// Each wait costs the simulation a turn of its scheduler. So of the calls that the page cache could serve, only one in
/// this many waits.
const CALL_WAIT_ODDS: u32 = 4;

/// What can go wrong with a [`Drive`]. A fault that happens once ends when it strikes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DiskFault {
    /// No call of a thread returns. Calls from async tasks, which a server makes only while it starts, go through.
    Hung,
    /// Each sync takes this much longer.
    Slow(Duration),
    /// Another program takes all the space but this much.
    Full { free_bytes: u64 },
    /// The next sync of a file under this path fails, as in [`SimDisk::fail_next_sync`].
    FailedSync(&'static str),
    /// The next read of a file under this path fails with `EIO`.
    FailedRead(&'static str),
    /// The next write to a file under this path stops part of the way, and fails with `EIO`.
    FailedWrite(&'static str),
    /// The next write with direct I/O stores one wrong bit.
    FlippedBit,
    /// After this many more writes, syncs and changes of name, the process is killed as the next one returns.
    Kill { after: u64 },
    /// As `Kill`, but the host loses power.
    PowerLoss { after: u64 },
}

/// The disk of one host. Its files and its faults outlast the host's processes.
pub struct Drive {
    files: SimDisk,
    /// Each with the number of changes to the disk since it began.
    faults: Mutex<Vec<(DiskFault, u64)>>,
    fault_ended: Notify,
    random: Mutex<SmallRng>,
}

impl Drive {
    pub(in crate::sim) fn new(host: &str) -> Self {
        let random = random_source(&format!("disk of {host}")).into();
        Self { files: SimDisk::default(), faults: Mutex::default(), fault_ended: Notify::new(), random }
    }

    /// The files, without latency. Of the faults, only a lack of space affects these calls.
    pub fn files(&self) -> &SimDisk {
        &self.files
    }

    /// Faults may overlap, also two of a kind.
    pub fn begin(&self, fault: DiskFault) {
        if let DiskFault::Full { free_bytes } = fault {
            self.files.set_free_bytes(Some(free_bytes));
        }
        self.faults.lock().push((fault, 0));
    }

    /// Returns whether the fault was still on.
    pub fn end(&self, fault: DiskFault) -> bool {
        let was_on = self.take(|other, _| other == fault).is_some();
        if !self.faults.lock().iter().any(|(fault, _)| matches!(fault, DiskFault::Full { .. })) {
            self.files.set_free_bytes(None);
        }
        self.fault_ended.notify_waiters();
        was_on
    }

    pub fn is_on(&self, fault: DiskFault) -> bool {
        self.faults.lock().iter().any(|(other, _)| *other == fault)
    }

    /// Ends all faults.
    pub fn heal(&self) {
        self.faults.lock().clear();
        self.files.set_free_bytes(None);
        self.fault_ended.notify_waiters();
    }

    pub(in crate::sim) fn lose_power(&self) {
        self.files.lose_power(&mut self.random.lock());
    }

    fn take(&self, strikes: impl Fn(DiskFault, u64) -> bool) -> Option<DiskFault> {
        let mut faults = self.faults.lock();
        let at = faults.iter().position(|(fault, changes)| strikes(*fault, *changes))?;
        Some(faults.remove(at).0)
    }

    /// Whether a fault of this kind strikes the file at `path` now.
    pub(super) fn fails(&self, kind: fn(&'static str) -> DiskFault, path: &Path) -> bool {
        use DiskFault::{FailedRead, FailedSync, FailedWrite};
        let strikes = |fault, _| match fault {
            FailedSync(under) | FailedRead(under) | FailedWrite(under) => {
                fault == kind(under) && path.starts_with(under)
            }
            _ => false,
        };
        self.take(strikes).is_some()
    }

    pub(super) fn flips_a_bit(&self) -> bool {
        self.take(|fault, _| fault == DiskFault::FlippedBit).is_some()
    }

    /// Counts a change to the disk, and returns the crash that is due.
    pub(super) fn count_change(&self) -> Option<DiskFault> {
        use DiskFault::{Kill, PowerLoss};
        self.faults.lock().iter_mut().for_each(|(_, changes)| *changes += 1);
        self.take(|fault, changes| matches!(fault, Kill { after } | PowerLoss { after } if changes > after))
    }

    pub(super) fn random_below(&self, bound: usize) -> usize {
        self.random.lock().random_range(0..bound.max(1))
    }

    /// Blocks the calling thread for as long as a call takes.
    pub(super) fn wait(&self, is_sync: bool) {
        if let Some(latency) = self.latency(is_sync) {
            fiber::block_on(sleep(latency));
        }
        while self.is_on(DiskFault::Hung) {
            fiber::block_on(self.fault_ended.notified());
        }
    }

    fn latency(&self, is_sync: bool) -> Option<Duration> {
        let mut random = self.random.lock();
        if !is_sync {
            return random.random_ratio(1, CALL_WAIT_ODDS).then(|| random.random_range(Duration::ZERO..MAX_CALL_TIME));
        }
        let faults = self.faults.lock();
        let delays =
            faults.iter().filter_map(|(fault, _)| if let DiskFault::Slow(by) = fault { Some(by) } else { None });
        Some(random.random_range(MAX_CALL_TIME..MAX_SYNC_TIME) + delays.sum())
    }
}
