//! Generates a benchmark's requests, and checks the answers.

mod distribution;
mod mix;
mod records;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_client::{Error, Mutation, Result, Row};
use terrace_common::text::quote;

pub use distribution::Distribution;
pub use mix::Mix;
pub use records::{FAMILY, Lengths, Records};
pub(crate) use records::{fnv1a, mix};

use distribution::Chooser;
use mix::Operation;

/// Large enough to make the cost of a call negligible. Several are in flight, so that the store is never idle.
const LOAD_BATCH_BYTES: usize = 1 << 20;
const CONCURRENT_LOAD_BATCHES: usize = 4;
/// As in YCSB's workload E.
const MAX_SCAN_ROWS: u64 = 100;

/// A table under test: one in a cluster, a region of the bare engine, or one in another database such as RocksDB.
pub trait Store: Send + Sync + 'static {
    /// Whether its calls block, so that each client needs a thread.
    const BLOCKS: bool = false;

    fn get(&self, key: &str) -> impl Future<Output = Result<Option<Row>>> + Send;
    /// The first `limit` rows from `start` on.
    fn scan(&self, start: &str, limit: u64) -> impl Future<Output = Result<Vec<Row>>> + Send;
    fn write(&self, mutation: Mutation) -> impl Future<Output = Result<()>> + Send;
    /// Fills the table, in the quickest way that the store offers.
    fn write_batch(&self, mutations: Vec<Mutation>) -> impl Future<Output = Result<()>> + Send {
        stream::iter(mutations).map(Ok).try_for_each(|mutation| self.write(mutation))
    }
}

/// A store with its records, and what the clients that work on it share.
pub struct Loaded<S> {
    pub store: S,
    records: Records,
    /// A scan that returns fewer rows than its limit must have reached this key.
    highest_key: String,
    next_seed: AtomicU64,
    next_insert: AtomicU64,
    /// Every record with a lower number has been acknowledged, and may be read.
    present: AtomicU64,
    /// The inserts that were acknowledged while an earlier one was not.
    out_of_order: Mutex<BTreeSet<u64>>,
}

impl<S: Store> Loaded<S> {
    /// Writes the records to an empty store, in batches.
    pub async fn new(store: S, records: Records) -> Result<Arc<Self>> {
        let mut keys = (0..records.count).map(|record| records.key_of(record));
        let batches = std::iter::from_fn(|| {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while bytes < LOAD_BATCH_BYTES
                && let Some(key) = keys.next()
            {
                bytes += records.size(&key);
                batch.push(records.insert(&key));
            }
            Some(batch).filter(|batch| !batch.is_empty())
        });
        stream::iter(batches)
            .map(Ok)
            .try_for_each_concurrent(CONCURRENT_LOAD_BATCHES, |b| store.write_batch(b))
            .await?;
        Ok(Self::attach(store, records))
    }

    /// For a store that has the records already.
    pub fn attach(store: S, records: Records) -> Arc<Self> {
        let highest_key = (0..records.count).map(|record| records.key_of(record)).max().unwrap_or_default();
        let (next_insert, present) = (records.count.into(), records.count.into());
        let (next_seed, out_of_order) = (AtomicU64::new(0), Mutex::default());
        Arc::new(Self { store, records, highest_key, next_seed, next_insert, present, out_of_order })
    }

    /// How many records clients have added.
    pub fn inserted(&self) -> u64 {
        self.present.load(Ordering::Acquire) - self.records.count
    }

    /// Clients that make the same requests in every run, inserts aside. Those of a later call make other requests than
    /// earlier ones, which would otherwise have brought their cold rows into the caches.
    pub fn clients(self: &Arc<Self>, count: usize, mix: Mix, distribution: Distribution) -> Vec<Worker<S>> {
        let worker = |seed| Worker {
            table: self.clone(),
            mix,
            chooser: Chooser::new(distribution, self.records.count),
            rng: SmallRng::seed_from_u64(seed),
        };
        let first_seed = self.next_seed.fetch_add(count as u64, Ordering::Relaxed);
        (first_seed..).take(count).map(worker).collect()
    }

    async fn read(&self, key: &str) -> Result<()> {
        match self.store.get(key).await? {
            Some(row) if row.key == key => self.records.check(&row),
            _ => Err(Error::corrupt(format!("the benchmark wrote row {}, and a read did not find it", quote(key)))),
        }
    }

    async fn scan(&self, start: &str, limit: u64) -> Result<()> {
        let rows = self.store.scan(start, limit).await?;
        let problem = match (rows.first(), rows.last()) {
            (Some(first), Some(last)) if first.key == start => match rows.len() as u64 {
                _ if !rows.is_sorted_by(|a, b| a.key < b.key) => "returned rows out of order",
                count if count > limit => "went past its limit",
                count if count < limit && last.key < self.highest_key => "ended early",
                _ => return rows.iter().try_for_each(|row| self.records.check(row)),
            },
            _ => "did not begin with that row",
        };
        Err(Error::corrupt(format!("the benchmark's scan from row {} {problem}", quote(start))))
    }

    async fn insert(&self) -> Result<()> {
        let record = self.next_insert.fetch_add(1, Ordering::Relaxed);
        self.store.write(self.records.insert(&self.records.key_of(record))).await?;
        let mut out_of_order = self.out_of_order.lock();
        out_of_order.insert(record);
        while out_of_order.remove(&self.present.load(Ordering::Acquire)) {
            self.present.fetch_add(1, Ordering::Release);
        }
        Ok(())
    }
}

/// One client of a benchmark.
pub struct Worker<S> {
    table: Arc<Loaded<S>>,
    mix: Mix,
    chooser: Chooser,
    rng: SmallRng,
}

impl<S: Store> Worker<S> {
    /// Carries out one operation, and checks all that it reads.
    pub async fn step(&mut self) -> Result<()> {
        let Self { table, mix, chooser, rng } = self;
        let key = table.records.key_of(chooser.next(rng, table.present.load(Ordering::Acquire)));
        match mix.next(rng) {
            Operation::Read => table.read(&key).await,
            Operation::Scan => table.scan(&key, rng.random_range(1..=MAX_SCAN_ROWS)).await,
            Operation::FixedScan => table.scan(&key, MAX_SCAN_ROWS / 2).await,
            Operation::Insert => table.insert().await,
            update @ (Operation::Update | Operation::ReadModifyWrite) => {
                if update == Operation::ReadModifyWrite {
                    table.read(&key).await?;
                }
                let field = rng.random_range(0..table.records.fields());
                table.store.write(table.records.update(&key, field, rng.random())).await
            }
        }
    }
}
