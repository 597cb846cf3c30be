//! Imports a snapshot of an HBase table.
//!
//! The snapshot's files are sorted, so each region streams from its HFiles into SSTs without another sort.
//!
//! | Module | Job |
//! | --- | --- |
//! | `run` | Creates the table, and gives the regions to threads. Read this first |
//! | `region` | Loads one region, a part at a time |
//! | `journal` | Records how far each region has come |
//! | `scan` | The versions in a region that a scan in HBase would return |
//! | `deletes`, `new_version_behavior` | Which versions HBase's delete markers hide, under its two sets of rules |
//! | `merge` | All cells of a region's files, in HBase's order |
//! | `snapshot`, `family`, `messages` | The snapshot's manifest, with the table's schema |
//! | `root` | Reads files under HBase's root directory |
//! | `hfile` | The format of an HFile |

mod deletes;
mod family;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod hfile;
mod journal;
mod merge;
mod messages;
mod new_version_behavior;
mod region;
mod root;
mod run;
mod scan;
mod snapshot;
#[cfg(test)]
mod tests;

pub use run::{Share, SnapshotOptions, SnapshotTotals, import_snapshot};
