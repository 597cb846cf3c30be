//! The compaction buffer: reads keep using a compaction's inputs, in place of its outputs, while the inputs' blocks are
//! in the cache. That avoids the burst of misses after a compaction.
//!
//! Over the key range of one output SST, the inputs fold to exactly what that SST holds. So they can be its
//! *substitutes*. An SST has substitutes for all of its range or has none, and a read uses either the SST or all of
//! them. Each replica keeps its own buffer.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::live_files::LiveFiles;
use super::run::{Run, RunFile};
use super::version::{BufferedRuns, RegionVersion};
use crate::disk::DiskBudget;

/// How much of the oldest substitute run, which holds most of the rows, must be cached. With less, misses in the
/// substitutes would soon cost more than loading the output.
const MIN_CACHED_PERCENT: u64 = 80;
/// An SST that would need more substitute runs gets none: probing them all would cost more than it saves.
const MAX_RUNS: usize = 12;

/// The buffer of one region. It is replaced together with the region's `CacheEpoch`.
#[derive(Debug)]
pub(crate) struct CompactionBuffer {
    node: Arc<CompactionBuffers>,
    live_files: Arc<LiveFiles>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// For the serial of an output SST, the runs that replace it, newest first.
    substitutes: HashMap<u64, Vec<Run>>,
    version: Weak<RegionVersion>,
    /// What this buffer has added to the node's totals.
    charged: Size,
    /// Whether the buffer is in the node's list for trimming.
    is_listed: bool,
}

/// The limits and totals of all buffers of a node.
#[derive(Debug)]
pub(crate) struct CompactionBuffers {
    budget: Arc<DiskBudget>,
    /// The largest size of a buffer, in percent of its region's.
    max_percent: u32,
    pub bytes: AtomicU64,
    /// The part of `bytes` that is on local disk.
    pinned_bytes: AtomicU64,
    /// The buffers that have ever held anything.
    used: Mutex<Vec<Weak<CompactionBuffer>>>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Size {
    bytes: u64,
    pinned_bytes: u64,
}

impl CompactionBuffer {
    pub fn new(node: Arc<CompactionBuffers>, live_files: Arc<LiveFiles>) -> Self {
        Self { node, live_files, state: Mutex::default() }
    }

    /// The region's newest version.
    pub(super) fn version(&self) -> Option<Arc<RegionVersion>> {
        self.state.lock().version.upgrade()
    }

    /// Keeps one tree's compaction inputs as substitutes for its outputs, as far as the limits allow. `version` is the
    /// result of the compaction. Returns the runs that reads were using for the inputs, which may be substitutes
    /// themselves.
    ///
    /// `may_keep` must be false if a cutoff applied to the inputs, because the compaction may have removed the cutoff.
    pub fn absorb_compaction(
        &self,
        version: &RegionVersion,
        inputs: &[Run],
        outputs: &[RunFile],
        may_keep: bool,
    ) -> Vec<Run> {
        let substitutes = &mut self.state.lock().substitutes;
        let used: Vec<_> = inputs.iter().flat_map(|run| substitute(run, substitutes)).collect();
        for file in inputs.iter().flat_map(|run| &run.0) {
            substitutes.remove(&file.sst.serial);
        }
        let region_bytes: u64 = version.manifest.trees.iter().map(|tree| tree.bytes(|_| true)).sum();
        let max_bytes = region_bytes * u64::from(self.node.max_percent) / 100;
        let own_pinned = size(substitutes.values().flatten()).pinned_bytes;
        let max_pinned = own_pinned + self.node.budget.buffer_room(self.node.pinned_bytes.load(Relaxed));
        for file in outputs.iter().filter(|_| may_keep && max_bytes > 0) {
            let runs: Vec<_> = used.iter().map(|run| run.clip(&file.keys)).filter(|run| !run.0.is_empty()).collect();
            let is_slower = file.pin.is_some() && runs.iter().flat_map(|run| &run.0).any(|old| old.pin.is_none());
            if runs.len() <= MAX_RUNS && !is_slower && is_well_cached(&runs) {
                let grown = size(substitutes.values().flatten().chain(&runs));
                if grown.bytes <= max_bytes && grown.pinned_bytes <= max_pinned {
                    substitutes.insert(file.sst.serial, runs);
                }
            }
        }
        used
    }

    /// Publishes the substitutes in `version`. Must be called for each version, before any reader has it.
    pub fn attach(self: &Arc<Self>, version: &Arc<RegionVersion>) {
        let mut state = self.state.lock();
        state.version = Arc::downgrade(version);
        if !state.substitutes.is_empty() && !std::mem::replace(&mut state.is_listed, true) {
            self.node.used.lock().push(Arc::downgrade(self));
        }
        self.publish(&mut state);
    }

    /// Drops the substitutes for which `unwanted` returns true, given the serial of the SST that they replace.
    pub fn release(&self, unwanted: impl Fn(u64, &[Run]) -> bool) {
        let mut state = self.state.lock();
        if state.substitutes.extract_if(|serial, runs| unwanted(*serial, runs)).count() > 0 {
            self.publish(&mut state);
        }
    }

    fn publish(&self, state: &mut State) {
        self.charge(state, size(state.substitutes.values().flatten()));
        let Some(version) = state.version.upgrade() else { return };
        let buffered_runs = (!state.substitutes.is_empty()).then(|| {
            let runs = |runs: &[Run]| runs.iter().flat_map(|run| substitute(run, &state.substitutes)).collect();
            Arc::new(BufferedRuns(version.trees.iter().map(|tree| runs(&tree.runs)).collect()))
        });
        buffered_runs.iter().for_each(|runs| self.live_files.add_buffered_runs(runs));
        version.buffered_runs.store(buffered_runs);
    }

    fn charge(&self, state: &mut State, size: Size) {
        let old = std::mem::replace(&mut state.charged, size);
        self.node.bytes.fetch_add(size.bytes.wrapping_sub(old.bytes), Relaxed);
        self.node.pinned_bytes.fetch_add(size.pinned_bytes.wrapping_sub(old.pinned_bytes), Relaxed);
    }
}

impl Drop for CompactionBuffer {
    fn drop(&mut self) {
        self.charge(&mut self.state.lock(), Size::default());
    }
}

impl CompactionBuffers {
    pub fn new(budget: Arc<DiskBudget>, max_percent: u32) -> Self {
        Self { budget, max_percent, bytes: AtomicU64::new(0), pinned_bytes: AtomicU64::new(0), used: Mutex::default() }
    }

    /// Periodically drops the substitutes whose blocks have mostly left the cache.
    pub async fn trim_loop(&self, every: Duration) {
        loop {
            terrace_env::time::sleep(every).await;
            let mut buffers = Vec::new();
            self.used.lock().retain(|buffer| buffer.upgrade().map(|buffer| buffers.push(buffer)).is_some());
            buffers.iter().for_each(|buffer| buffer.release(|_, runs| !is_well_cached(runs)));
        }
    }
}

/// The runs that reads use in place of `run`, newest first. The SSTs of `run` do not overlap, so their substitutes can
/// be combined into runs in any way that keeps each SST's own order.
fn substitute(run: &Run, substitutes: &HashMap<u64, Vec<Run>>) -> Vec<Run> {
    let mut runs = vec![Run::default()];
    for file in &run.0 {
        let Some(own) = substitutes.get(&file.sst.serial) else {
            runs[0].0.push(file.clone());
            continue;
        };
        runs.resize_with(runs.len().max(own.len()), Run::default);
        // Pair oldest with oldest, so that the last run remains the one with most of the rows.
        for (run, own) in runs.iter_mut().zip(own.iter().rev()) {
            run.0.extend(own.0.iter().map(|old| RunFile { level: file.level, ..old.clone() }));
        }
    }
    runs.reverse();
    runs
}

fn is_well_cached(runs: &[Run]) -> bool {
    runs.last().is_some_and(|oldest| {
        let ssts = oldest.0.iter().map(|file| &file.sst);
        let cached: u64 = ssts.clone().map(|sst| sst.bytes_in_memory()).sum();
        100 * cached >= MIN_CACHED_PERCENT * ssts.map(|sst| sst.size).sum::<u64>()
    })
}

/// Each SST counts once, with its whole size, however little of it is used.
fn size<'a>(runs: impl Iterator<Item = &'a Run>) -> Size {
    let files: HashMap<_, _> = runs.flat_map(|run| &run.0).map(|file| (file.sst.serial, file)).collect();
    let bytes = |only_pinned: bool| {
        files.values().filter(|file| !only_pinned || file.pin.is_some()).map(|file| file.sst.size).sum()
    };
    Size { bytes: bytes(false), pinned_bytes: bytes(true) }
}
