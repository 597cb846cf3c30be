//! Fragments: what one memtable or sorted run knows of one row in one family.
//!
//! A fragment is either a *delta* over older fragments, or *complete*, which hides all older ones. It is stored as one
//! or more *pieces*, each covering a range of [positions](terrace_store::sst::Position), so that neither a wide row nor a
//! long history need be in memory at once. A delete is stored as a *floor*: a timestamp below which older versions are
//! hidden. To *fold* fragments is to merge them.
//!
//! ```text
//! piece   = header | column...
//! header  = floor | end: field                     end: first qualifier of the next piece, or empty
//!         or 2^64 - 1: varint | floor | end: field | end's timestamp + 1, or 0: varint | newer versions: varint
//! column  = qualifier: field | count << 1 | has_floor: varint | [floor] | version * count
//! version = timestamp << 1 | expiring: varint | [expires_ms: varint] | value: field
//! floor   = varint: 0 hides nothing, 1 hides everything, n hides the timestamps below n - 1
//! ```
//!
//! Columns ascend by qualifier and versions descend by timestamp. A floor hides versions of *older*
//! fragments only; every piece of a fragment repeats the fragment's floor. A column's floor is in every piece that covers
//! a timestamp below it.
//!
//! The long header is for a piece that starts or ends inside a column. SSTs have those from cluster version 2, and deltas
//! never do. It counts the first column's versions in earlier pieces, so that a read can start in the middle of a history
//! and still apply the version limit.
//!
//! Deltas can be merged in any grouping, because a floor, the version limit and a family's time to live all remove a
//! column's oldest versions. Two operations do not: deleting one version, and writing beneath a version that has its
//! own expiry. For those the leader reads the column, and writes it complete.

mod cursor;
mod delta;
mod effect;
mod fold;
mod piece;
mod retention;
mod version;
mod writer;

pub(crate) use cursor::PieceCursor;
pub use delta::Delta;
pub(crate) use delta::{DeltaWriter, ParsedDelta};
pub use effect::Effect;
pub(crate) use fold::{Column, Fold, Progress};
pub(crate) use piece::{Floor, Piece};
pub(crate) use retention::{FoldRules, Prune};
pub(crate) use version::{CellVersion, NEVER};
pub(crate) use writer::{PieceWriter, as_complete, likely_column_bytes, put_column};
