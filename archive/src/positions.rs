//! The positions of a range of keys whose parts stand at different changes.

use terrace_common::KeyRange;
use terrace_proto::cluster::SourcePosition;
use terrace_proto::key_range;

use crate::plan::Position;

/// In key order and without overlap. Neighbours at the same sequence are joined.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Positions(Vec<Position>);

impl Positions {
    pub fn iter(&self) -> impl Iterator<Item = &Position> {
        self.0.iter()
    }

    /// Whether every key of `range`, and no other, has a position.
    pub fn cover(&self, range: &KeyRange) -> bool {
        KeyRange::union(self.iter().map(|position| position.range.clone()).collect()) == std::slice::from_ref(range)
    }

    /// The positions of the keys in `range`.
    pub fn within(&self, range: &KeyRange) -> impl Iterator<Item = Position> {
        let first = self.0.partition_point(|position| !position.range.ends_after(&range.start));
        self.0[first..].iter().map_while(|it| Some(Position { range: it.range.intersect(range)?, ..it.clone() }))
    }

    /// Moves the keys of `position` there.
    pub fn set(&mut self, position: Position) {
        let outside = position.range.complement();
        *self = outside.iter().flat_map(|range| self.within(range)).chain([position]).collect();
    }
}

impl FromIterator<Position> for Positions {
    fn from_iter<I: IntoIterator<Item = Position>>(positions: I) -> Self {
        let mut positions = Vec::from_iter(positions);
        positions.sort_by(|a, b| a.range.start.cmp(&b.range.start));
        positions.dedup_by(|next, kept| {
            let joins = kept.sequence == next.sequence && kept.range.end == next.range.start;
            if joins {
                kept.range.end = next.range.end.clone();
                kept.changed_ms = kept.changed_ms.min(next.changed_ms);
            }
            joins
        });
        Self(positions)
    }
}

impl From<&[SourcePosition]> for Positions {
    fn from(stored: &[SourcePosition]) -> Self {
        let decode = |it: &SourcePosition| Position {
            range: key_range(&it.range),
            sequence: it.sequence,
            changed_ms: it.changed_ms,
        };
        stored.iter().map(decode).collect()
    }
}

impl From<Position> for SourcePosition {
    fn from(Position { range, sequence, changed_ms }: Position) -> Self {
        Self { range: Some(range.into()), sequence, changed_ms }
    }
}

impl From<&Positions> for Vec<SourcePosition> {
    fn from(positions: &Positions) -> Self {
        positions.iter().cloned().map(Into::into).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(start: &str, end: &str, sequence: u64) -> Position {
        Position { range: KeyRange::new(start, end), sequence, changed_ms: 10 * sequence }
    }

    #[test]
    fn moving_some_keys_divides_a_position_and_moving_the_rest_joins_it_again() {
        let mut positions = Positions::from_iter([at("", "", 1)]);
        positions.set(at("g", "m", 2));
        assert_eq!(positions.0, [at("", "g", 1), at("g", "m", 2), at("m", "", 1)]);
        assert_eq!(Vec::from_iter(positions.within(&KeyRange::new("g", "p"))), [at("g", "m", 2), at("m", "p", 1)]);
        positions.set(at("m", "", 2));
        positions.set(at("", "g", 2));
        assert_eq!(positions.0, [at("", "", 2)]);
        assert!(positions.cover(&KeyRange::all()) && !Positions::default().cover(&KeyRange::all()));
        assert!(!Positions::from_iter([at("", "g", 1), at("m", "", 1)]).cover(&KeyRange::all()));
    }
}
