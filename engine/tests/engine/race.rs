//! Readers on several threads against writes, flushes, compactions, promotions, splits and merges.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::RwLock;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_common::{Cell, Family, KeyRange, Mutation, Select};
use terrace_engine::{Budgets, Caching, Engine, Goal, Job, PageRequest, Region, Tuning, View};
use terrace_env::sim::test_seed;

use crate::owner::{LARGE_BUDGETS, Owner};

const ROWS: usize = 120;
const COLUMNS: u64 = 3;

struct Table {
    /// In key order.
    regions: RwLock<Vec<Arc<Region>>>,
    /// For each row, the number of its last write. Write `n` puts `n` into column `n % COLUMNS`.
    written: Vec<AtomicU64>,
    done: AtomicBool,
}

fn key(row: usize) -> Bytes {
    format!("{row:03}").into()
}

impl Table {
    fn find(&self, key: &[u8]) -> (Arc<Region>, View) {
        let regions = self.regions.read();
        let mut views = regions.iter().map(|region| (region.clone(), region.view()));
        views.find(|(_, view)| view.range().contains(key)).unwrap()
    }

    fn write(&self, row: usize) {
        let ((region, view), n) = (self.find(&key(row)), self.written[row].load(SeqCst) + 1);
        // Some rows are too large to be cached on their first miss, and so get pointers.
        let value = [&n.to_le_bytes()[..], &vec![0; if row.is_multiple_of(3) { 600 } else { 20 }]].concat();
        let mutation = Mutation::new(key(row)).put("f", (n % COLUMNS).to_string(), value);
        region.apply(&view.write_evaluator().blind(&mutation, 1).unwrap()).unwrap();
        self.written[row].store(n, SeqCst);
    }

    async fn read_until_done(self: Arc<Self>, seed: u64) {
        let (mut random, select) = (SmallRng::seed_from_u64(seed), Select::new());
        while !self.done.load(SeqCst) {
            let row = random.random_range(0..ROWS).min(random.random_range(0..ROWS));
            let floors: Vec<_> = self.written[row..].iter().take(4).map(|written| written.load(SeqCst)).collect();
            let (_, view) = self.find(&key(row));
            if random.random_ratio(1, 8) {
                let request = PageRequest { range: KeyRange::new(key(row), key(row + 4)), ..PageRequest::default() };
                for (at, found) in view.scan(&request, 1).await.unwrap().rows.iter().enumerate() {
                    assert_eq!(found.key, key(row + at));
                    check(&found.cells, floors[at]);
                }
            } else {
                check(&view.reader(&select, 1).unwrap().get(&key(row)).await.unwrap(), floors[0]);
            }
            tokio::task::yield_now().await;
        }
    }

    async fn split_or_merge(&self, engine: &Engine, at: Bytes) {
        let old = self.regions.read().clone();
        for region in &old {
            flush(region).await;
        }
        let (view, mut regions) = (old[0].view(), self.regions.write());
        let (schema, mut lower, mut upper) = (view.schema(), view.manifest(), view.manifest());
        if let Some(second) = old.get(1) {
            lower.append(second.view().manifest()).unwrap();
            old[0].reset(schema.clone(), KeyRange::all(), lower).unwrap();
            regions.pop();
        } else {
            let (below, above) = ([KeyRange::new("", &at)], [KeyRange::new(&at, "")]);
            lower.clip(&below);
            upper.clip(&above);
            regions.push(Arc::new(Region::open(engine, schema.clone(), above[0].clone(), upper).unwrap()));
            old[0].reset(schema.clone(), below[0].clone(), lower).unwrap();
        }
    }
}

/// The columns must hold three writes in a row, which reach at least `floor`.
fn check(cells: &[Cell], floor: u64) {
    let mut writes: Vec<_> = cells.iter().map(|cell| u64::from_le_bytes(*cell.value.first_chunk().unwrap())).collect();
    writes.sort();
    assert!(matches!(writes[..], [a, b, c] if c >= floor && a + 1 == b && b + 1 == c), "{writes:?} after {floor}");
}

async fn flush(region: &Region) {
    region.seal(0);
    run(region, region.view().planner().plan_flush(1)).await;
}

async fn run(region: &Region, job: Option<Job>) {
    if let Some(job) = job {
        region.apply_edit(&job.run().await.unwrap().edit).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn no_reader_sees_a_stale_row() {
    let mut random = SmallRng::seed_from_u64(test_seed());
    // On the smallest disk, rows are promoted and cooled all the time.
    for (cache, fast) in [(40_000, 2 << 20), (400_000, 2 << 20), (8000, 40_000)] {
        let budgets = Budgets { cache, fast, ..LARGE_BUDGETS };
        let tuning = Tuning {
            block_min_bytes: 1000,
            file_bytes: 8000,
            level0_runs: 2,
            level_bytes: 20_000,
            score_merge_interval: Duration::from_millis(1),
            promote_after: Duration::ZERO,
            caching: Caching { buffer_percent: 1000, ..Caching::DEFAULT },
            ..Tuning::for_budgets(budgets)
        };
        let Owner { engine, region, .. } = Owner::new(vec![Family::new("f")], budgets, tuning).await;
        let written = (0..ROWS).map(|_| AtomicU64::new(0)).collect();
        let table = Arc::new(Table { regions: RwLock::new(vec![Arc::new(region)]), written, done: false.into() });
        (0..ROWS * COLUMNS as usize).for_each(|n| table.write(n % ROWS));

        let readers: Vec<_> = (0..6).map(|_| tokio::spawn(table.clone().read_until_done(random.random()))).collect();
        for round in 1.. {
            (0..20).for_each(|_| table.write(random.random_range(0..ROWS)));
            let (region, _) = table.find(&key(random.random_range(0..ROWS)));
            flush(&region).await;
            let last = if random.random_ratio(1, 8) { Goal::Full } else { Goal::Demote };
            for goal in [Goal::Promote, Goal::Automatic, last] {
                run(&region, region.view().planner().plan_compaction(goal, 1)).await;
            }
            if round % 25 == 0 {
                table.split_or_merge(&engine, key(random.random_range(1..ROWS))).await;
            }
            let stats = engine.stats();
            let is_covered = match cache {
                8000 => stats.hot_reads > 1000 && stats.rows_retained > 0 && stats.rows_promoted_by_flush > 0,
                _ => stats.row_hits > 1000 && stats.pointer_hits > 0 && stats.refreshed_blocks > 0,
            };
            if round >= 100 && is_covered || readers.iter().any(|reader| reader.is_finished()) {
                break;
            }
            assert!(round < 3000, "the caches were hardly used: {stats:?}");
        }
        table.done.store(true, SeqCst);
        for reader in readers {
            reader.await.unwrap();
        }
    }
}
