//! Delimited text: CSV, TSV, and the same with any other delimiter. A *record* is one entry, cut into fields.

mod doubts;
mod layout;
mod mapping;
mod reader;
mod record;

pub(super) use layout::Layout;
pub(super) use reader::DelimitedReader;
