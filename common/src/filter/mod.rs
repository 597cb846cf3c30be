//! Filters, as a typed tree and as text in HBase's filter language. The engine evaluates them.

mod compare;
mod language;
mod parse;
mod pattern;
mod print;
mod tree;

pub use compare::{Comparator, Compare, Matcher};
pub use pattern::{Pattern, Progress};
pub use tree::{ColumnTest, Filter, depends_on_earlier_rows};
