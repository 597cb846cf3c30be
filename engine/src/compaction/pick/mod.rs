//! Chooses compactions. The choice is a pure function of the manifest, the budgets, the time and the read statistics.
//!
//! Data only ever moves into the next level that has any, or into an empty level above that one, so it never passes
//! older data. Within a stack, only runs that are adjacent in age are merged. The hot levels hold only copies, and are
//! not on that path.

mod choose;
mod claim;
mod debt;
mod garbage;
mod hot;
mod picker;
mod plan;
#[cfg(test)]
mod simulation;
mod slow;
#[cfg(test)]
mod tests;
mod window;

pub(crate) use choose::pick_plans;
pub(crate) use claim::{Claim, Pool, Scope};
pub(crate) use debt::garbage_bytes;
pub(crate) use picker::{Cooling, Picker, ReadStats};
pub use plan::Goal;
pub(crate) use plan::{Plan, Target};
