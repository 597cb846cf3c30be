//! Ranges of row keys or qualifiers.

use std::fmt;

use bytes::Bytes;

use crate::{owned, text};

/// The keys from `start` up to, and not including, `end`. An empty `end` means no upper bound.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct KeyRange {
    /// The first key in the range.
    pub start: Bytes,
    /// The first key past the range, or empty if there is none.
    pub end: Bytes,
}

/// An estimate of how much data a key range of a table holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Estimate {
    /// The number of rows. A row that was written several times can count several times, until a compaction merges them.
    pub rows: u64,
    /// The stored size of one replica: compressed, and including dead data that no compaction has removed yet.
    pub bytes: u64,
}

impl KeyRange {
    /// The keys in `start..end`. An empty `end` means no upper bound.
    pub fn new(start: impl AsRef<[u8]>, end: impl AsRef<[u8]>) -> Self {
        Self { start: owned(start), end: owned(end) }
    }

    /// Every key.
    pub fn all() -> Self {
        Self::default()
    }

    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let prefix = prefix.as_ref();
        let mut end = prefix.to_vec();
        while end.pop_if(|last| *last == 0xff).is_some() {}
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        Self { start: owned(prefix), end: end.into() }
    }

    /// The range that holds only `key`.
    pub fn only(key: impl AsRef<[u8]>) -> Self {
        let end = Self::successor(key.as_ref());
        Self { start: end.slice(..end.len() - 1), end }
    }

    /// The smallest key that is greater than `key`.
    pub fn successor(key: &[u8]) -> Bytes {
        [key, &[0]].concat().into()
    }

    /// Whether `key` lies in the range.
    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        // An empty `start` is tested first for speed: an empty slice has a dangling pointer, on which the C library's
        // vectorised `memcmp` is slow.
        (self.start.is_empty() || key >= &self.start[..]) && self.ends_after(key)
    }

    /// Whether `key` lies before the range's end.
    #[inline]
    pub fn ends_after(&self, key: &[u8]) -> bool {
        self.end.is_empty() || key < &self.end[..]
    }

    /// Whether no key lies in the range.
    pub fn is_empty(&self) -> bool {
        !self.ends_after(&self.start)
    }

    /// The keys in both ranges, or `None` if there are none.
    pub fn intersect(&self, other: &Self) -> Option<Self> {
        let start = (&self.start).max(&other.start).clone();
        let end = if other.end.is_empty() || !self.ends_after(&other.end) { &self.end } else { &other.end };
        Some(Self { start, end: end.clone() }).filter(|range| !range.is_empty())
    }

    /// The keys that are not in the range, in the form that [`Self::union`] returns.
    #[doc(hidden)]
    pub fn complement(&self) -> Vec<Self> {
        let before = (!self.start.is_empty()).then(|| Self { start: Bytes::new(), end: self.start.clone() });
        let after = (!self.end.is_empty()).then(|| Self { start: self.end.clone(), end: Bytes::new() });
        Self::union(before.into_iter().chain(after).collect())
    }

    /// The same keys as `ranges`, as sorted ranges that neither touch nor overlap.
    #[doc(hidden)]
    pub fn union(mut ranges: Vec<Self>) -> Vec<Self> {
        ranges.retain(|range| !range.is_empty());
        ranges.sort_by(|a, b| a.start.cmp(&b.start));
        ranges.dedup_by(|next, kept| {
            let joins = kept.end.is_empty() || next.start <= kept.end;
            if joins && !kept.end.is_empty() && next.ends_after(&kept.end) {
                kept.end = next.end.clone();
            }
            joins
        });
        ranges
    }

    /// The keys that lie in both `a` and `b`. Each must be sorted and without overlap, as [`Self::union`] returns it.
    #[doc(hidden)]
    pub fn intersect_all(mut a: &[Self], mut b: &[Self]) -> Vec<Self> {
        let mut both = Vec::new();
        while let (Some(x), Some(y)) = (a.first(), b.first()) {
            both.extend(x.intersect(y));
            if !x.end.is_empty() && y.ends_after(&x.end) {
                a = &a[1..];
            } else {
                b = &b[1..];
            }
        }
        both
    }
}

impl fmt::Display for KeyRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}, {})", text::quote(&self.start), text::quote(&self.end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_range_ends_after_its_last_key() {
        assert_eq!(KeyRange::prefix(b"ab"), KeyRange::new(b"ab", b"ac"));
        assert_eq!(KeyRange::prefix(b"a\xff\xff"), KeyRange::new(b"a\xff\xff", b"b"));
        assert_eq!(KeyRange::prefix(b"\xff"), KeyRange::new(b"\xff", b""));
        assert_eq!(KeyRange::prefix(b""), KeyRange::all());
    }

    #[test]
    fn unions_and_intersections_hold_exactly_the_right_keys() {
        let keys = ["", "a", "b", "c", "d"];
        let ranges: Vec<_> = keys.iter().flat_map(|s| keys.map(|e| KeyRange::new(s, e))).collect();
        let holds = |set: &[KeyRange], key: &str| set.iter().any(|range| range.contains(key.as_bytes()));
        for (a, b) in ranges.iter().flat_map(|a| ranges.iter().map(move |b| (a, b))) {
            let either = KeyRange::union(vec![a.clone(), b.clone()]);
            assert!(either.windows(2).all(|pair| !pair[0].end.is_empty() && pair[0].end < pair[1].start));
            for c in &ranges {
                let both = KeyRange::intersect_all(&either, &KeyRange::union(vec![c.clone()]));
                for key in keys {
                    let [a, b, c] = [a, b, c].map(|range| range.contains(key.as_bytes()));
                    assert_eq!(holds(&either, key), a || b);
                    assert_eq!(holds(&both, key), (a || b) && c);
                }
            }
        }
    }
}
