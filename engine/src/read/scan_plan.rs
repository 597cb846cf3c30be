//! Tells a scan's read-ahead which SSTs lie ahead, how long the scan is likely to be, and where its next page starts.

use std::hash::BuildHasher;
use std::sync::Arc;

use terrace_common::{IdHasher, KeyRange};

use super::query::Query;
use super::time_range::can_skip;
use crate::sst::{RunPlan, RunShape, ScanLength, ScanRuns, Sst};
use crate::tree::{BufferedRuns, RunFile};

pub(super) struct ScanPlanner<'a> {
    pub query: &'a Query<'a>,
    pub buffered: Option<&'a BufferedRuns>,
    pub reverse: bool,
    pub page_bytes: u64,
}

impl ScanPlanner<'_> {
    /// The key under which a scan's windows wait for the page that reads `range`. A collision only wastes reads.
    pub fn parking_key(&self, range: &KeyRange) -> u64 {
        let from = if self.reverse { &range.end } else { &range.start };
        let hasher = IdHasher::default();
        let key = hasher.hash_one((self.query.version.schema.id.0, self.reverse, from));
        self.query.families.iter().fold(key, |key, selection| hasher.hash_one((key, selection.position)))
    }

    /// Judges a page that has no row limit.
    pub fn length(&self, range: &KeyRange, count_only: bool) -> ScanLength {
        let takes_whole_rows = self.query.filter.is_none()
            && self.query.families.iter().all(|selection| selection.selected == [KeyRange::all()]);
        let region = &self.query.version.range;
        let (from, boundary) = if self.reverse { (&range.end, &region.end) } else { (&range.start, &region.start) };
        let comes_from_neighbour = !boundary.is_empty() && from == boundary;
        match (takes_whole_rows, count_only || comes_from_neighbour) {
            (false, _) => ScanLength::Unknown,
            (true, false) => ScanLength::Page(self.page_bytes),
            (true, true) => ScanLength::Long,
        }
    }
}

impl ScanRuns for ScanPlanner<'_> {
    fn rows_per_page(&self) -> u64 {
        let runs = self.query.families.iter().flat_map(|selection| self.query.runs(self.buffered, selection.position));
        let row_bytes = runs.filter_map(|run| run.0.first()).map(|file| file.stride_bytes).sum();
        self.page_bytes.checked_div(row_bytes).unwrap_or(0)
    }

    fn plan_from(&self, sst: &Sst, range: &KeyRange) -> Option<RunPlan> {
        let min_timestamp = self.query.select.time_range.start;
        let (mut own, mut all_bytes, mut runs) = (None, 0, 0);
        for selection in &self.query.families {
            let mut older = self.query.runs(self.buffered, selection.position);
            while let Some(run) = older.split_off_first() {
                let needs_store =
                    move |file: &&RunFile| file.sst.local_file().is_none() && !can_skip(file, older, min_timestamp);
                let files = run.overlapping(range).iter().filter(needs_store);
                let bytes: u64 = files.clone().map(|file| file.sst.size).sum();
                all_bytes += bytes;
                runs += usize::from(bytes > 0);
                if files.clone().any(|file| file.sst.serial == sst.serial) {
                    own = Some((Vec::from_iter(files), bytes));
                }
            }
        }
        let (mut files, bytes) = own?;
        if self.reverse {
            files.reverse();
        }
        let files = &files[files.iter().position(|file| file.sst.serial == sst.serial)?..];

        let mut ssts: Vec<(Arc<Sst>, KeyRange)> = Vec::with_capacity(files.len());
        for file in files {
            let keys = file.keys.intersect(range)?;
            // An SST that a range delete has cut in two appears twice in its run.
            match ssts.last_mut().filter(|(last, _)| last.serial == file.sst.serial) {
                Some((_, joined)) if self.reverse => joined.start = keys.start,
                Some((_, joined)) => joined.end = keys.end,
                None => ssts.push((file.sst.clone(), keys)),
            }
        }
        let fraction = bytes as f64 / all_bytes.max(1) as f64;
        Some(RunPlan { ssts, shape: RunShape { fraction, runs, stride_bytes: files[0].stride_bytes } })
    }
}
