//! Dedicated threads, for work that blocks for too long to borrow a thread through [`crate::task::blocking`].
//!
//! In a simulation each of these threads is a coroutine, and every function here that blocks lets the others run. Code
//! on such a thread must therefore block only through this module or on a disk. A `std::sync::mpsc` channel, or a
//! contended mutex that was not taken with [`lock`], would stop the whole simulation.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use terrace_common::{Error, Result};

#[cfg(feature = "sim")]
use crate::sim::{self, Process, fiber};

/// A thread that runs or has finished. Dropping this detaches it.
#[derive(Debug)]
pub struct JoinHandle<T>(Thread<T>);

#[derive(Debug)]
enum Thread<T> {
    Real(std::thread::JoinHandle<T>),
    #[cfg(feature = "sim")]
    Simulated(tokio::sync::oneshot::Receiver<T>),
}

/// Starts a named thread.
pub fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> Result<JoinHandle<T>> {
    #[cfg(feature = "sim")]
    if let Some(process) = Process::current() {
        let (sender, result) = tokio::sync::oneshot::channel();
        process.start_thread(Box::new(move || drop(sender.send(work()))));
        return Ok(JoinHandle(Thread::Simulated(result)));
    }
    let thread = std::thread::Builder::new().name(name.into()).spawn(work);
    let thread = thread.map_err(|cause| Error::unavailable(format!("cannot start a thread: {cause}")))?;
    Ok(JoinHandle(Thread::Real(thread)))
}

/// Like [`spawn`], for a thread that uses the timers and tasks of the caller's runtime.
pub fn spawn_in_runtime<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    // Simulated threads always run in their process's runtime. They share one real thread, so their guards would not nest.
    #[cfg(feature = "sim")]
    if Process::current().is_some() {
        return spawn(name, work);
    }
    let runtime = tokio::runtime::Handle::current();
    spawn(name, move || {
        let _entered = runtime.enter();
        work()
    })
}

/// Waits for a thread to finish. If the thread panicked, the panic resumes in the caller.
pub fn join<T>(thread: JoinHandle<T>) -> T {
    match thread.0 {
        Thread::Real(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        #[cfg(feature = "sim")]
        Thread::Simulated(result) => block_on(result).expect("a thread's panic ends the simulation"),
    }
}

/// Blocks the calling thread. Async code uses [`crate::time::sleep`].
pub fn sleep(duration: Duration) {
    #[cfg(feature = "sim")]
    if Process::current().is_some() {
        return block_on(sim::sleep(duration));
    }
    std::thread::sleep(duration);
}

/// Runs a future on the calling thread, which must not be running async tasks. If the future uses timers or spawns
/// tasks, the thread must have entered a runtime.
pub fn block_on<F: Future>(future: F) -> F::Output {
    #[cfg(feature = "sim")]
    if Process::current().is_some() {
        return fiber::block_on(future);
    }
    let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
    let mut future = pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => std::thread::park(),
        }
    }
}

struct Unpark(std::thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Locks a mutex whose holder may be waiting for a disk. Async tasks must not take such a mutex.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    #[cfg(feature = "sim")]
    while Process::current().is_some() && mutex.is_locked() {
        sleep(Duration::from_millis(1));
    }
    mutex.lock()
}

/// A condition variable. A wait may end although nobody has notified it.
#[derive(Debug, Default)]
pub struct Condvar {
    real: parking_lot::Condvar,
    #[cfg(feature = "sim")]
    simulated: tokio::sync::Notify,
}

impl Condvar {
    #[inline]
    pub fn notify_one(&self) {
        #[cfg(feature = "sim")]
        self.simulated.notify_waiters();
        self.real.notify_one();
    }

    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        #[cfg(feature = "sim")]
        if Process::current().is_some() {
            return MutexGuard::unlocked(guard, || block_on(self.simulated.notified()));
        }
        self.real.wait(guard);
    }

    /// Returns false if the wait has timed out.
    pub fn wait_for<T>(&self, guard: &mut MutexGuard<'_, T>, timeout: Duration) -> bool {
        #[cfg(feature = "sim")]
        if Process::current().is_some() {
            return MutexGuard::unlocked(guard, || block_on(crate::time::timeout(timeout, self.simulated.notified())))
                .is_ok();
        }
        !self.real.wait_for(guard, timeout).timed_out()
    }
}

/// Begins a Tokio runtime with worker threads, timers and sockets.
pub fn runtime_builder() -> tokio::runtime::Builder {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.enable_all();
    builder
}
