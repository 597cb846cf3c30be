//! The cached routes of one table, as a map from keys to regions. Any of them may be out of date.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_proto::v1;

use crate::KeyRange;
use crate::net::{Server, Servers};

/// The place in a table that a call is for.
#[derive(Clone, Copy)]
pub(crate) enum Target<'a> {
    Key(&'a [u8]),
    /// The last key of a range with this end.
    Before(&'a [u8]),
}

pub(crate) struct Region {
    pub id: u64,
    pub epoch: u64,
    pub range: KeyRange,
    /// Never empty.
    pub(super) replicas: Vec<Arc<Server>>,
    /// The server that answered last, or else the one that the master named. It need not be one of `replicas`.
    pub(super) leader: Mutex<Arc<Server>>,
    /// Counts stale reads, which go to the replicas in turn.
    pub(super) next_replica: AtomicUsize,
}

impl Region {
    /// `None` if the description names no server, or has an empty range.
    pub(super) fn new(from: v1::Region, servers: &Servers) -> Option<Self> {
        let range = KeyRange::from(from.range.unwrap_or_default());
        let mut replicas: Vec<_> = from.replicas.iter().map(|address| servers.get(address)).collect();
        let leader = if from.leader.is_empty() { replicas.first()?.clone() } else { servers.get(&from.leader) };
        if replicas.is_empty() {
            replicas.push(leader.clone());
        }
        let (leader, next_replica) = (Mutex::new(leader), AtomicUsize::new(0));
        (!range.is_empty()).then_some(Self { id: from.id, epoch: from.epoch, range, replicas, leader, next_replica })
    }

    /// Whether `known` describes the same region and is at least as recent. A tie goes to `known`, because its guess of
    /// the leader has been corrected by calls.
    fn is_superseded_by(&self, known: &Self) -> bool {
        let same_replicas = || self.replicas.iter().map(Arc::as_ptr).eq(known.replicas.iter().map(Arc::as_ptr));
        self.id == known.id && (self.epoch < known.epoch || (self.epoch == known.epoch && same_replicas()))
    }
}

/// Spans of keys that do not overlap, by their first key.
///
/// A span is smaller than its region's range once a newer region has taken the rest. Such a route is stale, but it is
/// kept, because its servers can redirect a call while no master is up.
#[derive(Default)]
pub(super) struct RegionMap {
    spans: BTreeMap<Bytes, (KeyRange, Arc<Region>)>,
}

impl RegionMap {
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub fn find(&self, target: Target<'_>) -> Option<&Arc<Region>> {
        let upper = match target {
            Target::Key(key) => Included(key),
            Target::Before([]) => Unbounded,
            Target::Before(end) => Excluded(end),
        };
        let (span, region) = self.spans.range::<[u8], _>((Unbounded, upper)).next_back()?.1;
        let reaches = match target {
            Target::Key(key) => span.ends_after(key),
            Target::Before(end) => span.end.is_empty() || (!end.is_empty() && end <= &span.end[..]),
        };
        reaches.then_some(region)
    }

    pub fn insert(&mut self, region: Region) {
        let range = region.range.clone();
        let upper = if range.end.is_empty() { Unbounded } else { Excluded(&range.end[..]) };
        let below = self.spans.range::<[u8], _>((Unbounded, upper)).rev().map(|(_, entry)| entry);
        let overlapped: Vec<_> = below.take_while(|(span, _)| span.ends_after(&range.start)).cloned().collect();
        // If the known entry has the same epoch but a smaller span, a late report of an older region has taken part of
        // its keys. The new entry must then win them back.
        let is_newer = |(span, known): &(KeyRange, Arc<Region>)| {
            region.is_superseded_by(known) && (region.epoch < known.epoch || *span == range)
        };
        if overlapped.iter().any(is_newer) {
            return;
        }
        for (span, old) in overlapped {
            self.spans.remove(&span.start);
            if span.start < range.start {
                self.put(KeyRange { start: span.start.clone(), end: range.start.clone() }, old.clone());
            }
            if !range.end.is_empty() && span.ends_after(&range.end) {
                self.put(KeyRange { start: range.end.clone(), end: span.end }, old);
            }
        }
        self.put(range, Arc::new(region));
    }

    fn put(&mut self, span: KeyRange, region: Arc<Region>) {
        self.spans.insert(span.start.clone(), (span, region));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn map(regions: &[(u64, u64, &str, &str)]) -> RegionMap {
        let (servers, mut map) = (Servers::default(), RegionMap::default());
        for &(id, epoch, start, end) in regions {
            let range = Some(KeyRange::new(start, end).into());
            let described = v1::Region { id, epoch, range, leader: "a:1".into(), ..Default::default() };
            map.insert(Region::new(described, &servers).unwrap());
        }
        map
    }

    fn ids<const N: usize>(
        map: &RegionMap,
        target: fn(&'static [u8]) -> Target<'static>,
        keys: [&'static str; N],
    ) -> [u64; N] {
        keys.map(|key| map.find(target(key.as_bytes())).map_or(0, |region| region.id))
    }

    #[test]
    fn keys_and_range_ends_find_their_regions_and_gaps_find_none() {
        let map = map(&[(1, 1, "", "c"), (2, 1, "c", "f"), (3, 1, "m", "x")]);
        assert_eq!(ids(&map, Target::Key, ["", "b", "c", "f", "m", "x"]), [1, 1, 2, 0, 3, 0]);
        assert_eq!(ids(&map, Target::Before, ["c", "d", "f", "g", "m", "x", ""]), [1, 2, 2, 0, 0, 3, 0]);
    }

    #[test]
    fn a_newer_region_takes_only_its_own_keys() {
        let map = map(&[(1, 1, "", ""), (2, 2, "c", "f")]);
        assert_eq!(ids(&map, Target::Key, ["a", "c", "f"]), [1, 2, 1]);
    }

    #[test]
    fn a_merge_replaces_both_halves_and_a_late_report_does_not_undo_it() {
        let map = map(&[(1, 1, "", "c"), (2, 1, "c", ""), (1, 2, "", ""), (1, 1, "", "c")]);
        assert_eq!(map.spans.len(), 1);
        assert_eq!(map.find(Target::Key(b"a")).unwrap().epoch, 2);
    }

    #[test]
    fn a_region_wins_back_the_keys_that_a_late_report_took() {
        let map = map(&[(1, 2, "", ""), (2, 1, "c", ""), (1, 2, "", "")]);
        assert_eq!(ids(&map, Target::Key, ["a", "d"]), [1, 1]);
    }
}
