//! Encodes pieces.

use terrace_common::codec::{put_field, put_varint};

use super::fold::Column;
use super::piece::{Floor, Piece};
use super::version::{CellVersion, NEVER};

pub(crate) fn put_header(out: &mut Vec<u8>, floor: Floor, end: &[u8]) {
    put_varint(out, floor.code());
    put_field(out, end);
}

/// The same piece as part of a complete fragment.
pub(crate) fn as_complete(piece: Piece) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(2 + piece.columns.0.len());
    put_header(&mut bytes, Floor::COMPLETE, piece.end);
    bytes.extend_from_slice(piece.columns.0);
    bytes
}

/// Writes a column of a fragment whose own floor is `inherited`, unless the column has no versions and hides nothing
/// more.
pub(crate) fn put_column<V: AsRef<[u8]>>(
    out: &mut Vec<u8>,
    qualifier: &[u8],
    (floor, inherited): (Floor, Floor),
    versions: &[CellVersion<V>],
) {
    let has_floor = floor > inherited;
    if versions.is_empty() && !has_floor {
        return;
    }
    put_field(out, qualifier);
    put_varint(out, (versions.len() as u64) << 1 | u64::from(has_floor));
    if has_floor {
        put_varint(out, floor.code());
    }
    for version in versions {
        let expiring = version.expires_ms != NEVER;
        put_varint(out, version.timestamp << 1 | u64::from(expiring));
        if expiring {
            put_varint(out, version.expires_ms);
        }
        put_field(out, version.value.as_ref());
    }
}

/// About what [`put_column`] writes for one version with a timestamp of today.
pub(crate) fn likely_column_bytes(qualifier: &[u8], value: &[u8]) -> usize {
    qualifier.len() + value.len() + 9
}

/// Cuts a stream of columns into pieces of a bounded size. A larger column gets a piece of its own.
#[derive(Debug)]
pub(crate) struct PieceWriter {
    pub piece_bytes: usize,
    floor: Floor,
    columns: Vec<u8>,
}

impl PieceWriter {
    pub fn new(piece_bytes: usize) -> Self {
        Self { piece_bytes, floor: Floor::NONE, columns: Vec::new() }
    }

    /// Starts a fragment.
    pub fn start(&mut self, floor: Floor) {
        self.floor = floor;
        self.columns.clear();
    }

    /// Frees the buffer if an unusually large column has grown it.
    pub fn trim(&mut self) {
        if self.columns.capacity() / 4 > self.piece_bytes {
            self.columns = Vec::new();
        }
    }

    /// Whether the fragment has no columns so far.
    pub fn is_empty(&self) -> bool {
        self.columns.is_empty()
    }

    /// Adds a column. If it begins a new piece, returns the piece before it.
    pub fn push(&mut self, column: &Column) -> Option<Vec<u8>> {
        let before = self.columns.len();
        put_column(&mut self.columns, column.qualifier, (column.floor, self.floor), &column.versions);
        let overflows = before > 0 && self.columns.len() > before.max(self.piece_bytes);
        overflows.then(|| self.take(before, column.qualifier))
    }

    /// Returns the last piece, which ends at `end`.
    pub fn finish(&mut self, end: &[u8]) -> Vec<u8> {
        self.take(self.columns.len(), end)
    }

    fn take(&mut self, len: usize, end: &[u8]) -> Vec<u8> {
        // The capacity is exact for a single piece without a timestamped delete, so memtables keep it without
        // reallocating.
        let mut piece = Vec::with_capacity(2 + end.len() + len);
        put_header(&mut piece, self.floor, end);
        piece.extend_from_slice(&self.columns[..len]);
        self.columns.drain(..len);
        piece
    }
}
