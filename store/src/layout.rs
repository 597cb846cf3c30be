//! The name of every object in a store.
//!
//! ```text
//! cluster                                the marker: "terrace-store <version>\ncluster <id>\n"
//! tables/<table>/<object id>             SSTs and packs of SSTs, under the table that wrote them
//! archive/<table, or 0>/<name>           the log archive, which `terrace-archive` describes. Since cluster version 2
//! checkpoints/
//!     catalog/<version>                  the masters' catalog
//!     regions/<table>-<region>-<index>   a region's descriptor, as of a log index
//!     regions/<table>-0-<random number>  a batch: the descriptors of several regions. Since cluster version 2
//! images/<id>                            a snapshot manifest, for a snapshot or a table that is being restored
//! nodes/<node id>                        a node's role and address, and how far its Raft log has come
//! probes/<name>                          written and deleted at once, to test that the store allows both
//! recovery-started                       present while `terrace recover` runs, or after it was interrupted
//! recovery                               the catalog that `terrace recover` leaves for the next masters
//! backups/<name>                         an exported snapshot's manifest, in a store that holds only backups
//! intents/<name>                         in such a store, what an export or a delete is doing
//! ```
//!
//! The *marker* names the cluster that owns the store. A *checkpoint* is a copy of replicated state, from which
//! `terrace recover` can rebuild a cluster. Everything but the marker, SSTs, the archive and some probes is a *document*: a
//! small object that is read whole, and ends with the CRC-32C of its contents as a little-endian `u32`.
//!
//! Released versions have written these names, so none can change.

use std::fmt;

use terrace_common::{NodeId, RegionId, TableId};

use crate::file_id::ObjectId;

pub(crate) const MARKER: &str = "cluster";
pub(crate) const TABLES: &str = "tables";
/// The directory of [backups' manifests](backup).
pub const BACKUPS: &str = "backups";
/// The directory in which exports and deletes of backups announce themselves.
pub const BACKUP_INTENTS: &str = "intents";

/// The directory of the log archive.
pub const ARCHIVE: &str = "archive";
/// The catalog's checkpoints, by version. The highest is the latest.
pub const CATALOG_CHECKPOINTS: NumberedDirectory = NumberedDirectory("checkpoints/catalog");
/// Snapshot manifests, by the id that the catalog gave them.
pub const SNAPSHOT_MANIFESTS: NumberedDirectory = NumberedDirectory("images");
/// The directory of [node records](node_record).
pub const NODES: &str = "nodes";
/// The directory of [probes](probe).
pub const PROBES: &str = "probes";
/// The document in which `terrace recover` leaves the catalog for the next masters.
pub const RECOVERY: &str = "recovery";
/// The document that is present while `terrace recover` runs, or after it was interrupted. It is a catalog that holds
/// only the id of the cluster that the store was taken from.
pub const RECOVERY_STARTED: &str = "recovery-started";

/// The directories that hold everything of a cluster but its marker and a few short-lived objects.
pub(crate) const DIRECTORIES: [&str; 5] = [TABLES, ARCHIVE, "checkpoints", SNAPSHOT_MANIFESTS.path(), NODES];

/// The table that an object or a directory belongs to, or `None` if it belongs to the cluster as a whole.
pub(crate) fn table_of(name: &str) -> Option<TableId> {
    let below = name.strip_prefix(TABLES).or_else(|| name.strip_prefix(ARCHIVE))?;
    below.strip_prefix('/')?.split('/').next()?.parse().ok().filter(|id| *id != 0).map(TableId)
}

/// The directory of the archive objects that hold only one table's changes, or with `None` of those that hold several.
pub fn archive_of(table: Option<TableId>) -> String {
    format!("{ARCHIVE}/{}", table.map_or(0, |table| table.0))
}

pub fn node_record(node: NodeId) -> String {
    format!("{NODES}/{node}")
}

/// The manifest of the snapshot that was exported as `name`.
pub fn backup(name: &str) -> String {
    format!("{BACKUPS}/{name}")
}

/// The object that holds an SST or a pack.
pub fn sst(id: ObjectId) -> String {
    format!("{TABLES}/{}/{id}", id.table)
}

/// The directory of the SSTs that a table has written.
pub(crate) fn ssts_of(table: TableId) -> String {
    format!("{TABLES}/{table}")
}

/// An object that is written only to test the store.
pub fn probe(name: &str) -> String {
    format!("{PROBES}/{name}")
}

/// A directory whose documents are each named by a decimal number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NumberedDirectory(&'static str);

impl NumberedDirectory {
    pub const fn path(self) -> &'static str {
        self.0
    }

    /// The full name of the document with this number.
    pub fn name(self, number: u64) -> String {
        format!("{}/{number}", self.0)
    }

    /// The inverse of [`Self::name`].
    pub fn parse(self, name: &str) -> Option<u64> {
        name.strip_prefix(self.0)?.strip_prefix('/')?.parse().ok()
    }
}

/// The name of a region's checkpoint. Among one region's checkpoints, the one with the highest index is the latest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Checkpoint {
    pub table: TableId,
    pub region: RegionId,
    /// The descriptor's `manifest_index`: the log index at which the descriptor last changed.
    pub index: u64,
}

impl Checkpoint {
    pub const DIRECTORY: &str = "checkpoints/regions";

    /// The inverse of `Display`.
    pub fn parse(name: &str) -> Option<Self> {
        Self::parse_numbers(name).filter(|name| name.region != CheckpointBatch::REGION)
    }

    fn parse_numbers(name: &str) -> Option<Self> {
        let mut numbers = name.strip_prefix(Self::DIRECTORY)?.strip_prefix('/')?.split('-');
        let mut next = || numbers.next()?.parse().ok();
        let parsed = Self { table: TableId(next()?), region: RegionId(next()?), index: next()? };
        numbers.next().is_none().then_some(parsed)
    }
}

impl fmt::Display for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}-{}-{}", Self::DIRECTORY, self.table, self.region, self.index)
    }
}

/// The name of a document with the checkpoints of several regions of a table. Batches have no order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct CheckpointBatch {
    pub table: TableId,
    /// Random, so that no name is used twice.
    pub number: u64,
}

impl CheckpointBatch {
    /// A batch is named like a checkpoint of this region, which never exists. So one listing finds both kinds, and a release
    /// without batches cannot overlook them.
    const REGION: RegionId = RegionId(0);

    /// The inverse of `Display`.
    pub fn parse(name: &str) -> Option<Self> {
        let name = Checkpoint::parse_numbers(name).filter(|name| name.region == Self::REGION)?;
        Some(Self { table: name.table, number: name.index })
    }
}

impl fmt::Display for CheckpointBatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Checkpoint { table: self.table, region: Self::REGION, index: self.number }.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHECKPOINT: Checkpoint = Checkpoint { table: TableId(12), region: RegionId(34), index: 56 };

    #[test]
    fn objects_keep_their_released_names() {
        let file = crate::FileId { table: TableId(12), random: 0xabc, pack_offset: None };
        assert_eq!(sst(file.object()), "tables/12/12-00000000000000000000000000000abc.sst");
        assert_eq!(CATALOG_CHECKPOINTS.name(12), "checkpoints/catalog/12");
        assert_eq!(CHECKPOINT.to_string(), "checkpoints/regions/12-34-56");
        assert_eq!(SNAPSHOT_MANIFESTS.name(12), "images/12");
        assert_eq!(node_record(NodeId(0xabc)), "nodes/0000000000000abc");
        assert_eq!(probe("master"), "probes/master");
        assert_eq!(backup("nightly"), "backups/nightly");
        assert_eq!([MARKER, RECOVERY, RECOVERY_STARTED], ["cluster", "recovery", "recovery-started"]);
    }

    #[test]
    fn only_a_directorys_own_names_parse() {
        assert_eq!(Checkpoint::parse(&CHECKPOINT.to_string()), Some(CHECKPOINT));
        for suffix in ["/12-0-56", "/12-34", "/12-34-56-78", "/12-34-56#1", "12-34-56"] {
            assert_eq!(Checkpoint::parse(&format!("checkpoints/regions{suffix}")), None, "{suffix}");
        }
        let batch = CheckpointBatch { table: TableId(12), number: 56 };
        assert_eq!(CheckpointBatch::parse("checkpoints/regions/12-0-56"), Some(batch));
        assert_eq!(CheckpointBatch::parse(&CHECKPOINT.to_string()), None);
        assert_eq!(SNAPSHOT_MANIFESTS.parse("images/12"), Some(12));
        for name in ["images12", "images/12#1", "checkpoints/catalog/12"] {
            assert_eq!(SNAPSHOT_MANIFESTS.parse(name), None, "{name}");
        }
    }
}
