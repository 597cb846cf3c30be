//! Tasks, and work that blocks.

use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use terrace_common::Result;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::real::current;
use crate::task_error::{resume_panic, shutting_down};

/// How many threads can run at once.
pub fn parallelism() -> usize {
    current(|environment| environment.parallelism())
}

/// How many shards a concurrent map gets. This is `DashMap`'s own rule, but that asks the real machine, and the number
/// decides the order of iteration.
pub fn shard_count() -> usize {
    (4 * parallelism()).next_power_of_two()
}

/// Starts work that blocks, off the runtime's threads. The work runs to its end even if the future is dropped.
///
/// A panic in the work resumes in the task that awaits it. The future fails if the runtime is shutting down.
pub fn blocking<T, W>(work: W) -> impl Future<Output = Result<T>> + use<T, W>
where
    T: Send + 'static,
    W: FnOnce() -> Result<T> + Send + 'static,
{
    let (sender, mut receiver) = oneshot::channel();
    let task = current(|environment| environment.spawn(Box::new(move || drop(sender.send(work())))));
    async move {
        task.await?;
        receiver.try_recv().unwrap_or_else(|_| Err(shutting_down()))
    }
}

/// A task that is aborted when this handle is dropped. A panic in the task resumes in the task that awaits it.
#[derive(Debug)]
pub struct OwnedTask<T>(JoinHandle<Result<T>>);

impl<T: Send + 'static> OwnedTask<T> {
    pub fn spawn(work: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }
}

impl<T> Future for OwnedTask<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Result<T>> {
        Pin::new(&mut self.0).poll(cx).map(|joined| joined.map_err(resume_panic)?)
    }
}

impl<T> Drop for OwnedTask<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Lets a batch grow by yielding once, instead of waiting on a timer.
///
/// Tokio runs a freshly woken task next. A consumer that the first item wakes would therefore send that item alone,
/// just before other ready tasks add theirs. Yielding puts the consumer behind those tasks, and behind any that the
/// network has just woken. If no task is ready, the consumer continues at once.
#[derive(Debug, Default)]
pub struct BatchYield {
    has_yielded: bool,
}

impl BatchYield {
    /// The consumer calls this before it takes from its queue.
    pub fn poll(&mut self, context: &Context<'_>, has_items: bool) -> Poll<()> {
        self.has_yielded = has_items && !self.has_yielded;
        if self.has_yielded {
            // `yield_now` defers the wake-up. Waking directly would rouse an idle worker, which would run us at once.
            let _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(context.waker()));
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// Yields once, for a consumer that knows that its queue has items.
    pub async fn wait() {
        let mut batch = Self::default();
        std::future::poll_fn(|context| batch.poll(context, true)).await;
    }
}
