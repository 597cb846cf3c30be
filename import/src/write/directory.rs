//! A directory of part files, local or in a store.
//!
//! It holds `_INCOMPLETE` while it is written, at which an import stops, and in the end `_SUCCESS`, which Hadoop's tools
//! look for. Readers of part files skip both. A failed export removes its files.

use std::cell::{Cell, RefCell};
use std::io;
use std::path::{Path, PathBuf};

use terrace_common::text::escape;
use terrace_env::fs;
use terrace_store::Store;

use super::file::OutputFile;
use crate::error::{Result, TransferError};
use crate::location::{INCOMPLETE_MARKER, as_url, open_directory};

const SUCCESS_MARKER: &str = "_SUCCESS";

pub struct OutputDirectory {
    path: PathBuf,
    /// `None` for a local directory.
    store: Option<Store>,
    /// The files that may exist, and must be removed unless the export succeeds.
    names: RefCell<Vec<String>>,
    /// Whether a local directory must be removed too.
    is_new: Cell<bool>,
}

impl OutputDirectory {
    pub async fn create(path: &Path) -> Result<Self> {
        let cannot_create = |cause| TransferError::file("create", path, cause);
        let store = as_url(path).map(open_directory).transpose()?;
        let is_new = store.is_none() && !fs::exists(path);
        let is_empty = match &store {
            Some(store) => store.list_foreign().await?.iter().all(|(name, _)| name.is_empty()),
            None if is_new => fs::create_dir_all(path).map(|()| true).map_err(cannot_create)?,
            None => fs::read_dir(path).map_err(cannot_create)?.next().is_none(),
        };
        if !is_empty {
            return Err(TransferError::failed(format!(
                "the directory {} is not empty\nReaders would mix its files with the new ones. Empty it, or choose another.",
                escape(path.as_os_str().as_encoded_bytes())
            )));
        }
        let directory = Self { path: path.into(), store, names: RefCell::default(), is_new: is_new.into() };
        directory.create_marker(INCOMPLETE_MARKER).await?;
        Ok(directory)
    }

    pub fn create_file(&self, name: String) -> Result<OutputFile> {
        self.names.borrow_mut().push(name.clone());
        match &self.store {
            Some(store) => OutputFile::create_in_store(store.clone(), name),
            None => OutputFile::create(&self.path.join(name)),
        }
    }

    async fn create_marker(&self, name: &str) -> Result {
        let OutputFile { writer, pending } = self.create_file(name.into())?;
        pending.commit(writer.finish()?).await
    }

    pub async fn finish(&self) -> Result {
        self.create_marker(SUCCESS_MARKER).await?;
        let marker = self.path.join(INCOMPLETE_MARKER);
        match &self.store {
            Some(store) => store.delete(INCOMPLETE_MARKER).await?,
            None => fs::remove_file(&marker).map_err(|cause| TransferError::file("remove", &marker, cause))?,
        }
        self.names.take();
        self.is_new.set(false);
        Ok(())
    }

    /// Removes the files. The marker is the last to go, so it stays if the store fails.
    pub async fn abandon(self) {
        let Some(store) = &self.store else { return };
        for name in self.names.take().iter().rev() {
            if store.delete(name).await.is_err() {
                break;
            }
        }
    }
}

/// Removes the local files of an export that has not finished.
impl Drop for OutputDirectory {
    fn drop(&mut self) {
        if self.store.is_some() {
            return;
        }
        let remove = |name: &String| match fs::remove_file(self.path.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        };
        let is_emptied = self.names.take().iter().rev().try_for_each(remove).is_ok();
        if is_emptied && self.is_new.get() && fs::read_dir(&self.path).is_ok_and(|mut files| files.next().is_none()) {
            fs::remove_dir_all(&self.path).ok();
        }
    }
}
