//! The compaction buffer: a compaction's inputs stand in for its outputs while their blocks are in the cache.
//!
//! Over the key range of one output file, the inputs fold to what that file holds. So a file has stand-ins for all of
//! its range or has none: a read never uses both, and never a part of them. Each replica keeps its own buffer.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use crate::FileId;
use crate::region::Version;
use crate::tree::{Run, RunFile};

/// How much of the oldest stand-ins, which hold most of the rows, must be in the cache.
const CACHED_PERCENT: u64 = 80;
/// A file that would need more runs is frozen out of the buffer: probing them would cost more than it saves.
const MAX_RUNS: usize = 12;

/// The buffer of one [lineage](super::Lineage).
#[derive(Debug)]
pub(crate) struct Buffer {
    node: Arc<Buffers>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// By the serial of the file that they stand in for. Newest first.
    stand_ins: HashMap<u64, Vec<Run>>,
    version: Weak<Version>,
    /// What it has added to the node's totals.
    charged: Size,
    is_listed: bool,
}

/// All the buffers of a node.
#[derive(Debug, Default)]
pub(crate) struct Buffers {
    pub bytes: AtomicU64,
    /// The part that is on local disk.
    pub pinned_bytes: AtomicU64,
    used: Mutex<Vec<Weak<Buffer>>>,
}

/// For each tree of a version, its runs with the stand-ins in place of their files.
#[derive(Debug)]
pub(crate) struct Layout(pub Vec<Vec<Run>>);

#[derive(Debug, Clone, Copy, Default)]
struct Size {
    bytes: u64,
    pinned_bytes: u64,
}

impl Buffer {
    pub fn new(node: Arc<Buffers>) -> Self {
        Self { node, state: Mutex::default() }
    }

    /// The region's newest version.
    pub(super) fn version(&self) -> Option<Arc<Version>> {
        self.state.lock().version.upgrade()
    }

    /// Takes in one tree's part of a compaction, which has led to `version`. Returns the runs that reads have used
    /// for the inputs. Inputs that a cutoff bound must not be kept, since the cutoff may go with them.
    pub fn absorb(&self, version: &Version, inputs: &[Run], outputs: &[RunFile], may_keep: bool) -> Vec<Run> {
        let stand_ins = &mut self.state.lock().stand_ins;
        let used: Vec<_> = inputs.iter().flat_map(|run| substitute(run, stand_ins)).collect();
        for file in inputs.iter().flat_map(|run| &run.0) {
            stand_ins.remove(&file.table.serial);
        }
        let engine = &version.engine.0;
        let region_bytes: u64 = version.manifest.trees.iter().map(|tree| tree.bytes(|_| true)).sum();
        let most_bytes = region_bytes * u64::from(engine.tuning.caching.buffer_percent) / 100;
        let own_pinned = size(stand_ins.values().flatten()).pinned_bytes;
        let most_pinned = own_pinned + engine.shelf.budget.buffer_room(self.node.pinned_bytes.load(Relaxed));
        for file in outputs.iter().filter(|_| may_keep && most_bytes > 0) {
            let runs: Vec<_> = used.iter().map(|run| run.clip(&file.keys)).filter(|run| !run.0.is_empty()).collect();
            let is_slower = file.pin.is_some() && runs.iter().flat_map(|run| &run.0).any(|old| old.pin.is_none());
            if runs.len() <= MAX_RUNS && !is_slower && is_well_cached(&runs) {
                let grown = size(stand_ins.values().flatten().chain(&runs));
                if grown.bytes <= most_bytes && grown.pinned_bytes <= most_pinned {
                    stand_ins.insert(file.table.serial, runs);
                }
            }
        }
        used
    }

    /// To be called for each version, before any reader has it.
    pub fn follow(self: &Arc<Self>, version: &Arc<Version>) {
        let mut state = self.state.lock();
        state.version = Arc::downgrade(version);
        if !state.stand_ins.is_empty() && !std::mem::replace(&mut state.is_listed, true) {
            self.node.used.lock().push(Arc::downgrade(self));
        }
        self.publish(&mut state);
    }

    /// Gives up the stand-ins for which `unwanted` holds, given the serial of their file.
    pub fn release(&self, unwanted: impl Fn(u64, &[Run]) -> bool) {
        let mut state = self.state.lock();
        if state.stand_ins.extract_if(|serial, runs| unwanted(*serial, runs)).count() > 0 {
            self.publish(&mut state);
        }
    }

    fn publish(&self, state: &mut State) {
        self.charge(state, size(state.stand_ins.values().flatten()));
        let Some(version) = state.version.upgrade() else { return };
        let layout = (!state.stand_ins.is_empty()).then(|| {
            let runs = |runs: &[Run]| runs.iter().flat_map(|run| substitute(run, &state.stand_ins)).collect();
            Arc::new(Layout(version.trees.iter().map(|tree| runs(&tree.runs)).collect()))
        });
        layout.iter().for_each(|layout| version.users.add_layout(layout));
        version.layout.store(layout);
    }

    fn charge(&self, state: &mut State, size: Size) {
        let old = std::mem::replace(&mut state.charged, size);
        self.node.bytes.fetch_add(size.bytes.wrapping_sub(old.bytes), Relaxed);
        self.node.pinned_bytes.fetch_add(size.pinned_bytes.wrapping_sub(old.pinned_bytes), Relaxed);
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.charge(&mut self.state.lock(), Size::default());
    }
}

impl Buffers {
    /// Gives up the stand-ins that the cache has lost interest in.
    pub async fn keep_trimming(&self, every: Duration) {
        loop {
            terrace_env::time::sleep(every).await;
            let mut buffers = Vec::new();
            self.used.lock().retain(|buffer| buffer.upgrade().map(|buffer| buffers.push(buffer)).is_some());
            buffers.iter().for_each(|buffer| buffer.release(|_, runs| !is_well_cached(runs)));
        }
    }
}

impl Layout {
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.0.iter().flatten().flat_map(|run| &run.0).map(|file| file.table.id)
    }
}

/// The runs that take the place of `run`, newest first. Its files do not overlap, so any pairing of their
/// stand-ins that keeps the order of each will do.
fn substitute(run: &Run, stand_ins: &HashMap<u64, Vec<Run>>) -> Vec<Run> {
    let mut runs = vec![Run::default()];
    for file in &run.0 {
        let Some(own) = stand_ins.get(&file.table.serial) else {
            runs[0].0.push(file.clone());
            continue;
        };
        runs.resize_with(runs.len().max(own.len()), Run::default);
        // Oldest with oldest, so that the last run stays the one with most of the rows.
        for (run, own) in runs.iter_mut().zip(own.iter().rev()) {
            run.0.extend(own.0.iter().map(|old| RunFile { level: file.level, ..old.clone() }));
        }
    }
    runs.reverse();
    runs
}

fn is_well_cached(runs: &[Run]) -> bool {
    runs.last().is_some_and(|oldest| {
        let tables = oldest.0.iter().map(|file| &file.table);
        let cached: u64 = tables.clone().map(|table| table.bytes_in_memory()).sum();
        100 * cached >= CACHED_PERCENT * tables.map(|table| table.size).sum::<u64>()
    })
}

/// A file takes all its space, however little of it is used, and only once.
fn size<'a>(runs: impl Iterator<Item = &'a Run>) -> Size {
    let files: HashMap<_, _> = runs.flat_map(|run| &run.0).map(|file| (file.table.serial, file)).collect();
    let bytes = |only_pinned: bool| {
        files.values().filter(|file| !only_pinned || file.pin.is_some()).map(|file| file.table.size).sum()
    };
    Size { bytes: bytes(false), pinned_bytes: bytes(true) }
}
