//! Parses pieces. The parent module gives their format.

use terrace_common::codec::{Malformed, Reader};
use terrace_common::{Result, limits};
use terrace_store::sst::Position;

use super::retention::FoldRules;
use super::version::{CellVersion, NEVER};

/// Begins a long header. No floor has this code.
pub(super) const LONG_HEADER: u64 = u64::MAX;

/// Hides the older versions whose timestamps are below it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Floor(u64);

impl Floor {
    pub const NONE: Self = Self(0);
    pub const COMPLETE: Self = Self(u64::MAX);

    /// The floor for a delete of the versions up to and including `up_to`, or of all versions.
    pub fn deleting(up_to: Option<u64>) -> Self {
        up_to.filter(|&up_to| up_to < limits::TIMESTAMP).map_or(Self::COMPLETE, |up_to| Self(up_to + 1))
    }

    pub fn hides(self, timestamp: u64) -> bool {
        timestamp < self.0
    }

    pub(super) fn highest_hidden(self) -> Option<u64> {
        self.0.checked_sub(1)
    }

    pub(super) fn code(self) -> u64 {
        match self {
            Self::NONE => 0,
            Self::COMPLETE => 1,
            Self(below) => below + 1,
        }
    }

    fn from_code(code: u64) -> Self {
        match code {
            0 => Self::NONE,
            1 => Self::COMPLETE,
            code => Self(code - 1),
        }
    }
}

/// A piece whose header has been read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Piece<'a> {
    pub floor: Floor,
    /// The position at which the next piece starts, unless this is the last.
    pub end: Option<Position<&'a [u8]>>,
    /// If a piece of an SST starts inside a column: how many versions of that column are in earlier pieces. A memtable
    /// does not keep this up to date.
    pub newer_versions: u64,
    pub(super) columns: Reader<'a>,
}

/// A column whose versions have not been read.
#[derive(Debug, Clone, Copy)]
pub(super) struct ColumnHead<'a> {
    pub qualifier: &'a [u8],
    pub floor: Floor,
    pub count: u64,
}

impl<'a> Piece<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let first = reader.varint()?;
        let floor = Floor::from_code(if first == LONG_HEADER { reader.varint()? } else { first });
        let (mut end, mut newer_versions) = (Position::column(reader.field()?), 0);
        if first == LONG_HEADER {
            end.timestamp = reader.varint()?.wrapping_sub(1);
            newer_versions = reader.varint()?;
        }
        Ok(Self { floor, end: (!end.is_start()).then_some(end), newer_versions, columns: reader })
    }

    /// Whether `position` lies before the next piece.
    #[inline]
    pub fn reaches(&self, position: Position<&[u8]>) -> bool {
        self.end.is_none_or(|end| position < end)
    }

    /// Whether this is the fragment's last piece and has no versions, so that it can hold only deletes.
    pub fn is_tombstone(mut self) -> bool {
        while let Ok(head) = self.head() {
            match head {
                Some(ColumnHead { count: 0, .. }) => {}
                Some(_) => break,
                None => return self.end.is_none(),
            }
        }
        false
    }

    /// Fails unless this is a whole fragment whose columns ascend, each with its versions newest first.
    pub fn check_whole(mut self) -> Result<(), Malformed> {
        let mut last_qualifier = None;
        while let Some(head) = self.head()? {
            let mut newer = limits::TIMESTAMP + 1;
            for _ in 0..head.count {
                let timestamp = self.version()?.timestamp;
                if timestamp >= std::mem::replace(&mut newer, timestamp) {
                    return Err(Malformed);
                }
            }
            if last_qualifier.replace(head.qualifier) >= Some(head.qualifier) {
                return Err(Malformed);
            }
        }
        if self.end.is_none() { Ok(()) } else { Err(Malformed) }
    }

    /// If the fragment is a single piece of puts that `rules` could never drop, returns its lowest and highest
    /// timestamp. Folding such a fragment by itself changes nothing, so a compaction can copy it.
    pub fn plain_timestamp_range(mut self, rules: FoldRules) -> Option<(u64, u64)> {
        let is_bare = self.end.is_none() && [Floor::NONE, Floor::COMPLETE].contains(&self.floor);
        if !is_bare || rules.retention.ttl_ms.is_some() || !rules.cutoffs.is_empty() {
            return None;
        }
        let (mut lowest, mut highest) = (u64::MAX, 0);
        while let Some(head) = self.head().ok()? {
            if head.floor != Floor::NONE || !(1..=rules.retention.versions.into()).contains(&head.count) {
                return None;
            }
            for _ in 0..head.count {
                let version = self.version().ok().filter(|version| version.expires_ms == NEVER)?;
                (lowest, highest) = (lowest.min(version.timestamp), highest.max(version.timestamp));
            }
        }
        (lowest <= highest).then_some((lowest, highest))
    }

    #[inline]
    pub(super) fn head(&mut self) -> Result<Option<ColumnHead<'a>>, Malformed> {
        if self.columns.is_empty() {
            return Ok(None);
        }
        let (qualifier, tagged) = (self.columns.field()?, self.columns.varint()?);
        let floor = if tagged & 1 == 1 { Floor::from_code(self.columns.varint()?) } else { Floor::NONE };
        Ok(Some(ColumnHead { qualifier, floor, count: tagged >> 1 }))
    }

    #[inline]
    pub(super) fn version(&mut self) -> Result<CellVersion<&'a [u8]>, Malformed> {
        let tagged = self.columns.varint()?;
        let expires_ms = if tagged & 1 == 1 { self.columns.varint()? } else { NEVER };
        Ok(CellVersion { timestamp: tagged >> 1, expires_ms, value: self.columns.field()? })
    }
}
