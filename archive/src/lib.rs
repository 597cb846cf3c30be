//! The log archive: every change of every table, kept in the store. Internal to Terrace.
//!
//! A *change* is the effect of one log entry. Each region numbers its changes with its *sequence*. Both halves of a split
//! go on from their parent's number, and a merge is a change whose number is above those of both regions. So the changes
//! of any key have ascending numbers, whichever regions held it, and a reader notices one that is missing.
//!
//! ```text
//!                    split                 merge
//! keys from m on  1  2  3 | 4  5  6  7 |  8  9
//! keys below m    1  2  3 | 4  5       |  8  9        change 8 says: the lower keys were at 5, and the upper at 7
//! ```
//!
//! A *chunk* is a series of one region's changes, and an *object* holds chunks of any regions and tables. A change can be
//! in several objects, since a new leader repeats what may not have been uploaded, and file collection rewrites objects.
//!
//! | Module | Job |
//! | --- | --- |
//! | `object` | The names of objects, and listing them |
//! | `format` | The bytes of an object |
//! | `builder` | Gathers chunks into a new object |
//! | `index_cache` | Keeps the indexes that have been read lately |
//! | `plan` | Chooses the chunks that follow a position. It does no I/O |
//! | `positions` | The positions of keys that stand at different changes |
//! | `reader` | Reads those chunks |
//! | `reach` | Whether a table's history reaches back to where a change stream stands |
//! | `replay` | Drives the replay of a region's descriptor, through the splits that followed it |
//! | `replay_step` | Reads the changes for one request of a replay |

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod builder;
mod format;
mod index_cache;
mod object;
mod plan;
mod positions;
mod reach;
mod reader;
mod replay;
mod replay_step;
#[cfg(test)]
mod tests;

pub use builder::{NewObject, ObjectBuilder};
pub use format::StoredChunk;
pub use object::{Object, list_all};
pub use plan::{LINE_STEP, PageEnd, Position};
pub use positions::Positions;
pub use reach::{check_reach, require_history};
pub use reader::{Archive, Page};
pub use replay::{Replayed, Replayer, Stop, replay_all};
pub use replay_step::{DryRun, ReplayStep};
