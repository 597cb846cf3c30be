//! Rebuilds a region that has lost its majority, from its best survivor or else from a checkpoint.
//!
//! The region keeps its id, and gets a new Raft group with one voter. The group's log index and term start at a
//! *base* above all that the old group can have reached, and so do its replica ids and its epoch. So the map and
//! the checkpoints prefer it by their usual rules, old replicas that return are removed as non-members, and the
//! planner adds the other replicas.
//!
//! The checkpoint at the base is written before any old replica is removed, so an attempt that is interrupted
//! leaves the next one its source.

mod evidence;
mod inspection;
mod salvager;

pub(crate) use salvager::Salvager;
pub(super) use salvager::is_abandoned;
