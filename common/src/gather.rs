use std::pin::pin;
use std::task::{Context, Poll};

/// Makes batches larger without a timer.
///
/// A runtime runs a freshly woken task next, so a sender that is woken by the first item would send it alone,
/// just ahead of the tasks that were about to add theirs. This puts the sender behind those tasks once, and behind
/// those that the network has just woken. With none ready, it goes on at once.
#[derive(Debug, Default)]
pub struct Gather {
    waited: bool,
}

impl Gather {
    /// Call before taking from the queue.
    pub fn poll(&mut self, context: &Context<'_>, has_items: bool) -> Poll<()> {
        self.waited = has_items && !self.waited;
        if self.waited {
            // Unlike waking itself, this rouses no idle thread, which would only take the task and run it at once.
            let _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(context.waker()));
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// The same, for a task that knows that it has items.
    pub async fn wait() {
        let mut gather = Self::default();
        std::future::poll_fn(|context| gather.poll(context, true)).await;
    }
}
