//! *Salvage* rebuilds a region that has lost its majority, from its best *survivor* or from a checkpoint and the log
//! archive. A survivor is a replica that a server still has, running or in a Raft log that the server has set aside as damaged or
//! stale.
//!
//! The region keeps its id, and gets a new Raft group with one voter. The group's log index and term start at a *base*
//! above all that the old group can have reached, and its replica ids and its epoch are above the old group's too. So
//! the region map and a recovery prefer the new group by their usual rules, old replicas that return are removed as
//! non-members, and the planner adds the other replicas.
//!
//! The checkpoint at the base is written before any old replica is removed. So if a salvage is interrupted, the next
//! attempt can start from that checkpoint.

mod archived;
mod evidence;
mod inspection;
mod salvager;

pub(crate) use salvager::Salvager;
pub(super) use salvager::is_abandoned;
