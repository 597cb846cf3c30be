//! Regular expressions as `java.util.regex` of Java 17 reads and matches them.
//!
//! A pattern is parsed into a [`Tree`](tree::Tree), in which no flag is left. Most trees can be given to the `regex`
//! crate's automata. The others become a [`Program`] for a backtracking [`Search`].

mod class;
mod parse;
mod program;
mod properties;
mod reader;
mod search;
mod tree;

pub(super) use parse::parse;
pub(super) use program::Program;
pub(super) use reader::DOTALL;
pub(super) use search::Search;
