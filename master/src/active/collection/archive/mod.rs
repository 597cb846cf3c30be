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

use terrace_common::{Error, Result};

pub(super) use inventory::Inventory;
pub(super) use needs::{Cursor, Needs};

/// Fails the round if a listed object is not found. Taking it as empty would get it deleted, although it may only be on a
/// directory that is unmounted for the moment. If another master has deleted it, the next round does not list it.
fn found<T>(read: Result<Option<T>>) -> Result<T> {
    read?.ok_or_else(|| Error::unavailable("an object of the log archive has vanished since it was listed"))
}
