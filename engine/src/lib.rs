//! Internal to Terrace: the LSM trees of a region, and the caches and file tiers of a node.
