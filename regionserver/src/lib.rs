//! Internal to Terrace: serves regions, and runs their background work.
