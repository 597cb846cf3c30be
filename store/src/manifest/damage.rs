//! Tells which rows a manifest has in which file, and takes damaged files out of it.

use terrace_common::KeyRange;

use super::Manifest;
use crate::FileId;

/// One entry of a manifest. A file may have several.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FileUse {
    pub id: FileId,
    /// The size of the whole file.
    pub size: u64,
    pub keys: KeyRange,
    /// Whether the entry is in a hot level, and so holds only copies of rows that the slow levels have.
    pub is_hot: bool,
}

impl Manifest {
    pub fn file_uses(&self) -> impl Iterator<Item = FileUse> {
        self.trees.iter().flat_map(|tree| &tree.runs).flat_map(|run| {
            let is_hot = run.is_hot();
            run.files.iter().map(move |file| FileUse { id: file.id(), size: file.size, keys: file.keys(), is_hot })
        })
    }

    /// Removes the entries of these files. A tree that loses any also loses its hot levels: a row's newest copy there
    /// must be what the slow levels fold to, and either side of that may just have changed.
    pub fn drop_files(&mut self, is_dropped: impl Fn(FileId) -> bool) {
        for tree in &mut self.trees {
            if !tree.files().any(|file| is_dropped(file.id())) {
                continue;
            }
            tree.runs.retain(|run| !run.is_hot());
            for run in &mut tree.runs {
                run.files.retain(|file| !is_dropped(file.id()));
            }
            tree.revision += 1;
            tree.prune();
        }
    }
}
