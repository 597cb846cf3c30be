//! Decides when each region of a node flushes and compacts.
