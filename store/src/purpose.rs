//! Why a request is sent to the store.

/// The work that a request belongs to. It labels the request in the metrics, and sets the priority of SST reads.
/// Among background requests, those of a flush go first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A get or scan that a client waits for.
    UserRead,
    Flush,
    Compaction,
    /// Filling the local disk or a cache.
    Fetch,
    /// A bulk load.
    Import,
    /// Exporting a snapshot, or restoring an exported one.
    Backup,
    /// Writing and reading the log archive.
    Archive,
    /// Checking files for damage, and repairing them.
    Verify,
    /// Finding and deleting unreferenced objects.
    Collection,
    /// The marker, checkpoints, node records and probes.
    Metadata,
}

impl Purpose {
    pub(crate) const ALL: [Self; 10] = [
        Self::UserRead,
        Self::Flush,
        Self::Compaction,
        Self::Fetch,
        Self::Import,
        Self::Backup,
        Self::Archive,
        Self::Verify,
        Self::Collection,
        Self::Metadata,
    ];

    /// The value of the metrics' `purpose` label.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::UserRead => "user_read",
            Self::Flush => "flush",
            Self::Compaction => "compaction",
            Self::Fetch => "fetch",
            Self::Import => "import",
            Self::Backup => "backup",
            Self::Archive => "archive",
            Self::Verify => "verify",
            Self::Collection => "collection",
            Self::Metadata => "metadata",
        }
    }
}
