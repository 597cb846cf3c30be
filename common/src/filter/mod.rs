//! Filters, as a typed tree and as text in HBase's filter language. The engine evaluates them.

mod comparator_text;
mod compare;
mod decimal;
mod language;
mod parse;
mod pattern;
mod print;
mod tree;

pub use compare::{BitOp, Comparator, Compare, Matcher};
pub use decimal::Decimal;
pub use pattern::{Charset, JavaRegex, Pattern, Progress};
pub use tree::{ColumnTest, Filter, depends_on_earlier_rows};
