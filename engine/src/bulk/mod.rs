//! The importer's side of a bulk load: a program outside the cluster sorts rows and writes SSTs, which regions then
//! ingest.

mod encode;
mod load;
mod long_row;
mod sort;

pub use encode::Put;
pub use load::{Bulk, Part, Sorted};
