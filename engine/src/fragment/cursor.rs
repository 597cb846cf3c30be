//! Reads the columns and versions of one piece in order.

use terrace_common::codec::{Malformed, Reader};
use terrace_store::sst::Position;

use super::piece::{ColumnHead, Floor, Piece};
use super::version::CellVersion;

/// Rests in one column of a piece, before those of its versions that have not been read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PieceCursor<'a> {
    pub(super) piece: Piece<'a>,
    /// `None` past the last column. Its count is of the unread versions.
    pub(super) head: Option<ColumnHead<'a>>,
    /// How many bytes of the piece were left where `head` starts.
    head_bytes_left: usize,
}

/// Where a cursor rested. It borrows nothing, and spares the next cursor on that piece from parsing up to there again.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Bookmark {
    head_bytes_left: usize,
    bytes_left: usize,
    unread: u64,
}

impl<'a> PieceCursor<'a> {
    #[inline]
    pub fn new(piece: Piece<'a>) -> Result<Self, Malformed> {
        let mut cursor = Self { piece, head: None, head_bytes_left: 0 };
        cursor.next_column().map(|()| cursor)
    }

    /// `bookmark` must come from a cursor on the same piece.
    pub fn at_bookmark(piece: Piece<'a>, bookmark: Bookmark) -> Result<Self, Malformed> {
        let all = piece.columns.0;
        let last = |bytes: usize| Ok(Reader(&all[all.len().checked_sub(bytes).ok_or(Malformed)?..]));
        let mut cursor = Self::new(Piece { columns: last(bookmark.head_bytes_left)?, ..piece })?;
        cursor.head = cursor.head.map(|head| ColumnHead { count: bookmark.unread, ..head });
        cursor.piece.columns = last(bookmark.bytes_left)?;
        Ok(cursor)
    }

    pub(super) fn bookmark(&self) -> Bookmark {
        Bookmark {
            head_bytes_left: self.head_bytes_left,
            bytes_left: self.piece.columns.0.len(),
            unread: self.unread_versions(),
        }
    }

    fn unread_versions(&self) -> u64 {
        self.head.map_or(0, |head| head.count)
    }

    /// The current column's versions must all have been read.
    #[inline]
    pub(super) fn next_column(&mut self) -> Result<(), Malformed> {
        self.head_bytes_left = self.piece.columns.0.len();
        self.head = self.piece.head()?;
        Ok(())
    }

    /// Reads the current column's next version, if it has a timestamp of at least `lowest`.
    #[inline]
    pub(super) fn next_version(&mut self, lowest: u64) -> Result<Option<CellVersion<&'a [u8]>>, Malformed> {
        let Some(head) = self.head.as_mut().filter(|head| head.count > 0) else { return Ok(None) };
        let before = self.piece.columns;
        let version = self.piece.version()?;
        if version.timestamp < lowest {
            self.piece.columns = before;
            return Ok(None);
        }
        head.count -= 1;
        Ok(Some(version))
    }

    /// Skips the cells before `position`. Returns how many of them are versions of its column.
    pub fn skip_to(&mut self, position: Position<&[u8]>) -> Result<u64, Malformed> {
        while self.head.is_some_and(|head| head.qualifier < position.qualifier) {
            while self.next_version(0)?.is_some() {}
            self.next_column()?;
        }
        let before = self.unread_versions();
        if position.is_inside_column() && self.is_in(position.qualifier) {
            while self.next_version(position.timestamp + 1)?.is_some() {}
        }
        Ok(before - self.unread_versions())
    }

    fn is_in(&self, qualifier: &[u8]) -> bool {
        self.head.is_some_and(|head| head.qualifier == qualifier)
    }

    /// How many versions of a column lie ahead in the piece.
    pub fn count_versions(mut self, qualifier: &[u8]) -> Result<u64, Malformed> {
        self.skip_to(Position::column(qualifier))?;
        Ok(if self.is_in(qualifier) { self.unread_versions() } else { 0 })
    }

    /// The first position at which the columns ahead add a version, or hide one of an older fragment.
    pub fn next_change(&mut self) -> Result<Option<Position<&'a [u8]>>, Malformed> {
        while let Some(ColumnHead { qualifier, floor, .. }) = self.head {
            let added = { *self }.next_version(0)?.map(|version| version.timestamp);
            if let Some(timestamp) = added.max(floor.highest_hidden()) {
                return Ok(Some(Position { qualifier, timestamp }));
            }
            self.next_column()?;
        }
        Ok(None)
    }

    /// Whether the piece's floor, or the current column's, hides an older fragment's version at `position`.
    pub fn hides(&self, position: Position<&[u8]>) -> bool {
        let own = self.head.filter(|head| head.qualifier == position.qualifier).map_or(Floor::NONE, |head| head.floor);
        own.max(self.piece.floor).hides(position.timestamp)
    }
}
