use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use terrace_bench::cluster::Result;
use terrace_client::Table;
use terrace_env::time::{Instant, sleep};
use tokio::task::JoinSet;

const WRITERS: u32 = 16;

pub fn key(place: u32) -> [u8; 4] {
    place.to_be_bytes()
}

/// Clients that each increment a counter of their own, as fast as they can, all over a table's keys.
pub struct Writers {
    shared: Arc<Shared>,
    tasks: JoinSet<std::result::Result<(), String>>,
}

struct Shared {
    longest_us: AtomicU64,
    counts: [AtomicU64; WRITERS as usize],
    stop: AtomicBool,
}

impl Writers {
    pub fn start(table: &Table) -> Self {
        let shared = Arc::new(Shared { longest_us: 0.into(), counts: Default::default(), stop: false.into() });
        let mut tasks = JoinSet::new();
        for writer in 0..WRITERS {
            let (table, shared) = (table.clone(), shared.clone());
            tasks.spawn(async move {
                let (row, count) = (key(u32::MAX / WRITERS * writer + 1), &shared.counts[writer as usize]);
                while !shared.stop.load(Relaxed) {
                    let started = Instant::now();
                    let total = table.increment(row, "f", "count", 1).await.map_err(|error| error.to_string())?;
                    shared.longest_us.fetch_max(started.elapsed().as_micros() as u64, Relaxed);
                    if total as u64 != count.fetch_add(1, Relaxed) + 1 {
                        return Err(format!("counter {writer} is at {total} after {count:?} increments"));
                    }
                }
                Ok(())
            });
        }
        Self { shared, tasks }
    }

    /// Returns how long `event` took, and the longest write that overlapped it or came soon after.
    pub async fn longest_during(&self, event: impl Future<Output = Result>) -> Result<(Duration, Duration)> {
        sleep(Duration::from_millis(500)).await;
        self.shared.longest_us.store(0, Relaxed);
        let started = Instant::now();
        event.await?;
        let took = started.elapsed();
        sleep(Duration::from_millis(200)).await;
        let counts = self.shared.counts.each_ref().map(|count| count.load(Relaxed));
        while self.shared.counts.iter().zip(counts).any(|(count, before)| count.load(Relaxed) == before) {
            if started.elapsed() > took + Duration::from_secs(40) {
                return Err("a writer has failed".into());
            }
            sleep(Duration::from_millis(10)).await;
        }
        Ok((took, Duration::from_micros(self.shared.longest_us.load(Relaxed))))
    }

    /// Fails if any write did, or if a counter was ever wrong.
    pub async fn finish(self) -> Result {
        self.shared.stop.store(true, Relaxed);
        self.tasks.join_all().await.into_iter().collect::<std::result::Result<(), _>>()?;
        let writes: u64 = self.shared.counts.iter().map(|count| count.load(Relaxed)).sum();
        println!("{writes} increments, none failed, and every counter is exact");
        Ok(())
    }
}
