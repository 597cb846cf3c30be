//! Size-tiered compaction of the slow levels, which from cluster version 2 are one stack of runs.
//!
//! The SSTs fall into *clusters*: groups that overlap one another, and no SST outside the group. Each cluster is
//! compacted by itself, so a key range that takes no writes is never rewritten.

use terrace_common::KeyRange;
use terrace_store::manifest::{FileEntry, RunEntry, SLOW_STACK, TreeManifest, is_slow};

use super::plan::{Plan, Target};
use super::window::{RunPart, choose_window};

/// A short scan makes a request for each run, and a get probes a filter of each. With 4, a region of a thousand flushes
/// would rewrite 1.6 times as much, and with 8 about a tenth less.
pub(super) const MAX_SLOW_RUNS: usize = 6;
/// With this many runs, demotions wait for merges, which in turn paces writers. It leaves room for a full stack above the
/// inputs of a long merge.
const STALL_SLOW_RUNS: usize = 16;
/// A cluster is merged whole once one byte in this many is overwritten. It then holds 1.25 times its data, and the merge
/// writes 4 bytes for each that it frees.
const BYTES_PER_OVERWRITTEN_BYTE: u64 = 5;
/// So many small neighbours in one run are joined. Fewer would be rewritten more often on their way to a full size.
const SMALL_FILES_TO_JOIN: usize = 16;

/// Plans merges of one tree's slow runs.
pub(super) struct SlowPicker<'a> {
    pub tree: &'a TreeManifest,
    /// The family's time to live, if its SSTs expire.
    pub ttl_ms: Option<u64>,
    /// SSTs under this size are worth joining.
    pub small_bytes: u64,
    /// Whether a running job has the SST among its inputs.
    pub is_claimed: &'a dyn Fn(&FileEntry) -> bool,
}

impl SlowPicker<'_> {
    /// The merges that are due, each with a score of 1 or more that rises with its urgency. They may share inputs.
    pub fn due_merges(&self) -> Vec<(f64, Plan)> {
        let clusters = clusters(self.tree);
        let merges = clusters.iter().filter_map(|cluster| {
            let score = 1.0 + cluster.len() as f64 / MAX_SLOW_RUNS as f64;
            Some((score, self.merge_in(cluster)?))
        });
        merges.chain(self.join_small_files().map(|plan| (1.0, plan))).collect()
    }

    fn merge_in(&self, cluster: &[RunPart]) -> Option<Plan> {
        // Only the runs above a running merge are considered. Those beneath it are larger, and can wait.
        let free = cluster.iter().take_while(|run| !run.files.iter().any(self.is_claimed)).count();
        // Too many runs go first. A merge of all runs may keep failing, as on a damaged SST, and must not stop demotions.
        if free == cluster.len() && free <= MAX_SLOW_RUNS && is_wasteful(cluster) {
            return Some(merge(cluster));
        }
        choose_window(&cluster[..free], MAX_SLOW_RUNS, self.ttl_ms).map(merge)
    }

    /// With ascending keys nothing overlaps, and small flushes would leave ever more SSTs.
    fn join_small_files(&self) -> Option<Plan> {
        let is_worth_joining = |files: &&[FileEntry]| {
            let total: u64 = files.iter().map(|file| file.live_bytes).sum();
            // No SST may be over a quarter of the total, or the last join's output would be rewritten again and again.
            files.iter().all(|file| file.live_bytes < self.small_bytes && 4 * file.live_bytes <= total)
                && !files.iter().any(self.is_claimed)
        };
        slow_runs(self.tree).iter().find_map(|run| {
            let files = run.files.windows(SMALL_FILES_TO_JOIN).find(is_worth_joining)?;
            Some(merge(&[RunPart { level: run.level, files }]))
        })
    }
}

/// Whether so many runs have stacked up that no more may be added.
pub(super) fn is_slow_stack_full(tree: &TreeManifest) -> bool {
    slow_runs(tree).len() >= STALL_SLOW_RUNS && clusters(tree).iter().any(|cluster| cluster.len() >= STALL_SLOW_RUNS)
}

/// Merges a slow SST with all that lies beneath it, which removes its deletes and what they hide. Each older run
/// contributes what overlaps the inputs so far, so no SST is left between two of them.
pub(super) fn merge_to_bottom(tree: &TreeManifest, file: &FileEntry) -> Plan {
    let from_own = slow_runs(tree).iter().skip_while(|run| run.find(&file.start) != Some(file));
    let (mut keys, mut inputs) = (file.keys(), Vec::new());
    for run in from_own {
        let files = run.overlapping(&keys);
        if let (Some(first), Some(last)) = (files.first(), files.last()) {
            keys = KeyRange { start: keys.start.min(first.start.clone()), end: keys.end.max(last.end.clone()) };
            inputs.push(RunPart { level: run.level, files });
        }
    }
    merge(&inputs)
}

fn merge(inputs: &[RunPart]) -> Plan {
    let level = inputs.last().map_or(SLOW_STACK, |oldest| oldest.level);
    Plan::in_stack(inputs.iter().map(|run| run.to_entry()).collect(), Target::Level(level))
}

/// Whether overwritten rows take too much of a cluster. An SST that has no estimate counts as overwriting in full.
fn is_wasteful(cluster: &[RunPart]) -> bool {
    let upper = cluster.iter().rev().skip(1).flat_map(|run| run.files);
    let hidden = |file: &FileEntry| file.live_bytes as f64 * f64::from(file.overwrite_percent.unwrap_or(100)) / 100.0;
    let total: u64 = cluster.iter().map(RunPart::bytes).sum();
    upper.map(hidden).sum::<f64>() > (total / BYTES_PER_OVERWRITTEN_BYTE) as f64
}

fn slow_runs(tree: &TreeManifest) -> &[RunEntry] {
    &tree.runs[tree.runs.partition_point(|run| !is_slow(run.level))..]
}

/// The clusters that have more than one run, each newest first.
fn clusters(tree: &TreeManifest) -> Vec<Vec<RunPart<'_>>> {
    let runs = slow_runs(tree);
    let mut files = Vec::from_iter(runs.iter().flat_map(|run| &run.files));
    files.sort_by_key(|file| &file.start);
    let mut spans = Vec::<(KeyRange, usize)>::new();
    for file in files {
        match spans.last_mut().filter(|(span, _)| file.start < span.end) {
            Some((span, count)) => {
                span.end = file.end.clone().max(span.end.clone());
                *count += 1;
            }
            None => spans.push((file.keys(), 1)),
        }
    }
    let cluster = |span: &KeyRange| {
        let parts = runs.iter().map(|run| RunPart { level: run.level, files: run.overlapping(span) });
        parts.filter(|part| !part.files.is_empty()).collect()
    };
    spans.iter().filter(|(_, count)| *count > 1).map(|(span, _)| cluster(span)).collect()
}
