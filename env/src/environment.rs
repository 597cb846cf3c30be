//! The services that a simulation replaces, and which implementation of them a thread uses.

use tokio::task::JoinHandle;

use crate::socket::Network;

pub(crate) trait SystemClock: Send + Sync {
    fn wall_clock_ms(&self) -> u64;
    fn uptime_ms(&self) -> u64;
}

pub(crate) trait Random: Send + Sync {
    fn next_u64(&self) -> u64;
}

pub(crate) trait BlockingPool: Send + Sync {
    fn spawn(&self, work: Box<dyn FnOnce() + Send>) -> JoinHandle<()>;
    fn parallelism(&self) -> usize;
}

/// The outside world as one node sees it.
pub(crate) trait Environment: SystemClock + Random + Network + BlockingPool {}

impl<T: SystemClock + Random + Network + BlockingPool> Environment for T {}

#[cfg(feature = "sim")]
thread_local! {
    /// The environment that replaces the real one on this thread.
    pub(crate) static SIMULATED: std::cell::RefCell<Option<std::sync::Arc<dyn Environment>>> =
        const { std::cell::RefCell::new(None) };
}

/// Calls `action` with this thread's simulated environment, or else with `real`. Without the feature `sim` this
/// compiles to a direct call.
#[inline]
pub(crate) fn with_current<T>(real: &dyn Environment, action: impl FnOnce(&dyn Environment) -> T) -> T {
    #[cfg(feature = "sim")]
    if let Ok(Some(simulated)) = SIMULATED.try_with(|simulated| simulated.borrow().clone()) {
        return action(&*simulated);
    }
    action(real)
}
