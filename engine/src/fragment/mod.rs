//! Fragments: what one memtable or sorted run knows of one row in one family.
//!
//! A fragment is a *delta* over what is older, or *complete*. It is stored as one or more pieces, each
//! covering a range of qualifiers, so that a wide row is never in memory at once.
//!
//! ```text
//! piece   = floor | end: field | column...         end: first qualifier of the next piece, or empty
//! column  = qualifier: field | count << 1 | has_floor: varint | [floor] | version * count
//! version = timestamp << 1 | expiring: varint | [expires_ms: varint] | value: field
//! floor   = varint: 0 hides nothing, 1 hides everything, n hides the timestamps below n - 1
//! ```
//!
//! Columns ascend by qualifier and versions descend by timestamp. A floor hides versions of *older*
//! fragments only; every piece of a fragment repeats the fragment's floor.
//!
//! Deltas can be merged in any grouping because a floor, the version limit and a family's time to live all
//! remove versions from the low end. Whatever does not (deleting one version, or writing beneath a version
//! that has its own expiry) is evaluated by the leader and written as a complete column.

mod fold;
mod retention;
mod writer;

use terrace_common::codec::{Malformed, Reader};
use terrace_common::limits;

pub(crate) use fold::{Column, Fold};
pub(crate) use retention::{Prune, Rules};
pub(crate) use terrace_store::manifest::{Cutoff, Retention};
pub(crate) use writer::{PieceWriter, completed, put_column, put_header};

/// Hides the older versions whose timestamps are below it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Floor(u64);

impl Floor {
    pub const NONE: Self = Self(0);
    pub const COMPLETE: Self = Self(u64::MAX);

    /// What a delete of the versions up to and including a timestamp, or of all, leaves behind.
    pub fn deleting(up_to: Option<u64>) -> Self {
        up_to.filter(|&up_to| up_to < limits::TIMESTAMP).map_or(Self::COMPLETE, |up_to| Self(up_to + 1))
    }

    pub fn hides(self, timestamp: u64) -> bool {
        timestamp < self.0
    }

    fn code(self) -> u64 {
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

/// One version of a column, whose value is a slice or an owned buffer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Version<V> {
    pub timestamp: u64,
    /// When the write's own time to live ends. An expired version is invisible, but keeps its place under
    /// the version limit for as long as a live one lies beneath it.
    pub expires_ms: u64,
    pub value: V,
}

/// The `expires_ms` of a version without a time to live of its own.
pub(crate) const NEVER: u64 = u64::MAX;

impl<V> Version<V> {
    pub fn is_live(&self, now_ms: u64) -> bool {
        now_ms < self.expires_ms
    }
}

/// A piece whose header has been read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Piece<'a> {
    pub floor: Floor,
    pub end: &'a [u8],
    columns: Reader<'a>,
}

/// A column whose versions have not been read.
#[derive(Debug, Clone, Copy)]
struct ColumnHead<'a> {
    qualifier: &'a [u8],
    floor: Floor,
    count: u64,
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

    /// Whether the fragment ends with this piece, and the piece has no version: it can only hold deletes.
    pub fn is_marker(mut self) -> bool {
        while let Ok(head) = self.head() {
            match head {
                Some(ColumnHead { count: 0, .. }) => {}
                Some(_) => break,
                None => return self.end.is_empty(),
            }
        }
        false
    }

    /// The lowest and the highest timestamp of a fragment in one piece that has only puts, none of which `rules` could
    /// ever drop. Folding that by itself changes nothing.
    pub fn plain_times(mut self, rules: Rules) -> Option<(u64, u64)> {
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
    fn head(&mut self) -> Result<Option<ColumnHead<'a>>, Malformed> {
        if self.columns.is_empty() {
            return Ok(None);
        }
        let (qualifier, tagged) = (self.columns.field()?, self.columns.varint()?);
        let floor = if tagged & 1 == 1 { Floor::read(&mut self.columns)? } else { Floor::NONE };
        Ok(Some(ColumnHead { qualifier, floor, count: tagged >> 1 }))
    }

    #[inline]
    fn version(&mut self) -> Result<Version<&'a [u8]>, Malformed> {
        let tagged = self.columns.varint()?;
        let expires_ms = if tagged & 1 == 1 { self.columns.varint()? } else { NEVER };
        Ok(Version { timestamp: tagged >> 1, expires_ms, value: self.columns.field()? })
    }
}
