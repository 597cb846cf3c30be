//! Encodes pieces.

use prost::encoding::encoded_len_varint;
use terrace_common::codec::{put_field, put_varint};
use terrace_store::sst::Position;

use super::fold::Column;
use super::piece::{Floor, LONG_HEADER, Piece};
use super::version::{CellVersion, NEVER};

/// A cut inside a column repeats its qualifier about this often, in keys and headers. So a column is cut only if its
/// versions take more than that.
const QUALIFIERS_PER_CUT: usize = 4;

pub(crate) fn put_header(out: &mut Vec<u8>, floor: Floor, end: Option<Position<&[u8]>>, newer_versions: u64) {
    let end = end.unwrap_or(Position::START);
    let is_long = end.is_inside_column() || newer_versions > 0;
    if is_long {
        put_varint(out, LONG_HEADER);
    }
    put_varint(out, floor.code());
    put_field(out, end.qualifier);
    if is_long {
        put_varint(out, end.timestamp.wrapping_add(1));
        put_varint(out, newer_versions);
    }
}

/// The same piece as part of a complete fragment.
pub(crate) fn as_complete(piece: Piece) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(2 + piece.columns.0.len());
    put_header(&mut bytes, Floor::COMPLETE, piece.end, piece.newer_versions);
    bytes.extend_from_slice(piece.columns.0);
    bytes
}

/// Writes a column of a fragment whose own floor is `inherited`, unless the column has no versions and hides nothing
/// more.
pub(crate) fn put_column<V: AsRef<[u8]>>(
    out: &mut Vec<u8>,
    qualifier: &[u8],
    floors: (Floor, Floor),
    versions: &[CellVersion<V>],
) {
    put_column_head(out, qualifier, floors, versions.len() as u64);
    versions.iter().for_each(|version| put_version(out, version));
}

#[inline]
fn put_column_head(out: &mut Vec<u8>, qualifier: &[u8], (floor, inherited): (Floor, Floor), count: u64) {
    let has_floor = floor > inherited;
    if count == 0 && !has_floor {
        return;
    }
    put_field(out, qualifier);
    put_varint(out, count << 1 | u64::from(has_floor));
    if has_floor {
        put_varint(out, floor.code());
    }
}

#[inline]
fn put_version<V: AsRef<[u8]>>(out: &mut Vec<u8>, version: &CellVersion<V>) {
    let expiring = version.expires_ms != NEVER;
    put_varint(out, version.timestamp << 1 | u64::from(expiring));
    if expiring {
        put_varint(out, version.expires_ms);
    }
    put_field(out, version.value.as_ref());
}

/// What [`put_version`] writes.
fn version_bytes(version: &CellVersion<&[u8]>) -> usize {
    let expiry = if version.expires_ms == NEVER { 0 } else { encoded_len_varint(version.expires_ms) };
    encoded_len_varint(version.timestamp << 1)
        + expiry
        + encoded_len_varint(version.value.len() as u64)
        + version.value.len()
}

/// About what [`put_column`] writes for one version with a timestamp of today.
pub(crate) fn likely_column_bytes(qualifier: &[u8], value: &[u8]) -> usize {
    qualifier.len() + value.len() + 9
}

/// Takes each finished piece, with the position at which it starts.
pub(crate) trait Emit<E>: FnMut(Position<&[u8]>, Vec<u8>) -> Result<(), E> {}

impl<E, F: FnMut(Position<&[u8]>, Vec<u8>) -> Result<(), E>> Emit<E> for F {}

/// Cuts a stream of columns into pieces of a bounded size. A larger version gets a piece of its own.
#[derive(Debug, Default)]
pub(crate) struct PieceWriter {
    pub piece_bytes: usize,
    /// Whether a piece may end inside a column. If not, a larger column gets a piece of its own.
    cuts_columns: bool,
    floor: Floor,
    /// The open piece: where it starts, how many versions of its first column come before that, and its columns.
    start: Position<Vec<u8>>,
    newer_versions: u64,
    columns: Vec<u8>,
    long_column: Option<LongColumn>,
}

/// A column that comes in slices, or is too long for one piece.
#[derive(Debug, Default)]
struct LongColumn {
    qualifier: Vec<u8>,
    floor: Floor,
    /// The encoded versions for the open piece, and their number.
    versions: Vec<u8>,
    count: u64,
    /// How many versions are in earlier pieces.
    written: u64,
}

impl PieceWriter {
    pub fn new(piece_bytes: usize) -> Self {
        Self { piece_bytes, cuts_columns: true, ..Self::default() }
    }

    /// For SSTs of version 1.
    pub fn with_whole_columns(piece_bytes: usize) -> Self {
        Self { piece_bytes, ..Self::default() }
    }

    /// Starts a fragment.
    pub fn start(&mut self, floor: Floor) {
        (self.floor, self.newer_versions) = (floor, 0);
        self.start = Position::default();
        self.columns.clear();
        self.long_column = None;
    }

    /// Frees the buffer if an unusually large column has grown it.
    pub fn trim(&mut self) {
        if self.columns.capacity() / 4 > self.piece_bytes {
            self.columns = Vec::new();
        }
    }

    /// Adds a column, or the next slice of one.
    pub fn push<E>(&mut self, column: &Column, emit: &mut impl Emit<E>) -> Result<(), E> {
        if let Some(long) = self.long_column.take_if(|long| long.qualifier != column.qualifier) {
            self.end_long_column(long, Some(Position::column(column.qualifier)), emit)?;
        }
        let max_bytes = match self.cuts_columns {
            true => self.piece_bytes.max(QUALIFIERS_PER_CUT * column.qualifier.len()),
            false => usize::MAX,
        };
        let bytes = || column.versions.iter().map(version_bytes).sum::<usize>();
        if self.long_column.is_none() && column.is_last && (column.versions.len() <= 1 || bytes() <= max_bytes) {
            let before = self.columns.len();
            put_column(&mut self.columns, column.qualifier, (column.floor, self.floor), &column.versions);
            return self.cut_if_full(before, column.qualifier, emit);
        }
        let new = || LongColumn { qualifier: column.qualifier.to_vec(), ..LongColumn::default() };
        let (mut long, mut bytes_left) = (self.long_column.take().unwrap_or_else(new), bytes());
        long.floor = long.floor.max(column.floor);
        for version in &column.versions {
            // Versions that do not fit in one piece are cut at half of one. Puts arrive at the front of a column, so
            // a full piece would overflow again with each.
            let (held, own) = (long.versions.len(), version_bytes(version));
            if held > 0 && held + bytes_left > max_bytes && (held >= max_bytes / 2 || held + own > max_bytes) {
                self.move_versions(&mut long, emit)?;
                let end = Position { qualifier: column.qualifier, timestamp: version.timestamp };
                self.cut(self.columns.len(), end, emit)?;
                self.newer_versions = long.written;
            }
            put_version(&mut long.versions, version);
            long.count += 1;
            bytes_left -= own;
        }
        self.long_column = Some(long);
        Ok(())
    }

    /// Emits the remaining pieces, the last of which ends at `end`.
    pub fn finish<E>(&mut self, end: Option<Position<&[u8]>>, emit: &mut impl Emit<E>) -> Result<(), E> {
        if let Some(long) = self.long_column.take() {
            self.end_long_column(long, end, emit)?;
        }
        let piece = self.take(self.columns.len(), end);
        emit(self.start.borrowed(), piece)
    }

    /// `next` is where the next column or the next piece starts.
    fn end_long_column<E>(
        &mut self,
        mut long: LongColumn,
        next: Option<Position<&[u8]>>,
        emit: &mut impl Emit<E>,
    ) -> Result<(), E> {
        let was_cut = long.written > 0;
        self.move_versions(&mut long, emit)?;
        // A read that skips the column's old versions seeks to just past it, and must not land in a large piece of them.
        long.qualifier.push(0);
        let past = Position::column(&long.qualifier[..]);
        if was_cut && self.columns.len() > self.piece_bytes && next.is_none_or(|next| past < next) {
            self.cut(self.columns.len(), past, emit)?;
        }
        Ok(())
    }

    /// Moves the versions that a long column holds into the open piece.
    fn move_versions<E>(&mut self, long: &mut LongColumn, emit: &mut impl Emit<E>) -> Result<(), E> {
        let before = self.columns.len();
        put_column_head(&mut self.columns, &long.qualifier, (long.floor, self.floor), long.count);
        self.columns.extend_from_slice(&std::mem::take(&mut long.versions));
        long.written += std::mem::take(&mut long.count);
        self.cut_if_full(before, &long.qualifier, emit)
    }

    /// Ends the open piece before the column that was appended at the offset `before`, if that has made it too large.
    #[inline]
    fn cut_if_full<E>(&mut self, before: usize, qualifier: &[u8], emit: &mut impl Emit<E>) -> Result<(), E> {
        let overflows = before > 0 && self.columns.len() > before.max(self.piece_bytes);
        if overflows { self.cut(before, Position::column(qualifier), emit) } else { Ok(()) }
    }

    fn cut<E>(&mut self, len: usize, end: Position<&[u8]>, emit: &mut impl Emit<E>) -> Result<(), E> {
        let piece = self.take(len, Some(end));
        emit(self.start.borrowed(), piece)?;
        (self.start, self.newer_versions) = (end.map(<[u8]>::to_vec), 0);
        Ok(())
    }

    fn take(&mut self, len: usize, end: Option<Position<&[u8]>>) -> Vec<u8> {
        // The capacity is exact for a single piece without a timestamped delete, so memtables keep it without
        // reallocating. Any other header has at most five varints.
        let is_single = end.is_none() && self.newer_versions == 0;
        let header_bytes = if is_single { 2 } else { 50 + end.map_or(0, |end| end.qualifier.len()) };
        let mut piece = Vec::with_capacity(header_bytes + len);
        put_header(&mut piece, self.floor, end, self.newer_versions);
        piece.extend_from_slice(&self.columns[..len]);
        self.columns.drain(..len);
        piece
    }
}
