use terrace_common::{Error, Result};

use super::{FileEntry, Manifest, RunEntry, TreeManifest};
use crate::FileId;

/// The outcome of a flush or a compaction. It is stored as Protocol Buffers, in the Raft log.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Edit {
    /// For a flush: the mark that its memtable was sealed with.
    #[prost(uint64, optional, tag = "1")]
    pub(crate) flushed: Option<u64>,
    #[prost(message, repeated, tag = "2")]
    pub(crate) trees: Vec<TreeEdit>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct TreeEdit {
    #[prost(uint32, tag = "1")]
    pub family: u32,
    /// What the edit was computed from. Unless each entry is still in its level, the edit is refused.
    #[prost(message, repeated, tag = "2")]
    pub removed: Vec<RunEntry>,
    /// A run for level 0 becomes the newest. The others join their levels.
    #[prost(message, repeated, tag = "3")]
    pub added: Vec<RunEntry>,
}

impl Edit {
    /// For a flush: the mark that its memtable was sealed with.
    pub fn flushed_mark(&self) -> Option<u64> {
        self.flushed
    }

    pub fn added_files(&self) -> impl Iterator<Item = FileId> {
        self.trees.iter().flat_map(|tree| &tree.added).flat_map(|run| &run.files).map(FileEntry::id)
    }

    pub(crate) fn applied_to(&self, manifest: &Manifest) -> Result<Manifest> {
        let mut manifest = manifest.clone();
        for edit in &self.trees {
            let tree = manifest.trees.iter_mut().find(|tree| tree.family == edit.family);
            tree.and_then(|tree| edit.apply(tree))
                .ok_or_else(|| Error::unavailable("the files have changed meanwhile"))?;
        }
        Ok(manifest)
    }
}

impl TreeEdit {
    /// Whether its files only change their level.
    pub(crate) fn is_move(&self) -> bool {
        let first = self.added.first().and_then(|run| run.files.first());
        self.removed.iter().flat_map(|run| &run.files).any(|file| Some(file) == first)
    }

    pub(crate) fn apply(&self, tree: &mut TreeManifest) -> Option<()> {
        for (level, file) in self.removed.iter().flat_map(|run| run.files.iter().map(|file| (run.level, file))) {
            let mut runs = tree.runs.iter_mut().filter(|run| run.level == level);
            runs.find_map(|run| Some(run.files.remove(run.files.iter().position(|known| known == file)?)))?;
        }
        for added in &self.added {
            let at = tree.runs.partition_point(|run| run.level < added.level);
            match tree.runs.get_mut(at).filter(|run| run.level == added.level && run.level > 0) {
                Some(run) => {
                    run.files.extend(added.files.iter().cloned());
                    run.files.sort_by(|a, b| a.start.cmp(&b.start));
                }
                None => tree.runs.insert(at, added.clone()),
            }
        }
        tree.tidy();
        tree.is_sound().then_some(())
    }
}
