//! Manages a *target*, which is a store that holds backups, and runs the schedules that fill one.
//!
//! The backups in a target share SSTs, and any number of clusters may export to it and delete in it at once. They have
//! only the target in common, so they coordinate through [intents](intents) that they write there.
//!
//! **Invariant: every SST that a manifest in the target names is in the target.** An export and a sweep each write an
//! intent, and only then read the other's, so at least one of them gives way:
//!
//! ```text
//! Export                                          Sweep
//! copy the SSTs, or find them there               find the SSTs that nothing names
//! write a Commit intent with their names          write a Sweep intent with their names
//! read the intents: no Sweep may name an SST      read the intents, and then the manifests
//! check that every SST still exists               delete the SSTs that neither names
//! write the manifest                              remove the intent
//! remove the intent
//! ```
//!
//! If the sweep misses the Commit intent, either that has been removed and the sweep reads the manifest, or it was
//! written later. In that case the export sees the Sweep intent, or the sweep is over and the export finds the SST gone.
//! The export then copies the SST again, under another name if the intent is still there. So it never waits for a sweep.
//!
//! A master that dies or is deposed leaves its intent behind, as does one whose request may yet arrive. The one
//! assumption is that no request arrives after its intent has expired.
//!
//! The first release writes no intents. [`sweep`] says what protects its exports.
//!
//! | File | Job |
//! | --- | --- |
//! | `target.rs` | Checks that a store is a target, and lists and verifies its backups |
//! | `intents.rs` | Writes and reads intents |
//! | `export.rs` | Adds a backup |
//! | `delete.rs` | Removes a backup's manifest |
//! | `sweep.rs` | Deletes the SSTs that nothing needs |
//! | `schedule.rs` | When a schedule is due, what it keeps, and how it is described |
//! | `scheduler.rs` | Runs the schedules |

mod delete;
mod export;
mod intents;
mod schedule;
mod scheduler;
mod sweep;
mod target;

pub(crate) use delete::{Removed, remove_manifest};
pub(crate) use export::export;
pub(crate) use schedule::{
    covered_table, describe_schedule, describe_schedules, follow_rename, hand_over_schedules, schedule_note,
    schedule_problem,
};
pub(crate) use scheduler::run_schedules;
pub(crate) use sweep::{Strays, sweep};
pub(crate) use target::{check_holds_no_cluster, list, open, verify};
