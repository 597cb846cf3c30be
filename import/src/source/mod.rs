//! The input of an import: files, directories of part files, URLs in an object store, or standard input.

mod directory;
mod file;

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use futures::future::LocalBoxFuture;
use terrace_common::text::{escape, quote};
use terrace_env::fs;

pub(crate) use self::directory::Partition;
use self::file::Place;
pub(crate) use self::file::{InputFile, RandomFile};
use crate::error::{Result, TransferError};
use crate::location::{as_url, open_directory, open_parent};

/// The files of an import, in the order in which they are read.
#[derive(Default)]
pub struct Source {
    pub(crate) files: Vec<InputFile>,
    /// What the user should know about the files that were left out.
    pub(crate) notes: Vec<String>,
}

impl Source {
    /// Finds the files, so that a wrong name fails before anything is written. `-` is standard input.
    pub fn open(arguments: &[PathBuf]) -> LocalBoxFuture<'_, Result<Self>> {
        Box::pin(async move {
            let mut source = Self::default();
            for argument in arguments {
                match as_url(argument) {
                    Some(url) => source.add_url(url).await?,
                    None if argument.as_os_str() == "-" => source.files.push(InputFile::standard_input()?),
                    None => source.add_path(argument)?,
                }
            }
            let mut named = arguments.iter().filter_map(|path| path.parent()?.file_name()?.to_str());
            if let Some(parent) = named.find(|parent| parent.contains('=')) {
                source.notes.push(format!(
                    "the directory name {} gives no column: for that, import the directory that holds it",
                    quote(parent)
                ));
            }
            Ok(source)
        })
    }

    fn add_path(&mut self, path: &Path) -> Result {
        let metadata = fs::metadata(path).map_err(|error| TransferError::file("read", path, error))?;
        if !metadata.is_dir() {
            self.files.push(InputFile::local(path.into())?);
            return Ok(());
        }
        let mut found = Vec::new();
        directory::walk(path, "", &mut found)?;
        self.add_directory(&escape(path.as_os_str().as_encoded_bytes()), found, |_, path| InputFile::local(path))
    }

    async fn add_url(&mut self, url: &str) -> Result {
        let mut empty_object = None;
        if let Some((store, name)) = open_parent(url)?
            && let Some(size) = store.foreign_size(&name).await?
        {
            let file = InputFile::new(escape(url), Place::Store(store, name), Some(size));
            if size > 0 {
                self.files.push(file);
                return Ok(());
            }
            // Some tools mark a directory with an empty object of its name.
            empty_object = Some(file);
        }
        let store = open_directory(url)?;
        let found = store.list_foreign().await?;
        if found.is_empty() {
            let missing =
                || TransferError::failed(format!("cannot read {}: there is nothing of that name", escape(url)));
            self.files.push(empty_object.ok_or_else(missing)?);
            return Ok(());
        }
        let url = url.trim_end_matches('/');
        self.add_directory(&escape(url), found, |name, size| {
            Ok(InputFile::new(escape(format!("{url}/{name}")), Place::Store(store.clone(), name.into()), Some(size)))
        })
    }

    /// `found` has the name within the directory of each file, and whatever `open` needs.
    fn add_directory<T>(
        &mut self,
        shown: &str,
        found: Vec<(String, T)>,
        open: impl Fn(&str, T) -> Result<InputFile>,
    ) -> Result {
        let parts = directory::choose_parts(found, &mut self.notes)
            .map_err(|problem| TransferError::failed(format!("cannot import the directory {shown}: {problem}")))?;
        let mut previous_kind = None;
        for (name, found) in parts {
            let kind = directory::kind(&name);
            let follows_sibling = previous_kind.replace(kind.clone()) == Some(kind);
            self.files.push(InputFile {
                partition: directory::partition(&name),
                follows_sibling,
                ..open(&name, found)?
            });
        }
        Ok(())
    }

    /// Refuses a file for rejected lines that is one of the inputs, under any name.
    pub(crate) fn check_distinct(&self, rejects: &Path) -> Result {
        let identity = fs::metadata(rejects).ok().as_ref().and_then(identity);
        if identity.is_some() && self.files.iter().any(|file| file.identity == identity) {
            return Err(TransferError::Usage("--rejects names a file that is being imported: choose another".into()));
        }
        Ok(())
    }

    /// `None` if an input is a pipe.
    pub(crate) fn total_bytes(&self) -> Option<u64> {
        self.files.iter().map(|file| file.size).sum()
    }
}

/// The device and inode of a regular file.
fn identity(metadata: &fs::Metadata) -> Option<(u64, u64)> {
    metadata.is_file().then(|| (metadata.dev(), metadata.ino()))
}

fn unreadable(path: &Path) -> impl Fn(io::Error) -> TransferError {
    move |error| TransferError::file("read", path, error)
}
