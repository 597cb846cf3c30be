//! Parses pieces. The parent module gives their format.

use terrace_common::codec::{Malformed, Reader};
use terrace_common::{Result, limits};

use super::retention::FoldRules;
use super::version::{CellVersion, NEVER};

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

    pub(super) fn code(self) -> u64 {
        match self {
            Self::NONE => 0,
            Self::COMPLETE => 1,
            Self(below) => below + 1,
        }
    }

    fn read(reader: &mut Reader) -> Result<Self, Malformed> {
        Ok(match reader.varint()? {
            0 => Self::NONE,
            1 => Self::COMPLETE,
            code => Self(code - 1),
        })
    }
}

/// A piece whose header has been read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Piece<'a> {
    pub floor: Floor,
    /// The qualifier at which the next piece starts, or empty in the last piece.
    pub end: &'a [u8],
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
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        Ok(Self { floor: Floor::read(&mut reader)?, end: reader.field()?, columns: reader })
    }

    /// Whether `qualifier` lies before the next piece.
    pub fn reaches(&self, qualifier: &[u8]) -> bool {
        self.end.is_empty() || qualifier < self.end
    }

    pub fn first_qualifier(&self) -> Result<Option<&'a [u8]>, Malformed> {
        Ok({ *self }.head()?.map(|head| head.qualifier))
    }

    /// Whether this is the fragment's last piece and has no versions, so that it can hold only deletes.
    pub fn is_tombstone(mut self) -> bool {
        while let Ok(head) = self.head() {
            match head {
                Some(ColumnHead { count: 0, .. }) => {}
                Some(_) => break,
                None => return self.end.is_empty(),
            }
        }
        false
    }

    /// If the fragment is a single piece of puts that `rules` could never drop, returns its lowest and highest
    /// timestamp. Folding such a fragment by itself changes nothing, so a compaction can copy it.
    pub fn plain_timestamp_range(mut self, rules: FoldRules) -> Option<(u64, u64)> {
        let is_bare = self.end.is_empty() && [Floor::NONE, Floor::COMPLETE].contains(&self.floor);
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

    /// Drops the columns before `qualifier`.
    pub fn skip_to(&mut self, qualifier: &[u8]) -> Result<(), Malformed> {
        let mut ahead = *self;
        while let Some(head) = ahead.head()?.filter(|head| head.qualifier < qualifier) {
            (0..head.count).try_for_each(|_| ahead.version().map(drop))?;
            *self = ahead;
        }
        Ok(())
    }

    #[inline]
    pub(super) fn head(&mut self) -> Result<Option<ColumnHead<'a>>, Malformed> {
        if self.columns.is_empty() {
            return Ok(None);
        }
        let (qualifier, tagged) = (self.columns.field()?, self.columns.varint()?);
        let floor = if tagged & 1 == 1 { Floor::read(&mut self.columns)? } else { Floor::NONE };
        Ok(Some(ColumnHead { qualifier, floor, count: tagged >> 1 }))
    }

    #[inline]
    pub(super) fn version(&mut self) -> Result<CellVersion<&'a [u8]>, Malformed> {
        let tagged = self.columns.varint()?;
        let expires_ms = if tagged & 1 == 1 { self.columns.varint()? } else { NEVER };
        Ok(CellVersion { timestamp: tagged >> 1, expires_ms, value: self.columns.field()? })
    }
}
