//! Keeps a task's wake-ups of itself from the scheduler.
//!
//! A connection's task wakes itself whenever a call hands a reply to the writer. Tokio takes such a task for one that
//! yields, and rouses an idle thread to take it over. That costs two system calls and a move to another core, for each
//! batch of calls.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::AcqRel;
use std::task::{Context, Poll, Wake, Waker};

use futures::task::AtomicWaker;

/// Enough to run the calls that have arrived and then write their replies, a few times over. After that, other tasks get
/// their turn. Tokio's cooperative budget still holds too, since it wakes a task only after the poll.
const MAX_POLLS: usize = 4;
const POLLING: u8 = 1;
const WOKEN: u8 = 2;

#[derive(Default)]
struct Relay {
    flags: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.flags.fetch_or(WOKEN, AcqRel) & POLLING == 0 {
            self.task.wake();
        }
    }
}

/// Runs `future`, and polls it again at once if it is woken while it is being polled.
pub async fn absorb_self_wakes<F: Future>(future: F) -> F::Output {
    let (mut future, relay) = (pin!(future), Arc::new(Relay::default()));
    let waker = Waker::from(relay.clone());
    poll_fn(|context| {
        relay.task.register(context.waker());
        for _ in 0..MAX_POLLS {
            relay.flags.swap(POLLING, AcqRel);
            let polled = future.as_mut().poll(&mut Context::from_waker(&waker));
            let was_woken = relay.flags.swap(0, AcqRel) & WOKEN != 0;
            if polled.is_ready() || !was_woken {
                return polled;
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[derive(Default)]
    struct Task(AtomicUsize);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    #[test]
    fn the_task_is_woken_from_outside_and_after_too_many_polls_but_not_by_itself() {
        let (self_wakes, kept_waker, task) = (Cell::new(0), RefCell::new(None), Arc::new(Task::default()));
        let mut future = pin!(absorb_self_wakes(poll_fn(|context| {
            kept_waker.replace(Some(context.waker().clone()));
            if self_wakes.get() > 0 {
                self_wakes.set(self_wakes.get() - 1);
                context.waker().wake_by_ref();
            }
            Poll::<()>::Pending
        })));
        let mut poll_with = |count: usize| {
            self_wakes.set(count);
            assert!(future.as_mut().poll(&mut Context::from_waker(&task.clone().into())).is_pending());
            (self_wakes.get(), task.0.swap(0, Relaxed))
        };
        assert_eq!(poll_with(MAX_POLLS - 1), (0, 0));
        kept_waker.take().unwrap().wake();
        assert_eq!(poll_with(0), (0, 1));
        assert_eq!(poll_with(MAX_POLLS + 5), (5, 1));
    }
}
