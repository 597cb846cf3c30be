//! Dedicated threads, for work that blocks for too long to borrow a thread through [`crate::task::blocking`].

pub use std::thread::JoinHandle;
use std::time::Duration;

use terrace_common::{Error, Result};

/// Starts a named thread, which uses the same environment as the calling thread.
pub fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> Result<JoinHandle<T>> {
    #[cfg(feature = "sim")]
    let work = {
        let simulated = crate::environment::SIMULATED.with_borrow(Clone::clone);
        move || {
            crate::environment::SIMULATED.set(simulated);
            work()
        }
    };
    let thread = std::thread::Builder::new().name(name.into()).spawn(work);
    thread.map_err(|cause| Error::unavailable(format!("cannot start a thread: {cause}")))
}

/// Waits for a thread to finish. If the thread panicked, the panic resumes in the caller.
pub fn join<T>(thread: JoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Blocks the calling thread. Async code uses [`crate::time::sleep`].
pub fn sleep(duration: Duration) {
    std::thread::sleep(duration);
}

/// Begins a Tokio runtime with worker threads, timers and sockets.
pub fn runtime_builder() -> tokio::runtime::Builder {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.enable_all();
    builder
}
