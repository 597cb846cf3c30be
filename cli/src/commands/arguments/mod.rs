//! The kinds of argument that several commands take.

mod filter;
mod select;
mod types;
mod values;

pub use select::{RangeArgs, ScanArgs, SelectArgs};
pub use types::TypeArgs;
pub use values::{Column, Columns, Escaped, escape_hyphen_values, history_length, moment, positive_time};
