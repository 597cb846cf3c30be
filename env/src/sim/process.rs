//! A simulated process: a Tokio runtime and the fibers of its threads.
//!
//! Each process has a runtime of its own, so that killing or pausing it reaches every task, also those that libraries
//! spawn. Tokio does not tell when its next timer is due, so [`crate::time`] reports each deadline here.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Wake, Waker};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, RngCore};
use terrace_common::Result;
use tokio::runtime::{Handle, Runtime, RuntimeMetrics};
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::disk::Mount;
use super::fiber::Fiber;
use super::world::{self, after, now, random_source, shared};
use super::{Host, Names, net};
use crate::disk::Disk;
use crate::environment::{BlockingPool, Random, SystemClock};
use crate::socket::{Listener, Network, Stream};

/// The most by which a timer that a library has set, such as hyper's keepalive, fires late.
const MAX_IDLE: Duration = Duration::from_millis(200);
/// A constant, so that a seed behaves alike on every machine.
const CORES: usize = 4;
/// Blocking work starts within this time, as it would on a pool whose threads must be woken.
const START_DELAY: Duration = Duration::from_micros(100);
/// Once in this many times, the operating system does not run the thread for up to [`LONG_START_DELAY`].
const LONG_START_ODDS: u32 = 50;
const LONG_START_DELAY: Duration = Duration::from_millis(20);

type Work = Box<dyn FnOnce() + Send>;

thread_local! {
    static CURRENT: RefCell<Option<Process>> = const { RefCell::new(None) };
}

/// A handle of a process, which may have ended.
#[derive(Clone)]
pub struct Process(Arc<State>);

struct State {
    host: Host,
    runtime: Handle,
    /// When it started, by the world's clock and by its runtime's.
    started: (Duration, Instant),
    is_alive: AtomicBool,
    is_paused: AtomicBool,
    random: Mutex<SmallRng>,
    /// When its timers are due, in milliseconds after its start. Some have been cancelled.
    timers: Mutex<BTreeSet<u64>>,
    runnable: Mutex<VecDeque<Runnable>>,
    /// The length of `runnable`, which the scheduler reads very often.
    runnable_count: AtomicUsize,
}

enum Runnable {
    New(Work),
    Woken(u64),
}

impl Process {
    pub(super) fn start(host: Host, number: u32) -> Self {
        let idle = Arc::new(Notify::new());
        let on_idle = idle.clone();
        let mut random = random_source(&format!("process {number} of {}", host.name()));
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .on_thread_park(move || on_idle.notify_one())
            // These two change the order in which ready tasks run.
            .event_interval(random.random_range(1..=61))
            .global_queue_interval(random.random_range(1..=31))
            .build()
            .expect("a runtime without I/O needs nothing from the system");
        let started = {
            let _entered = runtime.enter();
            (now(), Instant::now())
        };
        let process = Self(Arc::new(State {
            host,
            runtime: runtime.handle().clone(),
            started,
            is_alive: true.into(),
            is_paused: false.into(),
            random: random.into(),
            timers: Mutex::default(),
            runnable: Mutex::default(),
            runnable_count: 0.into(),
        }));
        world::schedule(Executor {
            process: process.clone(),
            metrics: runtime.metrics(),
            runtime,
            idle,
            clock: now(),
            next_timer: now(),
            fibers: BTreeMap::new(),
            fibers_started: 0,
        });
        process
    }

    /// The process whose code is running, if this thread runs a simulation.
    #[inline]
    pub fn current() -> Option<Self> {
        CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
    }

    pub(super) fn leave() {
        CURRENT.set(None);
    }

    pub fn host(&self) -> &Host {
        &self.0.host
    }

    pub(crate) fn disk(&self) -> Arc<dyn Disk> {
        Arc::new(Mount(self.clone()))
    }

    /// Runs a task in this process. If the process is killed, the task neither ends nor is dropped.
    pub fn spawn<T: Send + 'static>(&self, task: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        self.0.runtime.spawn(task)
    }

    pub fn is_alive(&self) -> bool {
        self.0.is_alive.load(Relaxed)
    }

    /// Ends the process as SIGKILL does: no destructor runs, and its sockets are closed.
    ///
    /// A process that kills itself runs on until its tasks wait. The network ignores it meanwhile, and so must anything
    /// else that outlives it.
    pub fn kill(&self) {
        if self.0.is_alive.swap(false, Relaxed) {
            net::close_all(self.host());
        }
    }

    /// Stops or continues the process, as SIGSTOP and SIGCONT do. Its sockets go on receiving.
    pub fn set_paused(&self, is_paused: bool) {
        self.0.is_paused.store(is_paused, Relaxed);
    }

    pub(crate) fn start_thread(&self, work: Work) {
        let delay = {
            let mut random = self.0.random.lock();
            let longest = if random.random_ratio(1, LONG_START_ODDS) { LONG_START_DELAY } else { START_DELAY };
            random.random_range(Duration::ZERO..longest)
        };
        let process = self.clone();
        after(delay, move || process.make_runnable(Runnable::New(work)));
    }

    fn make_runnable(&self, runnable: Runnable) {
        self.0.runnable.lock().push_back(runnable);
        self.0.runnable_count.fetch_add(1, Relaxed);
    }

    /// Has the scheduler run this process when a Tokio timer with this deadline fires.
    pub(crate) fn wake_at(&self, deadline: Instant) {
        let since_start = deadline.saturating_duration_since(self.0.started.1);
        self.0.timers.lock().insert(since_start.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX));
    }
}

/// The scheduler's side of a process.
pub(super) struct Executor {
    process: Process,
    runtime: Runtime,
    metrics: RuntimeMetrics,
    /// Notified when the runtime has no task to run.
    idle: Arc<Notify>,
    /// The world's time to which the runtime's clock has been advanced.
    clock: Duration,
    next_timer: Duration,
    /// The suspended fibers.
    fibers: BTreeMap<u64, Fiber>,
    fibers_started: u64,
}

struct FiberWaker {
    process: Process,
    id: u64,
}

impl Wake for FiberWaker {
    fn wake(self: Arc<Self>) {
        self.process.make_runnable(Runnable::Woken(self.id));
    }
}

impl Executor {
    pub fn process(&self) -> &Process {
        &self.process
    }

    pub fn start_main(&mut self, main: Box<dyn FnOnce()>) {
        let (id, waker) = self.next_fiber();
        waker.wake_by_ref();
        self.fibers.insert(id, Fiber::for_main(main, waker));
    }

    fn next_fiber(&mut self) -> (u64, Waker) {
        self.fibers_started += 1;
        let id = self.fibers_started;
        (id, Arc::new(FiberWaker { process: self.process.clone(), id }).into())
    }

    /// When the process next has work.
    pub fn due(&self) -> Duration {
        let state = &self.process.0;
        if state.is_paused.load(Relaxed) || !self.process.is_alive() {
            Duration::MAX
        } else if state.runnable_count.load(Relaxed) > 0 || self.has_woken_tasks() {
            Duration::ZERO
        } else {
            self.next_timer
        }
    }

    /// A task that is woken from outside its runtime goes to the global queue.
    fn has_woken_tasks(&self) -> bool {
        self.metrics.global_queue_depth() > 0
    }

    /// Runs the tasks until all of them wait, and then each runnable fiber once.
    pub fn step(&mut self) {
        CURRENT.set(Some(self.process.clone()));
        let state = self.process.0.clone();
        let elapsed_ms = (now() - state.started.0).as_millis() as u64;
        let mut timers = state.timers.lock();
        while timers.first().is_some_and(|first| *first <= elapsed_ms) {
            timers.pop_first();
        }
        drop(timers);

        let behind = now() - std::mem::replace(&mut self.clock, now());
        self.runtime.block_on(async {
            if !behind.is_zero() {
                tokio::time::advance(behind).await;
            }
            self.idle.notified().await;
        });
        self.run_fibers();

        let first = state.timers.lock().first().map(|ms| state.started.0.saturating_add(Duration::from_millis(*ms)));
        self.next_timer = first.unwrap_or(Duration::MAX).min(now() + MAX_IDLE);
        Process::leave();
    }

    fn run_fibers(&mut self) {
        let state = self.process.0.clone();
        let _entered = state.runtime.enter();
        for _ in 0..state.runnable_count.swap(0, Relaxed) {
            let runnable = state.runnable.lock().pop_front().expect("it has been counted");
            let (id, fiber) = match runnable {
                _ if !self.process.is_alive() => return std::mem::forget(runnable),
                Runnable::Woken(id) => (id, self.fibers.remove(&id)),
                Runnable::New(work) => {
                    let (id, waker) = self.next_fiber();
                    (id, Some(Fiber::new(work, waker)))
                }
            };
            self.fibers.extend(fiber.and_then(Fiber::resume).map(|fiber| (id, fiber)));
        }
    }
}

impl SystemClock for Process {
    fn wall_clock_ms(&self) -> u64 {
        self.host().wall_clock_ms()
    }

    fn uptime_ms(&self) -> u64 {
        now().as_millis() as u64
    }
}

impl Random for Process {
    fn next_u64(&self) -> u64 {
        self.0.random.lock().next_u64()
    }
}

impl BlockingPool for Process {
    fn spawn(&self, work: Work) -> BoxFuture<'static, Result<()>> {
        let (finish, finished) = oneshot::channel::<()>();
        self.start_thread(Box::new(move || {
            work();
            drop(finish);
        }));
        Box::pin(async {
            finished.await.ok();
            Ok(())
        })
    }

    fn parallelism(&self) -> usize {
        CORES
    }
}

impl Network for Process {
    fn resolve(&self, address: String) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>> {
        shared::<Names>().resolve(&address)
    }

    fn listen(&self, addresses: Vec<SocketAddr>) -> BoxFuture<'static, io::Result<Listener>> {
        Box::pin(std::future::ready(net::listen(self, &addresses)))
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<'static, io::Result<Stream>> {
        Box::pin(net::connect(self.clone(), address))
    }
}
