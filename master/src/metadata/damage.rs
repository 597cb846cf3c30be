//! Finds the damaged SSTs of some regions, and the key ranges that they affect.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use terrace_common::{Error, KeyRange, Result, text};
use terrace_proto::cluster::RegionDescriptor;
use terrace_store::{FileCheck, FileId, FileUse, Manifest, Purpose, Store};

/// A full check holds 8 MiB of an SST at a time, so this many hold 64 MiB, and take half of the store's 16 slots for
/// background requests.
pub(super) const PARALLEL_CHECKS: usize = 8;

/// An object of the store that is damaged or missing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Damage {
    /// An SST's name, or a document's path in the store.
    pub object: String,
    pub problem: String,
    /// The table that the object belongs to. A checkpoint of the catalog belongs to none.
    pub table: Option<String>,
    /// Set if the object is needed by this snapshot of the table, and not by the table itself.
    pub snapshot: Option<String>,
    /// The keys that are affected.
    pub range: KeyRange,
    /// Whether a table loses rows through this damage. It does not if the object held only copies of rows, or belongs
    /// to a snapshot.
    pub is_loss: bool,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(snapshot) = &self.snapshot {
            write!(f, "snapshot {} of ", text::quote(snapshot))?;
        }
        if let Some(table) = &self.table {
            write!(f, "table {}, rows {}, ", text::quote(table), self.range)?;
        }
        write!(f, "{}: {}", self.object, self.problem)
    }
}

/// Each SST of these regions once, with a range that covers all its entries in their manifests.
pub(super) fn file_uses(regions: &[RegionDescriptor]) -> Result<Vec<FileUse>> {
    let mut files: BTreeMap<FileId, FileUse> = BTreeMap::new();
    for region in regions {
        for entry in Manifest::parse(&region.manifest)?.file_uses() {
            let file = files.entry(entry.id).or_insert_with(|| entry.clone());
            file.keys.start = entry.keys.start.min(file.keys.start.clone());
            file.keys.end = entry.keys.end.max(file.keys.end.clone());
            file.is_hot &= entry.is_hot;
        }
    }
    Ok(files.into_values().collect())
}

/// Checks the SSTs of one store. It reads each only once, however many tables and snapshots share it.
#[derive(Debug)]
pub(crate) struct FileChecker {
    store: Store,
    check: FileCheck,
    /// What is wrong with each file that has been checked, if anything.
    problems: HashMap<FileId, Option<String>>,
}

impl FileChecker {
    pub fn new(store: &Store, check: FileCheck) -> Self {
        Self { store: store.with_purpose(Purpose::Verify), check, problems: HashMap::new() }
    }

    /// The damaged files among those that these regions of `table` use.
    pub async fn find_damage(&mut self, table: &str, regions: &[RegionDescriptor]) -> Result<Vec<Damage>> {
        let files = file_uses(regions)?;
        let unchecked: Vec<_> =
            files.iter().filter(|file| !self.problems.contains_key(&file.id)).map(|it| (it.id, it.size)).collect();
        let (store, check) = (&self.store, self.check);
        let results: Vec<_> = stream::iter(unchecked)
            .map(|(id, size)| async move { Ok::<_, Error>((id, store.find_damage(id, size, check).await?)) })
            .buffer_unordered(PARALLEL_CHECKS)
            .try_collect()
            .await?;
        self.problems.extend(results);
        let damage = |file: FileUse| {
            Some(Damage {
                object: file.id.to_string(),
                problem: self.problem(file.id)?.to_owned(),
                table: Some(table.to_owned()),
                snapshot: None,
                range: file.keys,
                is_loss: !file.is_hot,
            })
        };
        Ok(files.into_iter().filter_map(damage).collect())
    }

    /// Like [`Self::find_damage`], and also removes those SSTs from the regions' manifests. An SST outside the hot
    /// levels may have held a row, its newest version or its tombstone, so rows in its range may then be missing,
    /// older, or undeleted.
    pub async fn drop_damaged(&mut self, table: &str, regions: &mut [RegionDescriptor]) -> Result<Vec<Damage>> {
        let damage = self.find_damage(table, regions).await?;
        if !damage.is_empty() {
            for region in regions {
                let mut manifest = Manifest::parse(&region.manifest)?;
                manifest.drop_files(|id| self.problem(id).is_some());
                region.manifest = manifest.encode_to_vec().into();
            }
        }
        Ok(damage)
    }

    fn problem(&self, id: FileId) -> Option<&str> {
        self.problems.get(&id)?.as_deref()
    }
}
