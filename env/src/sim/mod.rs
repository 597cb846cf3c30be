//! A deterministic simulation of many machines in one thread.
//!
//! [`run`] creates a world from a seed. The world has [`Host`]s, each with an address, a wall clock and a disk, and a
//! host runs one [`Process`] at a time. A process is a current-thread Tokio runtime with a paused clock, and a coroutine
//! for each of its threads. While it runs, the rest of this crate answers from the simulation.
//!
//! Computing takes no simulated time. The scheduler runs every process until all its tasks and threads wait, and then
//! jumps to the next timer or event. So nothing is preempted: races between two threads' plain memory accesses are
//! not simulated.
//!
//! | Module | Job |
//! | --- | --- |
//! | `world` | The simulated time, the queue of events, and the scheduler |
//! | `host`, `process`, `fiber` | Machines, their processes, and the coroutines that stand for threads |
//! | [`net`], `names` | TCP with latency and faults, and name lookups |
//! | `disk` | Disks that forget unsynced writes, with latency and faults |
//! | `hooks` | Crash points, planted bugs and the counters of rare states |

mod disk;
pub(crate) mod fiber;
pub(crate) mod hooks;
mod host;
mod names;
pub mod net;
mod process;
#[cfg(test)]
mod tests;
mod world;

pub use disk::{DiskFault, Drive, SimDisk};
pub use hooks::{CrashPoint, HeldTask, plant, rare_states};
pub use host::{Host, true_time_ms};
pub use names::{EnteredNames, Names};
pub use process::Process;
pub use world::{after, fingerprint, now, random_source, run, shared, sleep};

/// The seed for a random test: `TERRACE_SEED` if it is set, or else a fresh one. It is printed either way.
pub fn test_seed() -> u64 {
    let given = std::env::var("TERRACE_SEED").ok().map(|seed| seed.parse().expect("TERRACE_SEED is a number"));
    let seed = given.unwrap_or_else(|| crate::random::random_id() >> 16);
    println!("TERRACE_SEED={seed}");
    seed
}
