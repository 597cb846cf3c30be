//! Runs clients in a closed loop: each begins an operation as soon as its last one ends.

use std::time::Duration;

use hdrhistogram::Histogram;
use terrace_client::{Error, Result};
use terrace_env::task::blocking;
use terrace_env::time::Instant;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use crate::report::{Figures, Metric};
use crate::workload::{Store, Worker};

/// When a run ends.
#[derive(Debug, Clone, Copy)]
pub enum Until {
    Elapsed(Duration),
    /// A total that is divided evenly among the clients. Variants then do the same work, so their caches can be
    /// compared.
    Operations(u64),
}

pub struct Timing {
    pub operations: u64,
    pub ops_per_second: f64,
    pub p50_us: f64,
    pub p99_us: f64,
}

impl Timing {
    pub(crate) fn figures(&self) -> Figures {
        vec![
            (Metric::OpsPerSecond, self.ops_per_second),
            (Metric::P50Micros, self.p50_us),
            (Metric::P99Micros, self.p99_us),
        ]
    }
}

/// One client of a benchmark.
pub trait ClosedLoop: Send + 'static {
    /// Whether its operations block, so that it needs a thread.
    const BLOCKS: bool = false;

    /// Carries out one operation.
    fn step(&mut self) -> impl Future<Output = Result<()>> + Send;
}

impl<S: Store> ClosedLoop for Worker<S> {
    const BLOCKS: bool = S::BLOCKS;

    fn step(&mut self) -> impl Future<Output = Result<()>> + Send {
        Worker::step(self)
    }
}

/// Stops at the first error. Hands the clients back, so that a measured run can go on where a warm-up ended.
pub async fn run<C: ClosedLoop>(clients: Vec<C>, until: Until) -> Result<(Vec<C>, Timing)> {
    let (start, count) = (Instant::now(), clients.len() as u64);
    let mut tasks = JoinSet::new();
    for mut client in clients {
        let work = async move {
            let (mut latencies_ns, mut began) = (histogram(), Instant::now());
            loop {
                client.step().await?;
                let ended = Instant::now();
                latencies_ns.saturating_record((ended - began).as_nanos() as u64);
                let done = match until {
                    Until::Elapsed(time) => ended - start >= time,
                    Until::Operations(operations) => latencies_ns.len() * count >= operations,
                };
                if done {
                    return Ok::<_, Error>((client, latencies_ns));
                }
                began = ended;
                // A client that is served from memory never waits, so it yields to let the other clients run.
                if !C::BLOCKS && latencies_ns.len().is_multiple_of(64) {
                    tokio::task::yield_now().await;
                    began = Instant::now();
                }
            }
        };
        if C::BLOCKS {
            let runtime = Handle::current();
            tasks.spawn(blocking(move || runtime.block_on(work)));
        } else {
            tasks.spawn(work);
        }
    }
    let (mut clients, mut latencies_ns) = (Vec::new(), histogram());
    while let Some(finished) = tasks.join_next().await {
        let (client, own) = finished.expect("a client neither panics nor is aborted")?;
        clients.push(client);
        latencies_ns.add(own).expect("the histograms have the same bounds");
    }
    let [p50_us, p99_us] = [0.5, 0.99].map(|quantile| latencies_ns.value_at_quantile(quantile) as f64 / 1000.0);
    let operations = latencies_ns.len();
    let ops_per_second = operations as f64 / start.elapsed().as_secs_f64();
    Ok((clients, Timing { operations, ops_per_second, p50_us, p99_us }))
}

/// Nanoseconds up to 1,000 s, to within 1%.
fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(1_000_000_000_000, 2).expect("the bounds are valid")
}
