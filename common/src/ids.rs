//! Identifiers. None is ever reused.

use std::fmt;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }
    };
}

id!(
    /// Drawn at random when a cluster is created. Its data directories and its store all carry it.
    ClusterId(u64), "{:016x}"
);
id!(
    /// Drawn at random when a data directory is created, so a server that lost its disk is a new node.
    NodeId(u64), "{:016x}"
);
id!(
    /// A table. One that is dropped and created again gets a new id.
    TableId(u64), "{}"
);
id!(
    /// A family within its table. One that is dropped and added again gets a new id.
    FamilyId(u32), "{}"
);
id!(
    /// A region, and its Raft group.
    RegionId(u64), "{}"
);
id!(
    /// One member of one Raft group, which never moves to another [`NodeId`].
    ReplicaId(u64), "{}"
);
id!(
    /// The version of a region's key range. Requests carry it, so that stale routing is noticed.
    Epoch(u64), "{}"
);

/// A fast hasher for keys that no user chooses, such as ids. Its seed is fixed, so it does not resist crafted keys, and a
/// map iterates in the same order in every run.
pub type IdHasher = foldhash::fast::FixedState;

/// A map whose keys no user chooses.
pub type IdMap<K, V> = std::collections::HashMap<K, V, IdHasher>;
