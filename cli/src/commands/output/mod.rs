//! Formats results, notes and progress lines.

mod grid;
mod rows;
mod text;
mod transfer;

pub use grid::Grid;
pub use rows::RowPrinter;
pub use text::{counted, format_elapsed, note, spinner, with_spinner};
pub use transfer::TransferProgress;
