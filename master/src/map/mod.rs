//! The region map: where the regions are, as their replicas report it. Only the active master has one, and only in
//! memory.
//!
//! A region keeps its first key for life: a split gives the upper part to a new region, and a merge absorbs the upper
//! neighbour. Both raise the region's *epoch*, so the epoch that covers a key never falls. A region has therefore
//! ceased to exist exactly when another region with a higher epoch holds its first key, and reports may arrive in any
//! order.

mod region;
mod region_map;

pub(crate) use region::{Move, Peer, Region, Replica};
pub(crate) use region_map::{RegionMap, ServerState};
