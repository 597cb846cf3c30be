//! Measures the amplification of the picker's choices, on one tree whose SSTs are only lists of keys.
//!
//! Each flush has [`FLUSH_ROWS`] rows, each of which stands for many. The shapes are one region's share of a node.
//! `cargo test -p terrace-engine --lib simulation -- --nocapture` prints the figures.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_common::{Family, KeyRange};
use terrace_env::sim::test_seed;
use terrace_store::manifest::{FileEntry, RunEntry, SLOW_STACK, TreeManifest, is_fast, is_slow};

use super::choose::pick_plans;
use super::claim::Scope;
use super::picker::{Cooling, Picker, ReadStats};
use super::plan::{Goal, Plan, Target};
use super::slow::MAX_SLOW_RUNS;
use crate::compaction::CompactionState;
use crate::options::{Budgets, Tuning};
use crate::tree::Neighbours;

const FLUSH_ROWS: u64 = 48;
const MIB: u64 = 1 << 20;

#[derive(Debug, Clone, Copy)]
enum Keys {
    Random,
    Ascending,
    /// Random among so many flushes' worth of rows.
    Repeating(u64),
}

#[derive(Debug, Clone, Copy)]
struct Shape {
    flushes: u64,
    flush_bytes: u64,
    /// The region's share of the fast levels.
    fast_bytes: u64,
    /// The node's.
    budgets: Budgets,
    keys: Keys,
    /// In flushes.
    ttl: Option<u64>,
    is_tiered: bool,
}

/// One of the 12 regions of `terrace bench store load`.
const LOAD: Shape = Shape {
    flushes: 22,
    flush_bytes: 4 * MIB,
    fast_bytes: 6 * MIB,
    budgets: Budgets { cache: 0, memtables: 64 * MIB, fast: 100 * MIB },
    keys: Keys::Random,
    ttl: None,
    is_tiered: true,
};

#[derive(Debug, Default)]
struct Figures {
    /// Bytes written for each byte flushed.
    write_ratio: f64,
    /// The most bytes in the tree for each byte of live rows, in the second half of the run.
    space_ratio: f64,
    max_level0_runs: usize,
    max_slow_runs: usize,
    files: usize,
}

struct NoReads;

impl ReadStats for NoReads {
    fn hot_bytes(&self, _: &FileEntry) -> u64 {
        0
    }

    fn skipped_rows(&self, _: &FileEntry) -> u64 {
        0
    }

    fn cooling(&self) -> Option<Cooling> {
        None
    }
}

/// Keys, each with the number of the flush that wrote it, which is also its timestamp.
type Rows = BTreeMap<u64, u64>;

struct Simulation {
    shape: Shape,
    family: Family,
    tuning: Tuning,
    tree: TreeManifest,
    state: CompactionState,
    /// The rows of every SST ever written. An SST's id is its position.
    ssts: Vec<Rows>,
    now: u64,
}

impl Simulation {
    fn new(shape: Shape) -> Self {
        let family = Family::new("f");
        let family = if let Some(ttl) = shape.ttl { family.ttl(Duration::from_millis(ttl)) } else { family };
        Self {
            shape,
            family,
            tuning: Tuning::for_budgets(shape.budgets),
            tree: TreeManifest::default(),
            state: CompactionState::default(),
            ssts: Vec::new(),
            now: 0,
        }
    }

    fn row_bytes(&self) -> u64 {
        self.shape.flush_bytes / FLUSH_ROWS
    }

    fn is_live(&self, timestamp: u64) -> bool {
        self.shape.ttl.is_none_or(|ttl| timestamp + ttl > self.now)
    }

    /// The newest version of each row.
    fn read(&self, runs: &[RunEntry]) -> Rows {
        let files = runs.iter().rev().flat_map(|run| &run.files);
        let mut rows = Rows::new();
        files.for_each(|file| rows.extend(&self.ssts[file.random_low as usize]));
        rows.retain(|_, timestamp| self.is_live(*timestamp));
        rows
    }

    fn write(&mut self, rows: &Rows, level: u32) -> RunEntry {
        let file_bytes = if is_slow(level) { self.tuning.slow_file_bytes() } else { self.tuning.file_bytes };
        let (rows, mut files) = (Vec::from_iter(rows.clone()), Vec::new());
        for rows in rows.chunks(file_bytes.div_ceil(self.row_bytes()) as usize) {
            let (size, timestamps) = (rows.len() as u64 * self.row_bytes(), rows.iter().map(|row| row.1));
            files.push(FileEntry {
                random_low: self.ssts.len() as u64,
                start: Bytes::copy_from_slice(&rows[0].0.to_be_bytes()),
                end: KeyRange::successor(&rows[rows.len() - 1].0.to_be_bytes()),
                size,
                live_bytes: size,
                rows: rows.len() as u64,
                min_timestamp: timestamps.clone().min().unwrap(),
                max_timestamp: timestamps.max().unwrap(),
                written_ms: self.now,
                ..FileEntry::default()
            });
            self.ssts.push(rows.iter().copied().collect());
        }
        RunEntry { level, files }
    }

    fn apply(&mut self, plan: &Plan, added: Vec<RunEntry>) {
        for edit in plan.edits(&self.tree, added) {
            edit.apply(&mut self.tree).expect("the edit fits");
        }
    }

    fn compact(&mut self, plan: &Plan) {
        let rows = self.read(&plan.inputs);
        let mut added = match plan.target {
            Target::Level(level) => Some(self.write(&rows, level)),
            _ => plan.moved(),
        };
        if plan.stack() == Some(SLOW_STACK) {
            let older = Neighbours::of(&self.tree, SLOW_STACK, &plan.inputs).expect("the inputs are adjacent").older;
            let holds = |file: &FileEntry, key: u64| self.ssts[file.random_low as usize].contains_key(&key);
            let is_older = |key: &&u64| {
                older.iter().any(|run| run.find(&key.to_be_bytes()).is_some_and(|file| holds(file, **key)))
            };
            let percent = 100 * rows.keys().filter(is_older).count() / rows.len().max(1);
            added
                .iter_mut()
                .flat_map(|run| &mut run.files)
                .for_each(|file| file.overwrite_percent = Some(percent as u32));
        }
        self.state.record_merge(self.tree.family, plan, added.as_slice());
        self.apply(plan, added.into_iter().collect());
    }

    fn next_plan(&self) -> Option<Plan> {
        let excess_bytes = self.tree.bytes(is_fast).saturating_sub(self.shape.fast_bytes);
        let pickers = [Picker {
            tree: &self.tree,
            family: &self.family,
            tuning: &self.tuning,
            now_ms: self.now,
            excess_bytes,
            read_stats: &NoReads,
            is_tiered: self.shape.is_tiered,
            is_growing: self.state.is_growing(self.tree.family),
            scope: Scope::default(),
        }];
        let goals = [Goal::Automatic].into_iter().chain((excess_bytes > 0).then_some(Goal::Demote));
        goals.filter_map(|goal| pick_plans(&pickers, goal, 0).1.pop()).map(|(_, plan)| plan).next()
    }
}

fn simulate(shape: Shape) -> Figures {
    let mut random = SmallRng::seed_from_u64(test_seed());
    let (mut simulation, mut figures, mut model) = (Simulation::new(shape), Figures::default(), Rows::new());
    let mut flushed_rows = 0;
    for flush in 0..shape.flushes {
        simulation.now = flush;
        let count = random.random_range(FLUSH_ROWS * 7 / 8..=FLUSH_ROWS * 9 / 8);
        let key = |row| match shape.keys {
            Keys::Random => random.random(),
            Keys::Ascending => flush * 2 * FLUSH_ROWS + row,
            Keys::Repeating(flushes) => random.random_range(0..flushes * FLUSH_ROWS),
        };
        let rows = Rows::from_iter((0..count).map(key).map(|key| (key, flush)));
        flushed_rows += rows.len();
        let run = simulation.write(&rows, 0);
        simulation.apply(&Plan::without_inputs(0), vec![run]);
        model.extend(rows);
        while let Some(plan) = simulation.next_plan() {
            simulation.compact(&plan);
        }

        let tree = &simulation.tree;
        figures.max_level0_runs = figures.max_level0_runs.max(tree.stack(0).len());
        figures.max_slow_runs = figures.max_slow_runs.max(tree.runs.iter().filter(|run| is_slow(run.level)).count());
        if flush >= shape.flushes / 2 {
            let live_rows = shape.ttl.map_or(model.len() as u64, |ttl| ttl * FLUSH_ROWS);
            let ratio = tree.bytes(|_| true) as f64 / (live_rows * simulation.row_bytes()) as f64;
            figures.space_ratio = figures.space_ratio.max(ratio);
        }
    }
    model.retain(|_, timestamp| simulation.is_live(*timestamp));
    assert!(simulation.read(&simulation.tree.runs) == model, "an old version has come back");
    figures.write_ratio = simulation.ssts.iter().map(Rows::len).sum::<usize>() as f64 / flushed_rows as f64;
    figures.files = simulation.tree.files().count();
    println!("{shape:?}\n  {figures:.2?}");
    assert!(figures.max_slow_runs <= MAX_SLOW_RUNS && figures.max_level0_runs < 8, "{figures:?}");
    figures
}

#[test]
fn a_load_is_rewritten_a_few_times_whatever_the_size_of_its_flushes() {
    let one_of_300 = Shape { flush_bytes: 170 << 10, fast_bytes: 250 << 10, ..LOAD };
    let tenfold = Budgets { cache: 0, memtables: 640 * MIB, fast: 1000 * MIB };
    for (shape, max_write_ratio) in [
        (LOAD, 3.5),
        (Shape { flush_bytes: 40 * MIB, fast_bytes: 60 * MIB, budgets: tenfold, ..LOAD }, 3.5),
        (one_of_300, 3.5),
        // Ten times the data on the same node.
        (Shape { flushes: 220, ..LOAD }, 5.6),
        (Shape { flushes: 220, ..one_of_300 }, 5.6),
        // The fast levels hold a fifth of the region.
        (Shape { flushes: 220, fast_bytes: 176 * MIB, ..LOAD }, 9.0),
    ] {
        assert!(simulate(shape).write_ratio <= max_write_ratio);
    }
}

#[test]
fn tiny_flushes_do_not_each_rewrite_a_large_fast_level() {
    let shape = Shape { flushes: 400, flush_bytes: 170 << 10, fast_bytes: u64::MAX, ..LOAD };
    assert!(simulate(shape).write_ratio <= 9.5);
    assert!(simulate(Shape { is_tiered: false, ..shape }).write_ratio > 40.0);
}

#[test]
fn small_memtables_on_a_large_disk_do_not_keep_rewriting_the_last_level() {
    let budgets = Budgets { cache: 0, memtables: 32 * MIB, fast: 100 << 30 };
    let shape = Shape { flushes: 150, flush_bytes: 7 * MIB, fast_bytes: u64::MAX, budgets, ..LOAD };
    // The ratio varies widely with the seed, so its cause is checked too.
    let Tuning { level_bytes, file_bytes, .. } = Tuning::for_budgets(budgets);
    assert_eq!(level_bytes / file_bytes, 4);
    assert!(simulate(shape).write_ratio <= 6.2);
}

#[test]
fn overwritten_rows_take_a_bounded_share_of_the_store() {
    let figures = simulate(Shape { flushes: 200, keys: Keys::Repeating(22), ..LOAD });
    assert!(figures.space_ratio <= 1.4 && figures.write_ratio <= 6.5);
}

#[test]
fn ascending_keys_are_not_rewritten_unless_their_files_are_tiny() {
    let shape = Shape { flushes: 200, keys: Keys::Ascending, ..LOAD };
    assert_eq!(simulate(shape).write_ratio, 1.0);
    let tiny = simulate(Shape { flush_bytes: 20 << 10, fast_bytes: 0, ..shape });
    assert!(tiny.write_ratio <= 2.0 && tiny.files < 32);
}

#[test]
fn data_with_a_time_to_live_mostly_expires_in_whole_files() {
    let figures = simulate(Shape { flushes: 400, ttl: Some(60), ..LOAD });
    assert!(figures.write_ratio <= 4.5 && figures.space_ratio <= 1.6);
}
