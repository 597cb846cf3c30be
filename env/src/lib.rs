//! Everything that Terrace asks of the operating system. Internal to Terrace.
//!
//! Clippy's `disallowed-methods` (see `clippy.toml`) makes the other crates come here for clocks, timers, randomness,
//! sockets, threads and files, so that a test can replace them.
//!
//! | Module | Real | Simulated, with the feature `sim` |
//! | --- | --- | --- |
//! | [`time`] | The system's clocks, and Tokio's timers | Tokio's paused clock, with a wall clock that a test sets |
//! | [`random`] | The operating system's entropy | One seeded generator |
//! | [`net`] | TCP | In-memory pipes |
//! | [`task`] | Tokio's blocking pool | Blocking work runs inline, as a task |
//! | [`cpu`] | Slices of costly work, timed by the clock | Slices of a fixed amount of reported work |
//! | `disk` | Local file systems | An in-memory disk that forgets unsynced writes |
//! | [`thread`] | Dedicated threads | The same threads, which inherit the simulated environment |
//! | [`fs`] | The user's own files, such as configuration and certificates | Not simulated |
//!
//! The first five are reached through free functions, which use the calling thread's environment. That is the real one
//! unless a test has entered a `sim::Simulation`. A disk is passed to its users, because a node can have several.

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
pub mod thread;
pub mod time;

pub use crash_point::crash_point;

/// Wraps the disk of a server's data directory, so that a test can inject faults into a debug build.
#[cfg(feature = "disk")]
pub fn server_disk(disk: impl disk::Disk + 'static, data_dir: &std::path::Path) -> std::sync::Arc<dyn disk::Disk> {
    #[cfg(debug_assertions)]
    return faults::disk::wrap(std::sync::Arc::new(disk), data_dir);
    #[cfg(not(debug_assertions))]
    {
        let _ = data_dir;
        std::sync::Arc::new(disk)
    }
}

/// Whether a test has switched on this deliberate bug, to prove that the test would catch it.
#[cfg(debug_assertions)]
pub fn is_planted(bug: &str) -> bool {
    faults::is_on(bug)
}

/// A release build has no planted bugs.
#[cfg(not(debug_assertions))]
#[inline(always)]
pub const fn is_planted(_bug: &str) -> bool {
    false
}
