//! A channel that holds only its latest value, and behaves as Tokio's `watch` does.

use std::future::poll_fn;
use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::{Context, Poll, ready};

use openraft_rt::watch::{RecvError, SendError, WatchReceiver, WatchSender};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use tokio::task::coop;

use super::waiters::Waiters;

pub struct Watch;

impl openraft_rt::Watch for Watch {
    type Sender<T: Send + Sync> = Sender<T>;
    type Receiver<T: Send + Sync> = Receiver<T>;
    type Ref<'a, T: Send + 'a> = RwLockReadGuard<'a, T>;

    fn channel<T: Send + Sync>(value: T) -> (Sender<T>, Receiver<T>) {
        let sender = Sender::new(value);
        let receiver = sender.subscribe();
        (sender, receiver)
    }
}

/// The fields keep this order, so that a small value shares a cache line with the waiters.
#[repr(C)]
struct Shared<T> {
    state: Mutex<State>,
    /// Raised under the write lock of `value`, and before the waiters are taken.
    version: AtomicU64,
    value: RwLock<T>,
}

#[derive(Default)]
struct State {
    /// By the receivers' keys. A receiver that has stopped waiting may be woken once more.
    waiters: Waiters,
    last_key: u64,
    senders: u32,
    receivers: u32,
}

pub struct Sender<T>(Arc<Shared<T>>);

pub struct Receiver<T> {
    shared: Arc<Shared<T>>,
    key: u64,
    seen: u64,
}

impl<T> Sender<T> {
    pub fn new(value: T) -> Self {
        let state = Mutex::new(State { senders: 1, ..State::default() });
        Self(Arc::new(Shared { state, version: AtomicU64::new(0), value: RwLock::new(value) }))
    }
}

impl<T: Default> Default for Sender<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: Send + Sync> WatchSender<Watch, T> for Sender<T> {
    fn send(&self, mut value: T) -> Result<(), SendError<T>> {
        if self.0.state.lock().receivers == 0 {
            return Err(SendError(value));
        }
        self.send_if_modified(|current| {
            std::mem::swap(current, &mut value);
            true
        });
        Ok(())
    }

    fn send_if_modified<F: FnOnce(&mut T) -> bool>(&self, modify: F) -> bool {
        let mut value = self.0.value.write();
        if !modify(&mut value) {
            return false;
        }
        self.0.version.fetch_add(1, SeqCst);
        drop(value);
        let waiters = take(&mut self.0.state.lock().waiters);
        waiters.wake_all();
        true
    }

    fn borrow_watched(&self) -> RwLockReadGuard<'_, T> {
        self.0.value.read()
    }

    fn subscribe(&self) -> Receiver<T> {
        Receiver::new(self.0.clone(), self.0.version.load(SeqCst))
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        self.0.state.lock().senders += 1;
        Self(self.0.clone())
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.senders -= 1;
        if state.senders == 0 {
            let waiters = take(&mut state.waiters);
            drop(state);
            waiters.wake_all();
        }
    }
}

impl<T> Receiver<T> {
    fn new(shared: Arc<Shared<T>>, seen: u64) -> Self {
        let mut state = shared.state.lock();
        state.receivers += 1;
        state.last_key += 1;
        let key = state.last_key;
        drop(state);
        Self { shared, key, seen }
    }

    /// Ready once there is a value that this receiver has not seen, or else once all senders are gone.
    pub fn poll_changed(&mut self, context: &Context) -> Poll<Result<(), RecvError>> {
        let mut state = self.shared.state.lock();
        let version = self.shared.version.load(SeqCst);
        if std::mem::replace(&mut self.seen, version) != version {
            return Poll::Ready(Ok(()));
        }
        if state.senders == 0 {
            return Poll::Ready(Err(RecvError(())));
        }
        state.waiters.register(self.key, context.waker());
        Poll::Pending
    }
}

impl<T: Send + Sync> WatchReceiver<Watch, T> for Receiver<T> {
    fn changed(&mut self) -> impl Future<Output = Result<(), RecvError>> + Send {
        poll_fn(|context| {
            // A task whose value changes all the time must still let others run.
            let budget = ready!(coop::poll_proceed(context));
            let outcome = ready!(self.poll_changed(context));
            budget.made_progress();
            Poll::Ready(outcome)
        })
    }

    fn borrow_watched(&self) -> RwLockReadGuard<'_, T> {
        self.shared.value.read()
    }

    fn borrow_and_update(&mut self) -> RwLockReadGuard<'_, T> {
        let value = self.shared.value.read();
        self.seen = self.shared.version.load(SeqCst);
        value
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        Self::new(self.shared.clone(), self.seen)
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        let mut state = self.shared.state.lock();
        state.receivers -= 1;
        state.waiters.remove(self.key);
    }
}
