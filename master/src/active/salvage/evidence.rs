//! Chooses the state that a region is rebuilt from, and the key at which the region ends. This file does no I/O.

use bytes::Bytes;
use terrace_common::{KeyRange, NodeId, RegionId};
use terrace_proto::cluster::{RaftLogId, RegionDescriptor};
use terrace_proto::{SALVAGE_INDEX_STEP, key_range};

/// Where a candidate is kept.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Source {
    /// A replica on a server. `log` names the Raft log that was set aside with it, and is empty for a running replica.
    Survivor { node: NodeId, log: String, last: RaftLogId, problems: Vec<String> },
    /// A checkpoint in the object with this name.
    Checkpoint(String),
    /// The descriptor that the region was created with, or an empty region.
    Initial,
}

/// A state that the region could be rebuilt from.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Candidate {
    pub source: Source,
    pub descriptor: RegionDescriptor,
}

/// The key range that some region had at one of its epochs.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Extent {
    pub id: RegionId,
    pub epoch: u64,
    pub range: KeyRange,
}

impl Extent {
    pub fn of(descriptor: &RegionDescriptor) -> Self {
        Self { id: RegionId(descriptor.region_id), epoch: descriptor.epoch, range: key_range(&descriptor.range) }
    }

    /// Whether this extent, if it was committed, proves that the region of `other` has ceased to exist.
    fn supersedes(&self, other: &Self) -> bool {
        self.id != other.id && self.epoch > other.epoch && self.range.contains(&other.range.start)
    }
}

/// All that is known of a lost region, and of its table.
#[derive(Debug, Default)]
pub(super) struct Evidence {
    pub id: RegionId,
    /// The region's first key.
    pub start: Bytes,
    /// The range of each contains `start`.
    pub candidates: Vec<Candidate>,
    /// The regions that servers have reported, in key order, each with its upper neighbour.
    pub reported: Vec<(Extent, RegionId)>,
    /// Extents from checkpoints and from stored Raft snapshots, which are therefore committed.
    pub stored: Vec<Extent>,
}

impl Evidence {
    /// The candidate with the latest state.
    pub fn best(&self) -> Option<&Candidate> {
        self.best_of(|_| true)
    }

    /// The same among those in the store.
    pub fn best_stored(&self) -> Option<&Candidate> {
        self.best_of(|candidate| !matches!(candidate.source, Source::Survivor { .. }))
    }

    fn best_of(&self, is_eligible: impl Fn(&&Candidate) -> bool) -> Option<&Candidate> {
        let is_own_checkpoint =
            |it: &&Candidate| matches!(it.source, Source::Checkpoint(_)) && it.descriptor.region_id == self.id.0;
        let checkpointed =
            self.candidates.iter().filter(is_own_checkpoint).map(|it| it.descriptor.manifest_index).max();
        // A survivor that is behind the region's own checkpoint is ruled out even if its epoch is higher. That epoch
        // may come from an entry that was never committed, while the group went on without the survivor.
        let is_current = |it: &&Candidate| {
            it.descriptor.region_id != self.id.0 || Some(it.descriptor.manifest_index) >= checkpointed
        };
        self.candidates.iter().filter(is_eligible).filter(is_current).max_by_key(|Candidate { source, descriptor }| {
            let last = match source {
                Source::Survivor { last, .. } => Some((last.term, last.leader, last.index)),
                _ => None,
            };
            (descriptor.epoch, descriptor.manifest_index, last)
        })
    }

    /// A survivor that has later writes than `checkpoint`, although the checkpoint outranks it. That happens when the
    /// group compacted after the survivor had dropped out, or when the checkpoint is that of an interrupted salvage.
    /// Some of the survivor's SSTs may have been collected since.
    pub fn survivor_with_later_writes(&self, checkpoint: &RegionDescriptor) -> Option<&Candidate> {
        let is_from_salvage = checkpoint.manifest_index.is_multiple_of(SALVAGE_INDEX_STEP);
        let has_later_writes = |Candidate { source, descriptor }: &&Candidate| {
            matches!(source, Source::Survivor { .. })
                && descriptor.region_id == checkpoint.region_id
                && (descriptor.epoch == checkpoint.epoch || is_from_salvage)
                && descriptor.clock_ms > checkpoint.clock_ms
        };
        self.candidates.iter().filter(has_later_writes).max_by_key(|candidate| candidate.descriptor.clock_ms)
    }

    /// The range and the upper neighbour that the region gets if it is rebuilt from `descriptor`. The range ends where
    /// the next region that may still exist begins.
    pub fn bounds(&self, descriptor: &RegionDescriptor) -> (KeyRange, RegionId) {
        let exists = |extent: &&Extent| !self.stored.iter().any(|other| other.supersedes(extent));
        let is_above = |extent: &&Extent| extent.id != self.id && extent.range.start > self.start;
        let reported = self.reported.iter().map(|(extent, _)| extent).filter(is_above).find(exists);
        let mut split_off: Vec<_> =
            self.stored.iter().filter(is_above).filter(|it| it.epoch > descriptor.epoch).collect();
        split_off.sort_by_key(|extent| &extent.range.start);
        let others = reported.into_iter().chain(split_off.into_iter().find(exists));
        let own = self.reported.iter().find(|(extent, _)| extent.id == self.id && extent.epoch > descriptor.epoch);
        // If two sources give the same end key, the earlier one here has the more recent id of the neighbour.
        let borders = others
            .map(|extent| (extent.range.start.clone(), extent.id))
            .chain(own.map(|(extent, next)| (extent.range.end.clone(), *next)))
            .chain([(key_range(&descriptor.range).end, RegionId(descriptor.next_region_id))]);
        let (end, next) = borders.filter(|(key, _)| !key.is_empty()).min_by(|a, b| a.0.cmp(&b.0)).unwrap_or_default();
        (KeyRange { start: self.start.clone(), end }, next)
    }

    pub fn highest_epoch(&self) -> u64 {
        let extents = self.reported.iter().map(|(extent, _)| extent).chain(&self.stored);
        extents.map(|it| it.epoch).chain(self.candidates.iter().map(|it| it.descriptor.epoch)).max().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn descriptor(region_id: u64, epoch: u64, start: &str, end: &str, next_region_id: u64) -> RegionDescriptor {
        let range = Some(KeyRange::new(start, end).into());
        RegionDescriptor { region_id, epoch, range, next_region_id, ..RegionDescriptor::default() }
    }

    fn reported(descriptor: &RegionDescriptor) -> (Extent, RegionId) {
        (Extent::of(descriptor), RegionId(descriptor.next_region_id))
    }

    #[test]
    fn a_region_ends_where_another_that_may_exist_begins() {
        let (source, child) = (descriptor(2, 3, "", "", 0), descriptor(5, 4, "m", "", 0));
        let bounds =
            |reported, stored| Evidence { id: RegionId(2), reported, stored, ..Evidence::default() }.bounds(&source);
        let (whole, lower) = ((KeyRange::all(), RegionId(0)), (KeyRange::new("", "m"), RegionId(5)));
        assert_eq!(bounds(vec![], vec![]), whole);
        assert_eq!(bounds(vec![reported(&child)], vec![]), lower);
        assert_eq!(bounds(vec![], vec![Extent::of(&child)]), lower);
        assert_eq!(bounds(vec![reported(&descriptor(2, 4, "", "m", 5))], vec![]), lower);

        // Only a checkpoint proves that a merge was committed.
        let merged = descriptor(5, 2, "m", "", 0);
        assert_eq!(bounds(vec![reported(&merged)], vec![Extent::of(&merged)]), lower);
        assert_eq!(bounds(vec![reported(&merged)], vec![Extent::of(&source)]), whole);
    }

    #[test]
    fn a_survivor_wins_unless_a_checkpoint_has_later_files() {
        let candidate = |source, epoch, manifest_index| Candidate {
            source,
            descriptor: RegionDescriptor { manifest_index, ..descriptor(2, epoch, "", "", 0) },
        };
        let survivor = |index| Source::Survivor {
            node: NodeId(1),
            log: String::new(),
            last: RaftLogId { term: 2, leader: 1, index },
            problems: Vec::new(),
        };
        let checkpoint = candidate(Source::Checkpoint(String::new()), 1, 10);
        let best = |others: &[Candidate]| {
            let candidates = [others, std::slice::from_ref(&checkpoint)].concat();
            Evidence { id: RegionId(2), candidates, ..Evidence::default() }.best().unwrap().clone()
        };
        let longest = candidate(survivor(14), 1, 10);
        assert_eq!(best(&[longest.clone(), candidate(survivor(12), 1, 10)]), longest);
        assert_eq!(best(&[candidate(survivor(8), 1, 5)]), checkpoint);
        assert_eq!(best(&[candidate(survivor(8), 2, 8)]), checkpoint);
    }
}
