//! Chooses the chunks that follow a position. This file does no I/O.

use bytes::Bytes;
use terrace_common::KeyRange;
use terrace_proto::cluster::RegionDescriptor;
use terrace_proto::key_range;

use crate::format::StoredChunk;

/// A salvage raises a region's sequence to a multiple of this, which starts a new *line* of history. A region would need
/// 35 years at 1,000 changes a second to get from one to the next, so no change of the lost replicas has such a number.
pub const LINE_STEP: u64 = 1 << 40;
/// The most chunks in a page. They are fetched at once, so this many hide the store's latency when they are small.
const MAX_CHUNKS: usize = 64;

/// A place in the history of some keys, all of which have had the same changes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Position {
    pub range: KeyRange,
    /// The last change that lies behind.
    pub sequence: u64,
    /// No later change was committed before this time, unless the region's clock was reset.
    pub changed_ms: u64,
}

impl Position {
    /// The position after the last change that a descriptor's SSTs hold.
    pub fn of(descriptor: &RegionDescriptor) -> Self {
        Self { range: key_range(&descriptor.range), sequence: descriptor.sequence, changed_ms: descriptor.changed_ms }
    }

    /// Whether a chunk has a later change for any of the keys.
    pub(crate) fn precedes(&self, chunk: &StoredChunk) -> bool {
        chunk.entry.last_sequence > self.sequence && chunk.range().intersect(&self.range).is_some()
    }
}

/// What follows a page of changes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PageEnd {
    /// The next read may find more.
    More,
    /// The archive has no later change.
    Head,
    /// The keys below this one and those from it on have different next changes, so each part needs its own position.
    Divides(Bytes),
    /// The next change is missing, and later ones are not. It may be on its way, since a split's two halves upload
    /// independently, unless the later ones follow a salvage.
    Gap { next_ms: u64, is_new_line: bool },
    /// The object with this name is damaged, and may have the next change.
    Damaged(String),
}

/// The chunks that follow `from` without a gap. `candidates` are sorted by their first sequence. The end is
/// [`PageEnd::More`] if the chunks reach `max_bytes`.
pub(crate) fn plan<'a>(
    candidates: &'a [StoredChunk],
    from: &Position,
    max_bytes: usize,
) -> (Vec<&'a StoredChunk>, PageEnd) {
    let (mut chosen, mut bytes) = (Vec::new(), 0);
    let mut at = from.clone();
    let mut after_gap = None;
    for chunk in candidates {
        if !at.precedes(chunk) {
            continue;
        }
        match fit(chunk, &at) {
            Fit::Later => after_gap = after_gap.or(Some(chunk)),
            Fit::Divides(key) => return (chosen, PageEnd::Divides(key)),
            Fit::Next => {
                chosen.push(chunk);
                at.sequence = chunk.entry.last_sequence;
                bytes += chunk.entry.raw_bytes as usize;
                after_gap = None;
                if bytes >= max_bytes || chosen.len() == MAX_CHUNKS {
                    return (chosen, PageEnd::More);
                }
            }
        }
    }
    let gap = |chunk: &StoredChunk| PageEnd::Gap {
        next_ms: chunk.entry.first_ms,
        is_new_line: previous_sequence(chunk, &at.range) / LINE_STEP > at.sequence / LINE_STEP,
    };
    (chosen, after_gap.map_or(PageEnd::Head, gap))
}

enum Fit {
    /// It has the next change of all the keys.
    Next,
    /// It has the next change of the keys on one side of this key.
    Divides(Bytes),
    Later,
}

/// `chunk` has a later change than `at`, for some of its keys.
fn fit(chunk: &StoredChunk, at: &Position) -> Fit {
    let is_inside = |key: &&Bytes| **key > at.range.start && at.range.ends_after(key);
    if chunk.entry.first_sequence > at.sequence {
        // The two sides of a merge may each follow a different change.
        let merge = chunk.entry.merge.as_ref().filter(|merge| is_inside(&&merge.key));
        if let Some(merge) = merge.filter(|merge| merge.lower_sequence != merge.upper_sequence) {
            let follows_one_side = [merge.lower_sequence, merge.upper_sequence].contains(&at.sequence);
            return if follows_one_side { Fit::Divides(merge.key.clone()) } else { Fit::Later };
        }
        if previous_sequence(chunk, &at.range) != at.sequence {
            return Fit::Later;
        }
    }
    let range = chunk.range();
    [&range.start, &range.end].into_iter().find(is_inside).map_or(Fit::Next, |key| Fit::Divides(key.clone()))
}

/// The change that a chunk follows, for the first of `keys`.
fn previous_sequence(chunk: &StoredChunk, keys: &KeyRange) -> u64 {
    match &chunk.entry.merge {
        Some(merge) if keys.start < merge.key => merge.lower_sequence,
        Some(merge) => merge.upper_sequence,
        None => chunk.entry.first_sequence - 1,
    }
}
