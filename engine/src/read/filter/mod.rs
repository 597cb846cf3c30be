//! Evaluates filters.
//!
//! A filter is compiled into a [`FilterProgram`], which also says which keys it can pass at all, so that a read can
//! skip the others. A [`FilterEvaluator`] runs the program: first on each row as a whole, and then on the row's cells.

mod evaluator;
mod fuzzy;
mod patterns;
mod program;
mod seek;

pub(crate) use evaluator::{Candidate, FilterEvaluator, Need};
pub(crate) use patterns::{CompiledPatterns, PatternCache};
pub(crate) use program::{FilterProgram, Keep};
