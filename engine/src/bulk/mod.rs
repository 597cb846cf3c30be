//! The importer's side of a bulk load: a program outside the cluster sorts rows and writes SSTs, which regions then
//! ingest.

mod encode;
mod load;
mod long_row;
mod presorted;
mod sort;

pub use encode::Put;
pub use load::{Bulk, Part, Sorted};
pub use presorted::{Presorted, SortedCell, SortedCells};
