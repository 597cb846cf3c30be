//! The format of an SST: one column family's data for a range of rows, sorted and immutable. Users' messages call it a
//! table file. The engine has the reader and the writer.
//!
//! ```text
//! version 1 = (data block... | index partition)...    | top index | footer
//! version 2 = (data block... | index partition...)... | top index | footer
//! ```
//!
//! Version 2 holds the partitions back, so that one request fetches them together with the top index. They form several
//! groups only in an SST whose indexes are too large for its writer's memory.
//!
//! The three kinds of [block] share one format: a sorted list of records, keyed by row and [`Position`]. Each block is
//! stored in an [envelope], which compresses it and adds a checksum.
//!
//! - A *data block* holds *pieces*. All that the SST knows of a row is the row's *fragment*. That is one piece, or for a
//!   wide row or a long history several, each for a range of positions. A piece's key has the position at which the piece
//!   starts. Only in version 2 may that lie inside a column. A row never spans two SSTs.
//! - An *index partition* points to data blocks, and carries the Bloom filter of their rows.
//! - The *top index* points to the partitions, and gives the length of the row prefixes that the filters also hold. It is
//!   the only part that is pinned in memory.
//!
//! The key of an index record is at most the first key of its block, and greater than every key in earlier blocks.

pub mod block;
mod check;
pub mod envelope;
mod footer;
mod handle;
mod partition;
mod position;

pub use block::Block;
pub(crate) use check::Checker;
pub use check::{FileCheck, check_local};
pub use envelope::{decode_block, share_block};
pub use footer::{FOOTER_BYTES, SstVersion, decode_footer, encode_footer};
pub use handle::BlockHandle;
pub use partition::{PartitionPlace, adjacent_partitions};
pub use position::Position;
