//! Coroutines that stand for the threads of a simulated process.
//!
//! A *fiber* has a stack of its own, so blocking code runs on it unchanged. Where a thread would block, the fiber is
//! suspended, and the scheduler resumes it once it has been woken.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, Yielder};

/// As much as `std` gives a thread. Only the pages that are touched take memory.
const STACK_BYTES: usize = 2 << 20;
/// A test's future holds whole scenarios, and is moved about on the stack in a debug build.
const MAIN_STACK_BYTES: usize = 64 << 20;

thread_local! {
    /// Wakes the fiber that is running.
    static RUNNING: RefCell<Option<Waker>> = const { RefCell::new(None) };
    static YIELDER: Cell<Option<NonNull<Yielder<(), ()>>>> = const { Cell::new(None) };
    /// Mapping a stack takes system calls, and most fibers make only one call to a disk.
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct Fiber {
    coroutine: Coroutine<(), (), ()>,
    waker: Waker,
}

impl Fiber {
    /// `waker` must make the scheduler resume this fiber.
    pub fn new(work: Box<dyn FnOnce()>, waker: Waker) -> Self {
        Self::with_stack(SPARE_STACKS.with_borrow_mut(Vec::pop).unwrap_or_else(|| new_stack(STACK_BYTES)), work, waker)
    }

    pub fn for_main(work: Box<dyn FnOnce()>, waker: Waker) -> Self {
        Self::with_stack(new_stack(MAIN_STACK_BYTES), work, waker)
    }

    fn with_stack(stack: DefaultStack, work: Box<dyn FnOnce()>, waker: Waker) -> Self {
        let coroutine = Coroutine::with_stack(stack, move |yielder, ()| {
            YIELDER.set(Some(yielder.into()));
            work();
        });
        Self { coroutine, waker }
    }

    /// Runs the fiber until it blocks, and returns it unless it has finished.
    pub fn resume(mut self) -> Option<Self> {
        RUNNING.set(Some(self.waker.clone()));
        let _outside = LeaveOnDrop;
        self.coroutine.resume(());
        if !self.coroutine.done() {
            return Some(self);
        }
        SPARE_STACKS.with_borrow_mut(|stacks| stacks.push(self.coroutine.into_stack()));
        None
    }
}

fn new_stack(bytes: usize) -> DefaultStack {
    DefaultStack::new(bytes).expect("cannot map the stack of a simulated thread")
}

/// Records that no fiber runs any more, also if the fiber has panicked.
struct LeaveOnDrop;

impl Drop for LeaveOnDrop {
    fn drop(&mut self) {
        RUNNING.set(None);
        YIELDER.set(None);
    }
}

/// Whether the caller runs on a simulated thread, and so may block. An async task may not.
pub(crate) fn may_block() -> bool {
    YIELDER.get().is_some()
}

fn suspend() {
    let yielder = YIELDER.take().expect("only a fiber is suspended");
    // SAFETY: `YIELDER` is set only while a fiber runs, to that fiber's own yielder, which lives as long as its stack.
    #[expect(unsafe_code)]
    let yielder = unsafe { yielder.as_ref() };
    yielder.suspend(());
    YIELDER.set(Some(yielder.into()));
}

/// Calls nest when a future's poll blocks on a disk. So each has a flag of its own, or the inner would use up the
/// outer's wake-up.
struct Signal {
    is_woken: AtomicBool,
    fiber: Option<Waker>,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, Relaxed);
        self.fiber.iter().for_each(Waker::wake_by_ref);
    }
}

pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    let signal = Arc::new(Signal { is_woken: false.into(), fiber: RUNNING.with_borrow(Clone::clone) });
    let waker = Waker::from(signal.clone());
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        assert!(may_block(), "an async task blocks its thread");
        suspend();
        while !signal.is_woken.swap(false, Relaxed) {
            suspend();
        }
    }
}
