//! Tables' histories, and the drops and renames that need a table's last state.
//!
//! A *base* is a hidden snapshot. With the archived changes after it, it gives its table at any moment up to the next
//! base. The *horizon* is the present less the length of the history.
//!
//! ```text
//!   base 1        base 2   horizon   base 3         base 4      now
//! ----|-------------|=========|========|==============|==========|
//!  given up         `-- kept, with every change after it
//!                             `-- the window of moments that can be restored
//! ```
//!
//! Invariants:
//!
//! - The collector keeps the SSTs of every base in the catalog, and the changes after it. A base is read from its regions
//!   and enters the catalog under one hold of [the references' lock](super::references), so no round has deleted either.
//! - A table with history gets a base before its first regions exist, so its history begins with its first write.
//! - A table gets a new id when it is renamed, undropped, replaced or recovered, and keeps its bases. Changes are archived
//!   by id, so each base names the id that it belongs to.
//!
//! A drop that keeps history, and a rename, first *close* the table:
//!
//! | Step | Who | The table |
//! | --- | --- | --- |
//! | 1. Set `closing` in the catalog and in the schema | The call | Still serves |
//! | 2. Alter each region | The planner | Refuses calls as retryable, region by region |
//! | 3. Archive every change, and write the last manifest | The keeper | Can no longer change |
//! | 4. Move the record among the dropped tables, or to the new name with a new id | The keeper | Loses its regions |
//!
//! Only the catalog says how far that has come, so the next master finishes it. A renamed table gets new regions because
//! clients address regions by id: one that has cached the routes of a name must not go on writing to the renamed table.
//!
//! | File | Job |
//! | --- | --- |
//! | `bases.rs` | Decides when a base is due, which bases go, and which one a moment needs. It does no I/O |
//! | `keeper.rs` | Takes bases, gives up what is past the horizon, and finishes drops and renames |
//! | `rewind.rs` | Builds a table's manifest as of a moment |

pub(crate) mod bases;
mod keeper;
mod rewind;

pub(crate) use keeper::{HistoryKeeper, begin_closing};
pub(crate) use rewind::rewind;
