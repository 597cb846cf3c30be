//! The simulated time, the queue of events, and the scheduler.

use std::any::{Any, TypeId};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::sync::oneshot;

use super::process::{Executor, Process};
use super::{Host, fiber};

const FNV_PRIME: u64 = 0x100_0000_01b3;

type Event = Box<dyn FnOnce()>;

struct World {
    seed: u64,
    /// By time, and then in the order in which they were added.
    events: BTreeMap<(Duration, u64), Event>,
    events_added: u64,
    fingerprint: u64,
    /// Processes that the scheduler has not seen yet.
    started: Vec<Executor>,
    shared: BTreeMap<TypeId, Arc<dyn Any + Send + Sync>>,
}

impl World {
    fn mix(&mut self, value: u64) {
        self.fingerprint = (self.fingerprint.rotate_left(5) ^ value).wrapping_mul(FNV_PRIME);
    }
}

thread_local! {
    static WORLD: RefCell<Option<World>> = const { RefCell::new(None) };
    /// Kept apart from the world, so that it can be read at any moment.
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

fn with_world<T>(action: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with_borrow_mut(|world| action(world.as_mut().expect("this thread runs no simulation")))
}

/// Runs `main` in a new world, on a host named `test`, and returns its result.
///
/// The world is leaked afterwards, as is each process that is killed, because a crash runs no destructors. A caller that
/// runs many large worlds gives each an operating system process of its own.
pub fn run<T: 'static>(seed: u64, main: impl Future<Output = T> + 'static) -> T {
    let world = World {
        seed,
        events: BTreeMap::new(),
        events_added: 0,
        fingerprint: 0,
        started: Vec::new(),
        shared: BTreeMap::new(),
    };
    assert!(WORLD.replace(Some(world)).is_none(), "simulations do not nest");
    NOW.set(Duration::ZERO);
    let mut scheduler = Scheduler { executors: Vec::new() };

    Host::new("test").start();
    scheduler.update_processes();
    let result = Rc::new(Cell::new(None));
    let (output, main) = (result.clone(), Box::pin(main));
    scheduler.executors[0].start_main(Box::new(move || output.set(Some(fiber::block_on(main)))));
    loop {
        scheduler.step();
        if let Some(result) = result.take() {
            return result;
        }
    }
}

struct Scheduler {
    executors: Vec<Executor>,
}

impl Scheduler {
    /// Runs each process that has work. If none has, moves the clock to the next timer or event.
    fn step(&mut self) {
        self.update_processes();
        let mut next = Duration::MAX;
        let now = now();
        for executor in &mut self.executors {
            let due = executor.due();
            next = next.min(due);
            if due <= now {
                executor.step();
            }
        }
        if next > now {
            let next_event = with_world(|world| world.events.first_key_value().map(|((at, _), _)| *at));
            NOW.set(next.min(next_event.unwrap_or(Duration::MAX)));
        }
        while let Some(event) = take_due_event() {
            event();
        }
    }

    fn update_processes(&mut self) {
        with_world(|world| self.executors.append(&mut world.started));
        self.executors.extract_if(.., |executor| !executor.process().is_alive()).for_each(std::mem::forget);
    }
}

impl Drop for Scheduler {
    fn drop(&mut self) {
        Process::leave();
        std::mem::forget((std::mem::take(&mut self.executors), WORLD.take()));
    }
}

fn take_due_event() -> Option<Event> {
    with_world(|world| Some(world.events.first_entry().filter(|first| first.key().0 <= now())?.remove()))
}

pub(super) fn schedule(executor: Executor) {
    with_world(|world| world.started.push(executor));
}

/// The simulated time since the world began. No host's clock faults affect it.
pub fn now() -> Duration {
    NOW.get()
}

/// Runs `event` after `delay`, outside any process. It runs even if the caller has been killed by then.
pub fn after(delay: Duration, event: impl FnOnce() + 'static) {
    with_world(|world| {
        world.events_added += 1;
        world.mix((now() + delay).as_nanos() as u64);
        world.events.insert((now() + delay, world.events_added), Box::new(event));
    });
}

/// A hash of the course of the run so far: the time of every event, such as a delivery or the end of a disk operation, and
/// the length of every write to the network.
pub fn fingerprint() -> u64 {
    with_world(|world| world.fingerprint)
}

pub(super) fn add_to_fingerprint(value: u64) {
    with_world(|world| world.mix(value));
}

/// Like [`crate::time::sleep`], but not rounded up to a millisecond.
pub fn sleep(duration: Duration) -> impl Future<Output = ()> + Send {
    let (wake, woken) = oneshot::channel::<()>();
    after(duration, move || drop(wake));
    async { drop(woken.await) }
}

/// A generator that depends only on the seed and on `purpose`. Each part of a simulation has its own, so that leaving a
/// fault out does not change what the other parts draw.
pub fn random_source(purpose: &str) -> SmallRng {
    let seed = with_world(|world| world.seed).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    SmallRng::seed_from_u64(purpose.bytes().fold(seed, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(FNV_PRIME)))
}

/// The world's one value of this type, which is created on first use.
pub fn shared<T: Any + Default + Send + Sync>() -> Arc<T> {
    let value = with_world(|world| world.shared.get(&TypeId::of::<T>()).cloned()).unwrap_or_else(|| {
        let value: Arc<dyn Any + Send + Sync> = Arc::new(T::default());
        with_world(|world| world.shared.insert(TypeId::of::<T>(), value.clone()));
        value
    });
    value.downcast().expect("each value is stored under its own type")
}
