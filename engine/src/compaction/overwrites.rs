//! Estimates how many rows of a new slow run overwrite older slow rows, by probing the older runs' filters.

use terrace_store::Store;
use terrace_store::manifest::RunEntry;

use super::probe::RunProbe;
use crate::tree::Run;

/// About how many rows a job probes. That puts its estimate within 5 points or so, and the errors of several jobs cancel.
/// Each probe may read an index partition of each older run from local disk.
const SAMPLES: u64 = 128;

pub(super) struct OverwriteSample<'a> {
    older: RunProbe<'a>,
    overlaps_older: bool,
    /// One row in so many is probed.
    stride: u64,
    rows: u64,
    /// The probes that had an answer, and those that found the row.
    probes: u64,
    hits: u64,
}

impl<'a> OverwriteSample<'a> {
    pub fn new(inputs: &[RunEntry], older: &'a [Run], store: &'a Store) -> Self {
        let files = || inputs.iter().flat_map(|run| &run.files);
        let overlaps_older = files().any(|file| older.iter().any(|run| !run.overlapping(&file.keys()).is_empty()));
        let stride = (files().map(|file| file.share_of(file.rows)).sum::<u64>() / SAMPLES).max(1);
        Self { older: RunProbe::new(older, store), overlaps_older, stride, rows: 0, probes: 0, hits: 0 }
    }

    /// Whether the key ranges alone show that nothing is overwritten.
    pub fn is_needless(&self) -> bool {
        !self.overlaps_older
    }

    /// Must be called for each row, in key order.
    pub async fn offer(&mut self, row: &[u8]) {
        if self.overlaps_older
            && self.rows.is_multiple_of(self.stride)
            && let Some(is_hit) = self.older.passes_filters(row).await
        {
            self.probes += 1;
            self.hits += u64::from(is_hit);
        }
        self.rows += 1;
    }

    /// `None` if the filters of most sampled rows were not on local disk. The few answers would be biased, since one
    /// filter can say that a row is there, but all are needed to say that it is not.
    pub fn percent(&self) -> Option<u32> {
        if !self.overlaps_older {
            return Some(0);
        }
        (2 * self.probes > self.rows / self.stride).then(|| (100 * self.hits / self.probes) as u32)
    }
}
