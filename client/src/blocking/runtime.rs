use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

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
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("terrace-client").enable_all().build();
        let runtime =
            runtime.map_err(|error| Error::unavailable(format!("cannot start the client's thread: {error}")))?;
        Ok(Self { handle: runtime.handle().clone(), owned: Some(runtime) })
    }

    /// Tokio's own `block_on` panics on a thread that runs async code. This works on any thread.
    pub fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        let _context = self.handle.enter();
        // The budget of a surrounding task would never be refilled while this thread is blocked.
        let mut future = pin!(tokio::task::coop::unconstrained(future));
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(output) => return output,
                Poll::Pending => thread::park(),
            }
        }
    }
}

impl Drop for Runtime {
    /// A plain drop would panic in async code.
    fn drop(&mut self) {
        if let Some(runtime) = self.owned.take() {
            runtime.shutdown_background();
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
