//! Chooses which runs of a stack to merge, from their sizes.
//!
//! Merging `n` runs of equal size rewrites each byte once, and makes its run `n` times larger. For unequal sizes, the
//! *fan-in* is the geometric mean, over all bytes, of how many times larger a byte's run becomes. Four equal runs have
//! a fan-in of 4, and a small run with a large one has hardly more than 1. A byte is rewritten about
//! `log(tree / flush) / log(fan-in)` times in its life, so the best *window* of neighbouring runs is the one with the
//! highest fan-in.

use terrace_store::manifest::{FileEntry, RunEntry};

/// A window with this fan-in is merged even if the stack may have more runs. Four runs of about one size reach it. At 3,
/// small regions keep one run fewer, and rewrite about a sixth more.
const GOOD_FAN_IN: f64 = 3.75;
/// The most runs in one window. A job holds a chunk of each run in memory, and a wider window would save little rewriting.
const MAX_WINDOW_RUNS: usize = 8;
/// An SST is dropped unread only once all of it has expired. So windows whose timestamps span more than this part of the
/// family's time to live are avoided. Smaller parts would free space sooner, but need more runs.
const TTL_PARTS: u64 = 3;

/// Some neighbouring SSTs of one run.
#[derive(Debug, Clone, Copy)]
pub(super) struct RunPart<'a> {
    pub level: u32,
    pub files: &'a [FileEntry],
}

impl<'a> RunPart<'a> {
    pub fn whole(run: &'a RunEntry) -> Self {
        Self { level: run.level, files: &run.files }
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.live_bytes).sum()
    }

    pub fn to_entry(self) -> RunEntry {
        RunEntry { level: self.level, files: self.files.to_vec() }
    }
}

/// The best window of `runs`, if it is a good one or there are more than `max_runs`. `ttl_ms` is given if SSTs expire.
pub(super) fn choose_window<'r, 'a>(
    runs: &'r [RunPart<'a>],
    max_runs: usize,
    ttl_ms: Option<u64>,
) -> Option<&'r [RunPart<'a>]> {
    let windows = (2..=runs.len().min(MAX_WINDOW_RUNS)).flat_map(|count| runs.windows(count));
    let merit = |window: &[RunPart]| match ttl_ms {
        // A merge is worth the logarithm of its fan-in, so the fourth root makes this one worth a quarter as much. It is then
        // chosen only if the stack has too many runs and every other window is poor.
        Some(ttl_ms) if timestamp_span(window) > ttl_ms / TTL_PARTS => fan_in(window).powf(0.25),
        _ => fan_in(window),
    };
    let (merit, window) = windows.map(|window| (merit(window), window)).max_by(|a, b| a.0.total_cmp(&b.0))?;
    (merit >= GOOD_FAN_IN || runs.len() > max_runs).then_some(window)
}

fn fan_in(window: &[RunPart]) -> f64 {
    let sizes = || window.iter().map(|run| run.bytes().max(1) as f64);
    let total: f64 = sizes().sum();
    sizes().map(|size| size / total * (total / size).ln()).sum::<f64>().exp()
}

fn timestamp_span(window: &[RunPart]) -> u64 {
    let newest = |run: &RunPart| run.files.iter().map(|file| file.max_timestamp).max().unwrap_or(0);
    let oldest = window.iter().flat_map(|run| run.files).map(|file| file.min_timestamp).min().unwrap_or(0);
    window.iter().map(newest).max().unwrap_or(0).saturating_sub(oldest)
}
