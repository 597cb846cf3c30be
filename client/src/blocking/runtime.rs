//! Runs the async client's futures for callers that block.

use crate::{Error, Result};

/// One background thread for connections and timers. Calls run on their callers' threads.
#[derive(Debug)]
pub(super) struct Runtime {
    handle: tokio::runtime::Handle,
    /// Taken when dropped.
    owned: Option<tokio::runtime::Runtime>,
}

impl Runtime {
    pub fn start() -> Result<Self> {
        let runtime = terrace_env::thread::runtime_builder().worker_threads(1).thread_name("terrace-client").build();
        let runtime =
            runtime.map_err(|error| Error::unavailable(format!("cannot start the client's thread: {error}")))?;
        Ok(Self { handle: runtime.handle().clone(), owned: Some(runtime) })
    }

    /// Blocks until `future` completes. Unlike Tokio's `block_on`, this does not panic on a thread that runs async
    /// code.
    pub fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        let _context = self.handle.enter();
        // Opt out of Tokio's cooperative scheduling: a surrounding task's budget is never refilled while this thread
        // blocks.
        terrace_env::thread::block_on(tokio::task::coop::unconstrained(future))
    }
}

impl Drop for Runtime {
    /// Dropping a Tokio runtime waits for its threads, and panics in async code. This does neither.
    fn drop(&mut self) {
        if let Some(runtime) = self.owned.take() {
            runtime.shutdown_background();
        }
    }
}
