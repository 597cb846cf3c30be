//! Assembles a node from its configuration, data directory, roles and listeners. Internal to Terrace.
