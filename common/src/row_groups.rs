//! Row groups: runs of keys that stay in one region, so that one log entry can change several of their rows.
//!
//! A group's keys are contiguous, and its name is the lowest of them. So a region may start exactly at the keys that
//! are their own group's name.

use std::fmt;

use crate::{Error, KeyRange, Result, limits, text};

/// How a table's row keys form groups. No split divides a group, and a transaction may use any rows of one group.
///
/// ```
/// # use terrace_common::RowGroups;
/// assert_eq!(RowGroups::Delimiter(b'#').group_of(b"ada#savings#2"), b"ada#");
/// assert_eq!(RowGroups::Bytes(4).group_of(b"0042-cart"), b"0042");
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RowGroups {
    /// A key's group is its start, through the first occurrence of this byte. A key without it is a group of its own.
    Delimiter(u8),
    /// A key's group is its first so many bytes. A shorter key is a group of its own.
    Bytes(u32),
}

impl RowGroups {
    /// The name of a key's group: the start that the key shares with the group's other keys.
    pub fn group_of(self, key: &[u8]) -> &[u8] {
        self.prefix_of(key).unwrap_or(key)
    }

    /// All the keys in the group of `key`.
    pub fn keys_of(self, key: &[u8]) -> KeyRange {
        self.prefix_of(key).map_or_else(|| KeyRange::only(key), KeyRange::prefix)
    }

    /// `None` for a key that is a group of its own.
    fn prefix_of(self, key: &[u8]) -> Option<&[u8]> {
        match self {
            Self::Delimiter(delimiter) => key.iter().position(|byte| *byte == delimiter).map(|at| &key[..=at]),
            Self::Bytes(bytes) => key.get(..bytes as usize),
        }
    }

    /// The group that has all the keys of `range`, if one does.
    #[doc(hidden)]
    pub fn group_of_range(self, range: &KeyRange) -> Option<&[u8]> {
        let group = self.keys_of(&range.start);
        let is_inside = group.end.is_empty() || !range.ends_after(&group.end);
        is_inside.then(|| self.group_of(&range.start))
    }

    /// Refuses a key at which no region may start.
    #[doc(hidden)]
    pub fn check_split_key(self, key: &[u8]) -> Result<()> {
        let group = self.group_of(key);
        if group == key {
            return Ok(());
        }
        let (key, group) = (text::quote(key), text::quote(group));
        Err(Error::invalid(format!("a split at {key} would divide the row group {group}: split at {group} instead")))
    }

    #[doc(hidden)]
    pub fn validate(self) -> Result<()> {
        match self {
            Self::Bytes(bytes) if !(1..=limits::ROW_KEY_BYTES).contains(&(bytes as usize)) => Err(Error::invalid(
                format!("a row group is named by 1 to {} bytes of its keys, not {bytes}", limits::ROW_KEY_BYTES),
            )),
            _ => Ok(()),
        }
    }
}

/// Says which part of a key names its group.
impl fmt::Display for RowGroups {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Delimiter(delimiter) => write!(f, "through the first {}", text::quote([*delimiter])),
            Self::Bytes(1) => f.write_str("the first byte"),
            Self::Bytes(bytes) => write!(f, "the first {bytes} bytes"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every key of 1 to 3 bytes over an alphabet with both extremes and the neighbours of the delimiters, in order.
    fn keys() -> Vec<Vec<u8>> {
        let alphabet = [0, b'"', b'#', b'$', 0xfe, 0xff];
        let extend = |keys: &Vec<Vec<u8>>| {
            Some(keys.iter().flat_map(|key| alphabet.map(|byte| [&key[..], &[byte]].concat())).collect())
        };
        let mut keys: Vec<_> =
            std::iter::successors(Some(vec![Vec::new()]), extend).skip(1).take(3).flatten().collect();
        keys.sort();
        keys
    }

    #[test]
    fn a_group_is_a_range_and_a_region_may_start_only_at_its_ends() {
        let keys = keys();
        for groups in [0, b'#', 0xff].map(RowGroups::Delimiter).into_iter().chain([1, 2].map(RowGroups::Bytes)) {
            for (at, key) in keys.iter().enumerate() {
                let (group, range) = (groups.group_of(key), groups.keys_of(key));
                assert!(keys.iter().all(|other| range.contains(other) == (groups.group_of(other) == group)));
                assert_eq!(groups.group_of_range(&range), Some(group));
                assert!(groups.check_split_key(&range.start).is_ok() && groups.check_split_key(&range.end).is_ok());
                let divides = at > 0 && groups.group_of(&keys[at - 1]) == group;
                assert_eq!(groups.check_split_key(key).is_err(), divides, "{groups:?} {key:?}");
            }
        }
    }

    #[test]
    fn a_range_that_leaves_its_first_group_has_none() {
        let groups = RowGroups::Delimiter(b'#');
        assert_eq!(groups.group_of_range(&KeyRange::new("a#1", "a#5")), Some(&b"a#"[..]));
        for (start, end) in [("a#1", ""), ("a#1", "a$\0"), ("a", "a$"), ("", "")] {
            assert_eq!(groups.group_of_range(&KeyRange::new(start, end)), None);
        }
    }
}
