//! Which rows are hot, and their way from the slow levels to the hot ones.
//!
//! The [`Tracker`] is HotRAP's RALT. A get appends to a log in memory, the log is spilled to local disk in sorted
//! runs, and a *review* merges those into one run of scores. All that stays in memory is the review's [`Verdict`]:
//! filters of the rows that are hot or nearly so, and hot bytes by key range. The files have no names, so a restart
//! forgets them. That costs nothing, since a leader keeps the rows in its hot levels until it can judge them.
//!
//! Time is measured in bytes read: a score halves while gets return as much as the node's local disk holds. Of those
//! that the row cache answers, only the few that are logged count.

mod filter;
mod log;
mod promoted;
mod review;
mod run;
mod sample;
mod verdict;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use arc_swap::ArcSwap;
use terrace_common::{FamilyId, KeyRange, TableId};

use crate::cache::mix;
use filter::Filter;
use log::Log;
pub(crate) use promoted::{Batch, Promoted, Promotions};
pub(crate) use review::keep_reviewing;
use verdict::Verdict;

/// After so many half-lives without a get, a row is forgotten. A leader needs as long to judge rows that it inherits.
const MEMORY_HALF_LIVES: f64 = 4.0;

/// One family of one table. Its rows are tracked together, whichever regions they are in.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Subject([u8; 12]);

impl Subject {
    pub fn new(table: TableId, family: FamilyId) -> Self {
        let mut name = [0; 12];
        name[..8].copy_from_slice(&table.0.to_be_bytes());
        name[8..].copy_from_slice(&family.0.to_be_bytes());
        Self(name)
    }

    /// What the filters know a row by.
    pub fn mark(self, row_hash: u64) -> Mark {
        let word = |bytes: &[u8]| bytes.iter().fold(0, |word, byte| word << 8 | u64::from(*byte));
        Mark(row_hash ^ mix(word(&self.0[..8]) ^ word(&self.0[8..]) << 32))
    }

    fn key(self, row: &[u8]) -> Vec<u8> {
        [&self.0, row].concat()
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Mark(u64);

/// One get of one family of a row.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Access<'a> {
    pub subject: Subject,
    pub row: &'a [u8],
    pub mark: Mark,
    /// The size of its fragment.
    pub bytes: usize,
    /// How many gets it stands for.
    pub weight: u8,
    /// Whether the place where the row was found shows that it has been read before.
    pub is_repeat: bool,
}

#[derive(Debug)]
pub(crate) struct Tracker {
    log: Log,
    knowledge: ArcSwap<Knowledge>,
    /// What it takes at most, which is during a review.
    pub memory_bytes: AtomicU64,
}

#[derive(Debug, Clone)]
struct Knowledge {
    verdict: Arc<Verdict>,
    /// The rows that have been read since the last review began.
    recent: Arc<Filter>,
    /// While a review is under way, the rows that it has yet to judge.
    reviewed: Option<Arc<Filter>>,
}

impl Knowledge {
    fn is_recent(&self, mark: Mark) -> bool {
        self.recent.contains(mark) || self.reviewed.as_ref().is_some_and(|reviewed| reviewed.contains(mark))
    }
}

impl Tracker {
    pub fn new() -> Self {
        let recent = Arc::new(Filter::new(review::FEWEST_RECENT_ROWS, filter::MOST_BITS));
        let knowledge = Knowledge { verdict: Arc::default(), recent, reviewed: None };
        Self { log: Log::new(), knowledge: ArcSwap::from_pointee(knowledge), memory_bytes: AtomicU64::new(0) }
    }

    /// Never waits. Returns false if the get has gone unrecorded, since the log was busy or full.
    pub fn record(&self, access: Access) -> bool {
        // In this order, a review that drops the filter with the row in it has found the get in the log.
        let is_logged = self.log.add(access);
        self.knowledge.load().recent.insert(access.mark);
        is_logged
    }

    /// Whether one more get makes the row hot.
    pub fn is_due(&self, mark: Mark) -> bool {
        let knowledge = self.knowledge.load();
        let verdict = &knowledge.verdict;
        verdict.hot.contains(mark)
            || verdict.warm.contains(mark)
            || verdict.takes_newcomers && knowledge.is_recent(mark)
    }

    /// Whether two gets are enough to make a row hot.
    pub fn takes_newcomers(&self) -> bool {
        self.knowledge.load().verdict.takes_newcomers
    }

    pub fn is_hot(&self, mark: Mark) -> bool {
        self.knowledge.load().verdict.hot.contains(mark)
    }

    /// Whether the row is not hot, and no get since the last review may have changed that.
    pub fn is_cold(&self, mark: Mark) -> bool {
        let knowledge = self.knowledge.load();
        !knowledge.verdict.hot.contains(mark) && !knowledge.is_recent(mark)
    }

    /// How many bytes the hot rows in a range with an end have at most, wherever they are.
    pub fn hot_bytes(&self, subject: Subject, rows: &KeyRange) -> u64 {
        let verdict = &self.knowledge.load().verdict;
        let [start, end] = [&rows.start, &rows.end].map(|row| verdict.hot_bytes_before(&subject.key(row)));
        end - start + verdict.landmark_step
    }

    /// The bytes of all the rows that would be hot if there were room.
    pub fn demand(&self) -> u64 {
        self.knowledge.load().verdict.demand_bytes
    }

    /// In half-lives.
    pub fn clock(&self) -> f64 {
        self.knowledge.load().verdict.clock
    }

    /// If it has seen enough since the time `watched_from` on its clock to call rows cold: the wall time before
    /// which a hot file must have been written for that to be worth asking.
    pub fn judges_before_ms(&self, watched_from: Option<f64>) -> Option<u64> {
        let verdict = &self.knowledge.load().verdict;
        let from = [watched_from, verdict.lost_at].into_iter().flatten().reduce(f64::max);
        from.is_none_or(|from| verdict.clock >= from + MEMORY_HALF_LIVES).then_some(verdict.aged_before_ms)
    }
}
