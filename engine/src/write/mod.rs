//! Turns a mutation into the delta that every replica applies.
//!
//! Most mutations are *blind*: their delta follows from the mutation and the time alone. The others are *evaluated*
//! against the stored row, which must not change until the delta has been applied.

mod backdate;
mod builder;
mod column;
mod evaluator;
mod pending;
mod versions;

pub use evaluator::{RowRead, WriteEvaluator};
pub use pending::PendingRow;
