//! The one write-ahead log that all of a node's groups share.
//!
//! The log is a series of *segment* files. A segment holds *frames*, each of which is one write and one sync, and a
//! frame holds *records* of any groups. The *index* is the state that results from applying all records in order.
//!
//! A record takes effect in the index when it is queued, and records become durable in the order they were
//! queued. Records that one call queues are durable together or not at all.
//!
//! Each group's part of the index has its own lock, and a group's records are queued under it. So the index and the
//! queue agree on their order, and groups contend only for the moment that it takes to add to the queue.

mod cache;
mod directory;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod garbage;
mod group_log;
mod index;
mod node_log;
mod record;
mod replay;
mod rewrite;
mod salvage;
mod segment;
mod shared;
mod slow_disk;
mod storage;
mod writer;

pub use self::directory::{LogFault, log_exists, set_log_aside};
pub use self::group_log::GroupLog;
pub use self::node_log::Log;
pub use self::record::MAX_SNAPSHOT_BYTES;
pub use self::rewrite::StuckGroups;
pub use self::shared::LogPosition;
