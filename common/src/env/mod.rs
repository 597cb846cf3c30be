//! The seams to the outside world: disk, wall clock and randomness.
//!
//! Clippy's `disallowed-methods` keeps the servers from going around them.

mod direct;
mod disk;
#[cfg(debug_assertions)]
mod faults;
mod mapped_disk;
mod mapping;
mod os_disk;
#[cfg(feature = "sim")]
mod sim_disk;

use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

pub use direct::DirectRead;
pub use disk::{Access, DIRECT_ALIGNMENT, Disk, File, Space, replace_file};
pub use mapped_disk::MappedDisk;
pub use os_disk::OsDisk;
#[cfg(feature = "sim")]
pub use sim_disk::SimDisk;

/// The wall clock, in milliseconds since the Unix epoch. It can jump either way, so it is read at the edge
/// and passed down, and never measures an interval.
#[expect(clippy::disallowed_methods, reason = "this is the seam")]
pub fn wall_clock_ms() -> u64 {
    let now_ms = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64);
    #[cfg(debug_assertions)]
    let now_ms = now_ms.saturating_add_signed(faults::amount("clock-offset").unwrap_or(0));
    now_ms
}

/// A clock that never jumps, in milliseconds since some moment before the process started. Unlike `Instant`, it goes on
/// while a Linux machine is suspended, so the wall clock does not seem to jump when a laptop wakes.
pub fn uptime_ms() -> u64 {
    use rustix::time::{ClockId, clock_gettime};
    #[cfg(target_os = "linux")]
    let now = clock_gettime(ClockId::Boottime);
    #[cfg(not(target_os = "linux"))]
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
}

/// The disk for a server's data folder. In a debug build, a test can make it fail.
pub fn server_disk(disk: impl Disk + 'static, data_dir: &Path) -> Arc<dyn Disk> {
    #[cfg(debug_assertions)]
    return faults::wrap(Arc::new(disk), data_dir);
    #[cfg(not(debug_assertions))]
    {
        let _ = data_dir;
        Arc::new(disk)
    }
}

/// Whether a test has switched this bug on, to prove that it would notice.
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

/// A random number for an identifier. Never 0, which formats use for "none".
#[expect(clippy::disallowed_methods, reason = "this is the seam")]
pub fn random_id() -> u64 {
    rand::random::<u64>().max(1)
}

/// The seed for a random test: `TERRACE_SEED` if it is set, or else a fresh one. It is printed either way.
#[cfg(feature = "sim")]
pub fn test_seed() -> u64 {
    let given = std::env::var("TERRACE_SEED").ok().map(|seed| seed.parse().expect("TERRACE_SEED is a number"));
    let seed = given.unwrap_or_else(|| random_id() >> 16);
    println!("TERRACE_SEED={seed}");
    seed
}
