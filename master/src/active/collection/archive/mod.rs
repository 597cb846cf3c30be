//! Collects the log archive.
//!
//! A chunk is *needed* if it has a change that a region's checkpoint lacks, or that follows the oldest base of its table's
//! history. An object without a needed chunk is deleted in the round that finds it so. No grace period is called for: a
//! recovery and a salvage exclude collection, and every other reader starts from a base.
//!
//! An object that must stay may be *rewritten*: its needed changes are copied into objects of one table each.
//!
//! ```text
//! round n      finds the object due, and uploads the copies
//! round n + 1  deletes it. A listing is not atomic, and a reader's could otherwise miss both the object and its copies
//! ```
//!
//! Only the master that has made the copies deletes an object as replaced. If it is deposed first, the next one rewrites the
//! object again, and readers drop the duplicates.
//!
//! | File | Job |
//! | --- | --- |
//! | `needs.rs` | Says which changes are needed. It does no I/O |
//! | `inventory.rs` | Keeps track of what the objects hold, and deletes those that are not needed |
//! | `schedule.rs` | Chooses the objects to rewrite. It does no I/O |
//! | `rewrite.rs` | Rewrites them |

mod inventory;
mod needs;
mod rewrite;
mod schedule;

pub(super) use inventory::Inventory;
pub(super) use needs::{Cursor, Needs};
