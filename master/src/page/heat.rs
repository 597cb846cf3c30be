//! Fits old samples to the heat map's rows. A row is a *band* of adjacent regions, so splits and merges move its borders.

use bytes::Bytes;

/// Returns the load of each current band, whose first keys are `starts`, at the time of a past sample.
///
/// `past` has the first key and load of each band at that time. A past band's load is divided evenly among the current
/// bands that it overlaps.
pub(super) fn project(past: &[(Bytes, u64)], starts: &[Bytes]) -> Vec<u64> {
    let mut cells = vec![0; starts.len()];
    for (at, (start, load)) in past.iter().enumerate() {
        let first = starts.partition_point(|other| other <= start).saturating_sub(1);
        let end = past.get(at + 1).map_or(starts.len(), |(end, _)| starts.partition_point(|other| other < end));
        let covered = cells.get_mut(first..end).unwrap_or_default();
        let share = load / covered.len().max(1) as u64;
        covered.iter_mut().for_each(|cell| *cell += share);
    }
    cells
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn traffic_follows_its_keys_through_splits_and_merges() {
        let past = [("", 100), ("m", 10), ("t", 1)].map(|(start, load)| (Bytes::from(start), load));
        assert_eq!(project(&past, &["", "g", "m"].map(Bytes::from)), [50, 50, 11]);
        assert_eq!(project(&past, &[]), [0; 0]);
    }
}
