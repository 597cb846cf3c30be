//! Internal to Terrace: the catalog, and the placement of regions on servers.
