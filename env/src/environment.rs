//! The services that a simulation replaces, and which implementation of them a thread uses.

use futures::future::BoxFuture;
use terrace_common::Result;

use crate::socket::Network;

pub(crate) trait SystemClock: Send + Sync {
    fn wall_clock_ms(&self) -> u64;
    fn uptime_ms(&self) -> u64;
}

pub(crate) trait Random: Send + Sync {
    fn next_u64(&self) -> u64;
}

pub(crate) trait BlockingPool: Send + Sync {
    /// Starts `work` at once. The future ends when it has run, and resumes its panic.
    fn spawn(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, Result<()>>;
    fn parallelism(&self) -> usize;
}

/// The outside world as one process sees it.
pub(crate) trait Environment: SystemClock + Random + Network + BlockingPool {}

impl<T: SystemClock + Random + Network + BlockingPool> Environment for T {}

/// Calls `action` with the simulated process that is running, or else with `real`. Without the feature `sim` this
/// compiles to a direct call.
#[inline]
pub(crate) fn with_current<T>(real: &dyn Environment, action: impl FnOnce(&dyn Environment) -> T) -> T {
    #[cfg(feature = "sim")]
    if let Some(process) = crate::sim::Process::current() {
        return action(&process);
    }
    action(real)
}
