//! Checks the copies of a region's SSTs, and repairs one copy from another.
//!
//! A damaged local copy is fetched again. An SST whose copy in the store is found damaged becomes *suspect*, and is not
//! fetched. The engine's owner should then have it checked, and restored by any node whose local copy is intact.

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_common::{Error, ErrorKind, KeyRange, Result};
use terrace_store::sst::check_local;
use terrace_store::{FileId, Purpose, Store};

use super::run::RunFile;
use super::version::RegionVersion;
use crate::sst::Sst;

/// One of a region's SSTs. Unlike a [`View`](crate::View), it keeps no memtable and no local copy alive.
#[derive(Debug)]
pub struct StoredFile {
    sst: Arc<Sst>,
    /// A range that covers all of the region's rows in the SST.
    pub keys: KeyRange,
}

impl StoredFile {
    /// Each SST of `version`, once.
    pub(crate) fn list(version: &RegionVersion) -> Vec<Self> {
        let mut files = BTreeMap::new();
        for RunFile { sst, keys, .. } in version.files() {
            let file = files.entry(sst.id).or_insert_with(|| Self { sst: sst.clone(), keys: keys.clone() });
            file.keys.start = file.keys.start.clone().min(keys.start.clone());
            file.keys.end = file.keys.end.clone().max(keys.end.clone());
        }
        files.into_values().collect()
    }

    pub fn id(&self) -> FileId {
        self.sst.id
    }

    /// Returns the damage to the copy in the store, if it has any.
    pub async fn check_stored(&self) -> Result<Option<Error>> {
        damage(self.store().check_file(self.sst.id, self.sst.size).await)
    }

    /// Returns the damage to the local copy, if there is a copy and it has any. A damaged copy is fetched again and the
    /// SST stops being suspect, so the caller should first make sure that the store's copy is intact.
    pub async fn check_copy(&self) -> Result<Option<Error>> {
        self.sst.clear_suspicion();
        let Some(copy) = self.sst.local_file() else { return Ok(None) };
        Ok(damage(check_local(&copy, self.sst.size).await)?.inspect(|_| self.sst.discard_copy()))
    }

    /// Replaces the copy in the store with the local one. Returns false if there is no intact local copy, or if the
    /// store's copy is still damaged afterwards.
    pub async fn restore(&self) -> Result<bool> {
        let Some(copy) = self.sst.local_file() else { return Ok(false) };
        if damage(check_local(&copy, self.sst.size).await)?.is_some() {
            return Ok(false);
        }
        self.store().upload(self.sst.id, &copy, self.sst.size).await?;
        Ok(self.check_stored().await?.is_none())
    }

    fn store(&self) -> Store {
        self.sst.io.store.with_purpose(Purpose::Verify)
    }
}

/// Separates damage, which is a finding, from a failure to check.
fn damage(checked: Result<()>) -> Result<Option<Error>> {
    match checked {
        Err(error) if error.kind() == ErrorKind::Corrupt => Ok(Some(error)),
        other => other.map(|()| None),
    }
}
