//! Everything that Terrace asks of the operating system. Internal to Terrace.
//!
//! Clippy's `disallowed-methods` (see `clippy.toml`) makes the other crates come here for clocks, timers, randomness,
//! sockets, threads and files, so that a test can replace them.
//!
//! | Module | Real | Simulated, with the feature `sim` |
//! | --- | --- | --- |
//! | [`time`] | The system's clocks, and Tokio's timers | Tokio's paused clock, and a wall clock for each host |
//! | [`random`] | The operating system's entropy | A seeded generator for each process |
//! | [`net`] | TCP | Queues in memory, with latency and faults |
//! | [`task`], [`thread`] | Tokio's blocking pool, and dedicated threads | Coroutines on the simulation's thread |
//! | [`cpu`] | Slices of costly work, timed by the clock | Slices of a fixed amount of reported work |
//! | `disk` | Local file systems | An in-memory disk that forgets unsynced writes |
//! | [`fs`] | The user's own files, such as configuration and certificates | Reads of the files that a test has set |
//!
//! These are reached through free functions, which answer from the simulation while one of its processes is running. A
//! disk is passed to its users, because a node can have several.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "this crate wraps the banned calls")]

pub mod clock;
pub mod cpu;
mod crash_point;
#[cfg(feature = "disk")]
pub mod disk;
mod environment;
#[cfg(debug_assertions)]
mod faults;
pub mod fs;
pub mod net;
pub mod random;
mod real;
mod resolver;
#[cfg(feature = "sim")]
pub mod sim;
mod socket;
pub mod task;
mod task_error;
pub mod thread;
pub mod time;

pub use crash_point::crash_point;

/// The machine's local disk, for files into which tests of real processes inject no faults.
#[cfg(feature = "disk")]
pub fn local_disk() -> std::sync::Arc<dyn disk::Disk> {
    #[cfg(feature = "sim")]
    if let Some(process) = sim::Process::current() {
        return process.disk();
    }
    std::sync::Arc::new(disk::OsDisk)
}

/// Wraps the disk of a server's data directory, so that a test can inject faults into a debug build.
#[cfg(feature = "disk")]
pub fn server_disk(disk: impl disk::Disk + 'static, data_dir: &std::path::Path) -> std::sync::Arc<dyn disk::Disk> {
    #[cfg(feature = "sim")]
    if let Some(process) = sim::Process::current() {
        return process.disk();
    }
    #[cfg(debug_assertions)]
    return faults::disk::wrap(std::sync::Arc::new(disk), data_dir);
    #[cfg(not(debug_assertions))]
    {
        let _ = data_dir;
        std::sync::Arc::new(disk)
    }
}

/// How many files and sockets this process may have open.
#[cfg(feature = "disk")]
pub fn open_file_limit() -> u64 {
    #[cfg(feature = "sim")]
    if let Some(process) = sim::Process::current() {
        return process.host().open_file_limit();
    }
    rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u32::MAX.into())
}

/// Whether a test has switched on this deliberate bug, to prove that the test would catch it. Only the code that
/// `sim/planted/bugs.patch` adds calls this.
#[cfg(debug_assertions)]
pub fn is_planted(bug: &str) -> bool {
    #[cfg(feature = "sim")]
    if sim::Process::current().is_some() {
        return sim::hooks::is_planted(bug);
    }
    faults::is_on(bug)
}

/// Counts that a protocol has reached a state which its argument of safety depends on, but which seldom occurs. A long
/// run of the simulator fails if it never gets there. Outside a simulation this does nothing.
#[inline]
pub fn rare_state(_name: &'static str) {
    #[cfg(feature = "sim")]
    if sim::Process::current().is_some() {
        sim::hooks::count_rare_state(_name);
    }
}
