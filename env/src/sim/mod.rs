//! The simulated environment, for tests.
//!
//! A test builds a current-thread Tokio runtime with a paused clock, and enters a [`Simulation`] on its thread. One seed
//! then decides every random number, time passes only while all tasks wait, and no socket is opened.

mod disk;
mod net;
#[cfg(test)]
mod tests;

use std::io;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use tokio::task::JoinHandle;

use crate::environment::{BlockingPool, Environment, Random, SIMULATED, SystemClock};
use crate::socket::{Listener, Network, Stream};
use crate::time::Instant;
pub use disk::SimDisk;
use net::SimNetwork;

/// The simulated wall clock starts at 2030-01-01T00:00:00Z.
const START_MS: u64 = 1_893_456_000_000;

/// The seed for a random test: `TERRACE_SEED` if it is set, or else a fresh one. It is printed either way.
pub fn test_seed() -> u64 {
    let given = std::env::var("TERRACE_SEED").ok().map(|seed| seed.parse().expect("TERRACE_SEED is a number"));
    let seed = given.unwrap_or_else(|| crate::random::random_id() >> 16);
    println!("TERRACE_SEED={seed}");
    seed
}

/// Simulated clocks, randomness, network and blocking pool.
pub struct Simulation {
    started: Instant,
    /// The wall clock minus the uptime.
    wall_offset_ms: AtomicU64,
    random: Mutex<SmallRng>,
    network: SimNetwork,
}

/// Restores the thread's previous environment when it is dropped.
pub struct Entered {
    previous: Option<Arc<dyn Environment>>,
    _not_send: PhantomData<*const ()>,
}

impl Simulation {
    /// Must be called within the runtime whose clock the simulation is to follow.
    pub fn new(seed: u64) -> Arc<Self> {
        Arc::new(Self {
            started: Instant::now(),
            wall_offset_ms: START_MS.into(),
            random: SmallRng::seed_from_u64(seed).into(),
            network: SimNetwork::default(),
        })
    }

    /// Makes this the environment of the calling thread.
    #[must_use]
    pub fn enter(self: &Arc<Self>) -> Entered {
        Entered { previous: SIMULATED.replace(Some(self.clone())), _not_send: PhantomData }
    }

    /// Makes later lookups of `host` take `delay`, and then give `addresses`, or fail if there are none.
    pub fn set_host(&self, host: &str, addresses: &[IpAddr], delay: Duration) {
        self.network.set_host(host, addresses, delay);
    }

    /// How many lookups have begun.
    pub fn lookups(&self) -> usize {
        self.network.lookups()
    }

    /// Makes the wall clock jump, and leaves the monotonic clocks alone.
    pub fn step_wall_clock(&self, by_ms: i64) {
        self.wall_offset_ms.fetch_add(by_ms as u64, Relaxed);
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        SIMULATED.set(self.previous.take());
    }
}

impl SystemClock for Simulation {
    fn wall_clock_ms(&self) -> u64 {
        self.wall_offset_ms.load(Relaxed).wrapping_add(self.uptime_ms())
    }

    fn uptime_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }
}

impl Random for Simulation {
    fn next_u64(&self) -> u64 {
        self.random.lock().next_u64()
    }
}

impl BlockingPool for Simulation {
    fn spawn(&self, work: Box<dyn FnOnce() + Send>) -> JoinHandle<()> {
        tokio::spawn(async move { work() })
    }

    /// A constant, so that a seed behaves alike on every machine.
    fn parallelism(&self) -> usize {
        4
    }
}

impl Network for Simulation {
    fn resolve(&self, address: String) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>> {
        self.network.resolve(&address)
    }

    fn listen(&self, addresses: Vec<SocketAddr>) -> BoxFuture<'static, io::Result<Listener>> {
        Box::pin(std::future::ready(self.network.listen(&addresses)))
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<'static, io::Result<Stream>> {
        Box::pin(std::future::ready(self.network.connect(address)))
    }
}
