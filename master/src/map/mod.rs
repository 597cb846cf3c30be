//! Where the regions are, as their replicas report it. Only the leading master has one, and only in memory.
//!
//! A region keeps its first key for life: a split gives the upper part away, and a merge takes the upper
//! neighbour in. Epochs only rise for any key. So a region has ceased to exist exactly when another one with a
//! higher epoch holds its first key, and reports may come in any order.

mod region;
mod region_map;

pub(crate) use region::{Move, Peer, Region, Replica};
pub(crate) use region_map::{RegionMap, ServerState};
