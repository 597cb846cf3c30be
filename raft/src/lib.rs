//! Internal to Terrace: many Raft groups on one node, over one log and one transport.
