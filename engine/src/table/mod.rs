//! Reads and writes SSTs. `terrace_store::sst` defines their format.

mod ahead;
mod bloom;
mod cost;
mod cursor;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod loader;
mod reader;
mod search;
mod writer;

pub(crate) use terrace_store::FileId;
pub(crate) use terrace_store::sst::{Block, Handle, check_local, check_stored};
use terrace_store::sst::{FOOTER_BYTES, block, decode_block, decode_footer, encode_footer, envelope, share_block};

pub(crate) use ahead::ReadAhead;
pub(crate) use bloom::hash as hash_row;
pub(crate) use cost::Cost;
pub use cost::{Layer, Step};
pub(crate) use cursor::TableCursor;
pub(crate) use loader::{Loader, Purpose};
pub(crate) use reader::{Local, Table};
pub(crate) use search::Found;
pub(crate) use writer::{Format, TableWriter, Written};
