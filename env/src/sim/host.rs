//! A simulated machine.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::{fmt, io};

use parking_lot::Mutex;

use super::world::{now, shared};
use super::{Drive, Process, net};

/// The wall clock starts at 2030-01-01T00:00:00Z.
const START_MS: u64 = 1_893_456_000_000;
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
/// Enough that a small cluster never has to close a file.
const DEFAULT_OPEN_FILE_LIMIT: u64 = 4096;

/// What a wall clock without an offset reads.
pub fn true_time_ms() -> u64 {
    START_MS + now().as_millis() as u64
}

#[derive(Default)]
struct HostCount(AtomicU32);

/// A machine with an address, a wall clock and a disk, which runs one process at a time. Clones are the same machine.
#[derive(Clone)]
pub struct Host(Arc<State>);

struct State {
    name: String,
    ip: IpAddr,
    clock_offset_ms: AtomicI64,
    disk: Drive,
    open_file_limit: AtomicU64,
    files: Mutex<BTreeMap<PathBuf, Vec<u8>>>,
    process: Mutex<Option<Process>>,
    starts: AtomicU32,
}

impl Host {
    /// A machine with the next free address, and an empty disk. `name` must be unique, since it seeds the machine's
    /// random numbers.
    pub fn new(name: &str) -> Self {
        let number = shared::<HostCount>().0.fetch_add(1, Relaxed);
        Self(Arc::new(State {
            name: name.to_owned(),
            ip: Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + number).into(),
            clock_offset_ms: 0.into(),
            disk: Drive::new(name),
            open_file_limit: DEFAULT_OPEN_FILE_LIMIT.into(),
            files: Mutex::default(),
            process: Mutex::default(),
            starts: 0.into(),
        }))
    }

    /// The host of the process that is running.
    pub fn current() -> Self {
        Process::current().expect("no simulated process is running").host().clone()
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn ip(&self) -> IpAddr {
        self.0.ip
    }

    /// Switches the machine on if it is off, and starts a process with no tasks.
    pub fn start(&self) -> Process {
        assert!(self.process().is_none(), "{self:?} already runs a process");
        net::set_powered(self, true);
        let process = Process::start(self.clone(), self.0.starts.fetch_add(1, Relaxed));
        *self.0.process.lock() = Some(process.clone());
        process
    }

    /// The process that is running or paused.
    pub fn process(&self) -> Option<Process> {
        self.0.process.lock().clone().filter(Process::is_alive)
    }

    /// Kills the process, and tells no peer: connections fall silent until the next start. The disk keeps everything.
    pub fn power_off(&self) {
        net::set_powered(self, false);
        self.process().iter().for_each(Process::kill);
    }

    /// As [`Self::power_off`], and the disk keeps or loses at random what was not synced.
    pub fn lose_power(&self) {
        self.power_off();
        self.0.disk.lose_power();
    }

    pub fn disk(&self) -> &Drive {
        &self.0.disk
    }

    /// Sets what [`crate::open_file_limit`] reports. The simulation does not enforce it.
    pub fn set_open_file_limit(&self, limit: u64) {
        self.0.open_file_limit.store(limit, Relaxed);
    }

    pub(crate) fn open_file_limit(&self) -> u64 {
        self.0.open_file_limit.load(Relaxed)
    }

    /// Sets how far the wall clock is ahead of the true time. The monotonic clocks do not change.
    pub fn set_clock_offset(&self, ms: i64) {
        self.0.clock_offset_ms.store(ms, Relaxed);
    }

    pub fn wall_clock_ms(&self) -> u64 {
        true_time_ms().saturating_add_signed(self.0.clock_offset_ms.load(Relaxed))
    }

    /// Sets a file that [`crate::fs::read`] finds on this machine, such as `/proc/meminfo`.
    pub fn set_file(&self, path: impl Into<PathBuf>, contents: impl Into<Vec<u8>>) {
        self.0.files.lock().insert(path.into(), contents.into());
    }

    pub(crate) fn read_file(&self, path: &Path) -> io::Result<Vec<u8>> {
        self.0.files.lock().get(path).cloned().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl PartialEq for Host {
    fn eq(&self, other: &Self) -> bool {
        self.ip() == other.ip()
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
