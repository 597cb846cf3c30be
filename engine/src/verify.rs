//! Checks the copies of a region's files, and repairs one from another.
//!
//! A damaged local copy is fetched again. A copy in the store that fails a read becomes a *suspect*: it is not
//! fetched, and the owner should have it checked, and restored by any node whose own copy is sound.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use terrace_common::{Error, ErrorKind, KeyRange, Result};
use terrace_env::disk::File;
use terrace_env::time::Instant;

use crate::table::{Table, check_local, check_stored};
use crate::tree::{RunFile, Tree};
use crate::{FileId, View};

/// How long a node waits for a suspect to be restored, before it counts as warm without it. It must not take the
/// place of a replica with the last sound copy, and a file that has none must not keep the region from moving.
const REPAIR_TIME: Duration = Duration::from_secs(30);

/// One of a region's files. Unlike a [`View`], it keeps no memtable and no local copy alive.
#[derive(Debug)]
pub struct StoredFile {
    table: Arc<Table>,
    /// Covers the rows that the region has in it.
    pub keys: KeyRange,
}

impl View {
    fn files(&self) -> impl Iterator<Item = &RunFile> {
        self.0.trees.iter().flat_map(Tree::all_runs).flat_map(|run| &run.0)
    }

    /// Each file once.
    pub fn stored_files(&self) -> Vec<StoredFile> {
        let mut files = BTreeMap::new();
        for RunFile { table, keys, .. } in self.files() {
            let file = files.entry(table.id).or_insert_with(|| StoredFile { table: table.clone(), keys: keys.clone() });
            file.keys.start = file.keys.start.clone().min(keys.start.clone());
            file.keys.end = file.keys.end.clone().max(keys.end.clone());
        }
        files.into_values().collect()
    }

    pub fn suspect_files(&self) -> Vec<FileId> {
        self.files().filter(|file| file.table.suspected.lock().is_some()).map(|file| file.table.id).collect()
    }
}

impl StoredFile {
    pub fn id(&self) -> FileId {
        self.table.id
    }

    /// Returns the damage to the copy in the store, if it has any.
    pub async fn check_stored(&self) -> Result<Option<Error>> {
        damage(check_stored(&self.table.shelf.store, self.table.id, self.table.size).await)
    }

    /// Returns the damage to the local copy, if there is one and it has any. Such a copy is fetched again, so the
    /// one in the store should be known to be sound.
    pub async fn check_copy(&self) -> Result<Option<Error>> {
        let Table { shelf, size, .. } = &*self.table;
        shelf.acquit(&self.table);
        let Some(copy) = self.copy() else { return Ok(None) };
        Ok(damage(check_local(&copy, *size).await)?.inspect(|_| shelf.discard_copy(&self.table)))
    }

    /// Replaces the copy in the store with the local one. Returns false unless there is one, and it is sound.
    pub async fn restore(&self) -> Result<bool> {
        let Table { id, shelf, size, .. } = &*self.table;
        let Some(copy) = self.copy() else { return Ok(false) };
        if damage(check_local(&copy, *size).await)?.is_some() {
            return Ok(false);
        }
        shelf.store.upload(*id, &copy, *size).await?;
        Ok(self.check_stored().await?.is_none())
    }

    fn copy(&self) -> Option<Arc<dyn File>> {
        self.table.local.lock().as_ref().map(|local| local.file.clone())
    }
}

fn damage(checked: Result<()>) -> Result<Option<Error>> {
    match checked {
        Err(error) if error.kind() == ErrorKind::Corrupt => Ok(Some(error)),
        other => other.map(|()| None),
    }
}

impl Table {
    /// Takes in a failure to read the copy in the store.
    pub fn suspect(&self, error: &Error) {
        if error.kind() == ErrorKind::Corrupt {
            self.suspected.lock().get_or_insert_with(Instant::now);
        }
    }

    /// Whether it has no local copy, and may yet get one. One that is only partly in use counts for little in the
    /// budget of the levels, and may not fit all the same.
    pub fn awaits_copy(&self) -> bool {
        self.local.lock().is_none()
            && self.size <= self.shelf.spare_bytes.load(SeqCst)
            && self.suspected.lock().is_none_or(|since| since.elapsed() < REPAIR_TIME)
    }
}
