//! A bounded queue with one receiver. It behaves as Tokio's `mpsc` does, except that senders which wait for room get it
//! in any order.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::mem::take;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use openraft_rt::{MpscReceiver, MpscSender, MpscWeakSender, SendError, TryRecvError};
use parking_lot::Mutex;
use tokio::task::coop;

/// An empty queue keeps room for this many items, so that a usual turn allocates nothing and a burst holds no memory.
const KEPT_CAPACITY: usize = 8;

pub struct Mpsc;

impl openraft_rt::Mpsc for Mpsc {
    type Sender<T: Send> = Sender<T>;
    type Receiver<T: Send> = Receiver<T>;
    type WeakSender<T: Send> = WeakSender<T>;

    fn channel<T: Send>(limit: usize) -> (Sender<T>, Receiver<T>) {
        let state =
            State { items: VecDeque::new(), limit, senders: 1, is_closed: false, receiver: None, blocked: Vec::new() };
        let shared = Arc::new(Mutex::new(state));
        (Sender(shared.clone()), Receiver(shared))
    }
}

struct State<T> {
    items: VecDeque<T>,
    limit: usize,
    senders: u32,
    /// Whether the receiver is gone.
    is_closed: bool,
    receiver: Option<Waker>,
    /// The senders that wait for room. All are woken when there is some, since any of them may have given up.
    blocked: Vec<Waker>,
}

pub struct Sender<T>(Arc<Mutex<State<T>>>);
pub struct WeakSender<T>(Arc<Mutex<State<T>>>);
pub struct Receiver<T>(Arc<Mutex<State<T>>>);

impl<T> Sender<T> {
    fn poll_send(&self, context: &Context, item: &mut Option<T>) -> Poll<Result<(), SendError<T>>> {
        let mut state = self.0.lock();
        if state.is_closed {
            return Poll::Ready(item.take().map_or(Ok(()), |item| Err(SendError(item))));
        }
        if state.items.len() >= state.limit {
            if !state.blocked.iter().any(|waker| waker.will_wake(context.waker())) {
                state.blocked.push(context.waker().clone());
            }
            return Poll::Pending;
        }
        state.items.extend(item.take());
        let receiver = state.receiver.take();
        drop(state);
        receiver.into_iter().for_each(Waker::wake);
        Poll::Ready(Ok(()))
    }
}

impl<T: Send> MpscSender<Mpsc, T> for Sender<T> {
    fn send(&self, item: T) -> impl Future<Output = Result<(), SendError<T>>> + Send {
        let mut item = Some(item);
        poll_fn(move |context| self.poll_send(context, &mut item))
    }

    fn downgrade(&self) -> WeakSender<T> {
        WeakSender(self.0.clone())
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        self.0.lock().senders += 1;
        Self(self.0.clone())
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.senders -= 1;
        let receiver = if state.senders == 0 { state.receiver.take() } else { None };
        drop(state);
        receiver.into_iter().for_each(Waker::wake);
    }
}

impl<T: Send> MpscWeakSender<Mpsc, T> for WeakSender<T> {
    fn upgrade(&self) -> Option<Sender<T>> {
        let mut state = self.0.lock();
        (state.senders > 0).then(|| {
            state.senders += 1;
            Sender(self.0.clone())
        })
    }
}

impl<T> Clone for WeakSender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Receiver<T> {
    /// If the queue is empty, the next item or the end of the senders wakes `waker`.
    fn pop(&self, waker: Option<&Waker>) -> Result<T, TryRecvError> {
        let mut state = self.0.lock();
        let Some(item) = state.items.pop_front() else {
            if let Some(waker) = waker
                && !state.receiver.as_ref().is_some_and(|registered| registered.will_wake(waker))
            {
                state.receiver = Some(waker.clone());
            }
            return Err(if state.senders == 0 { TryRecvError::Disconnected } else { TryRecvError::Empty });
        };
        if state.items.is_empty() {
            // This moves the head back to the first slot, which is the likeliest to be in the CPU's cache.
            state.items.clear();
            state.items.shrink_to(KEPT_CAPACITY);
        }
        let blocked = take(&mut state.blocked);
        drop(state);
        blocked.into_iter().for_each(Waker::wake);
        Ok(item)
    }
}

impl<T: Send> MpscReceiver<T> for Receiver<T> {
    fn recv(&mut self) -> impl Future<Output = Option<T>> + Send {
        poll_fn(|context| {
            // A task whose queue is never empty must still let others run.
            let budget = ready!(coop::poll_proceed(context));
            match self.pop(Some(context.waker())) {
                Err(TryRecvError::Empty) => Poll::Pending,
                outcome => {
                    budget.made_progress();
                    Poll::Ready(outcome.ok())
                }
            }
        })
    }

    fn try_recv(&mut self) -> Result<T, TryRecvError> {
        self.pop(None)
    }
}

/// Drops the queued items, whose senders may be waiting for replies through them.
impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.is_closed = true;
        let (items, blocked, receiver) = (take(&mut state.items), take(&mut state.blocked), state.receiver.take());
        drop(state);
        drop((items, receiver));
        blocked.into_iter().for_each(Waker::wake);
    }
}
