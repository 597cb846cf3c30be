//! The change to a manifest that a flush or a compaction makes.

use terrace_common::{Error, KeyRange, Result};
use terrace_store::manifest::{RunEntry, SLOW_STACK, TreeManifest, is_fast, is_stack};
use terrace_store::{FileId, Manifest};

use super::stack::{self, is_in_stack};

/// The outcome of a flush or a compaction. It is stored in the Raft log, as Protocol Buffers.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Edit {
    /// For a flush: the mark that its memtable was sealed with.
    #[prost(uint64, optional, tag = "1")]
    pub(crate) flushed: Option<u64>,
    #[prost(message, repeated, tag = "2")]
    pub(crate) trees: Vec<TreeEdit>,
    /// The time as of which the job dropped expired versions. Since cluster version 2.
    #[prost(uint64, optional, tag = "25")]
    pub(crate) job_ms: Option<u64>,
    /// Since cluster version 2.
    #[prost(message, repeated, tag = "16")]
    pub(crate) relocations: Vec<Relocation>,
}

/// Points the entries of an SST at an exact copy of it. No row changes. The edit is refused if the SST has no entry.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Relocation {
    /// This and the next are the names of [`FileId`]s.
    #[prost(string, tag = "1")]
    pub from: String,
    #[prost(string, tag = "2")]
    pub to: String,
    /// The size of the copy's pack, or 0 without one.
    #[prost(uint32, tag = "3")]
    pub pack_bytes: u32,
    #[prost(uint64, tag = "4")]
    pub now_ms: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct TreeEdit {
    #[prost(uint32, tag = "1")]
    pub family: u32,
    /// The job's inputs. The edit is refused unless each entry is still in its level.
    #[prost(message, repeated, tag = "2")]
    pub removed: Vec<RunEntry>,
    /// A run for level 0 or the hot stack becomes that level's newest. Any other is merged into its level's one run.
    #[prost(message, repeated, tag = "3")]
    pub added: Vec<RunEntry>,
    /// Set if the edit may change the hot levels, or what the slow levels fold to. The tree's revision must then still be
    /// this one.
    #[prost(uint64, optional, tag = "4")]
    pub revision: Option<u64>,
    /// Since cluster version 2: a stack in which the added run takes the place of the removed SSTs, or goes on top if
    /// none are from there. The removed SSTs may be anywhere in that stack, but must be adjacent in age.
    #[prost(uint32, optional, tag = "20")]
    pub stack: Option<u32>,
    /// Since cluster version 2: if the revision has changed, this part is skipped and the rest of the edit applies. It is
    /// for hot copies that a long merge has made in passing.
    #[prost(bool, tag = "21")]
    pub is_optional: bool,
}

impl Edit {
    /// For a flush: the mark that its memtable was sealed with.
    pub fn flushed_mark(&self) -> Option<u64> {
        self.flushed
    }

    pub(crate) fn applied_to(&self, manifest: &Manifest) -> Result<Manifest> {
        let mut manifest = manifest.clone();
        for edit in &self.trees {
            let tree = manifest.trees.iter_mut().find(|tree| tree.family == edit.family);
            tree.and_then(|tree| edit.apply(tree))
                .ok_or_else(|| Error::unavailable("the files have changed meanwhile"))?;
        }
        for relocation in &self.relocations {
            terrace_env::rare_state("an SST is moved out of its pack");
            relocation.apply(&mut manifest).ok_or_else(|| Error::unavailable("the files have changed meanwhile"))?;
        }
        Ok(manifest)
    }
}

impl Relocation {
    fn apply(&self, manifest: &mut Manifest) -> Option<()> {
        let (from, to) = (FileId::parse(&self.from)?, FileId::parse(&self.to)?);
        let files = manifest.trees.iter_mut().flat_map(|tree| &mut tree.runs).flat_map(|run| &mut run.files);
        let mut outcome = None;
        for file in files.filter(|file| file.id() == from) {
            file.set_id(to);
            (file.pack_bytes, file.repacked_ms) = (self.pack_bytes, self.now_ms);
            outcome = Some(());
        }
        outcome
    }
}

impl TreeEdit {
    /// Whether the edit only moves SSTs to another level.
    pub(crate) fn is_move(&self) -> bool {
        let first = self.added.first().and_then(|run| run.files.first()).map(|file| file.id());
        self.removed.iter().flat_map(|run| &run.files).any(|file| Some(file.id()) == first)
    }

    /// The keys for which the slow levels may fold to something else afterwards.
    pub(crate) fn slow_changes(&self) -> Option<KeyRange> {
        let runs = || self.removed.iter().chain(&self.added);
        self.revision.filter(|_| runs().any(|run| is_fast(run.level))).and_then(|_| RunEntry::key_span(runs()))
    }

    /// Returns `None` if the edit does not fit `tree`, which may then be half changed.
    pub(crate) fn apply(&self, tree: &mut TreeManifest) -> Option<()> {
        if self.revision.is_some_and(|revision| revision != tree.revision) {
            terrace_env::rare_state("an edit of the hot levels meets another revision");
        }
        if self.is_optional && self.revision != Some(tree.revision) {
            return Some(());
        }
        if let Some(revision) = self.revision {
            tree.revision = (tree.revision == revision).then_some(revision + 1)?;
        }
        if let Some(stack) = self.stack {
            stack::replace(tree, stack, &self.removed, &self.added)?;
        }
        let is_outside = |run: &&RunEntry| self.stack.is_none_or(|stack| !is_in_stack(stack, run.level));
        for (level, file) in
            self.removed.iter().filter(is_outside).flat_map(|run| run.files.iter().map(|file| (run.level, file)))
        {
            let mut runs = tree.runs.iter_mut().filter(|run| run.level == level);
            runs.find_map(|run| Some(run.files.remove(run.files.iter().position(|known| known == file)?)))?;
        }
        for added in self.added.iter().filter(is_outside) {
            // The edit was planned for a level with one run, before an upgrade.
            if added.level == SLOW_STACK && tree.stack(SLOW_STACK).len() > 1 {
                return None;
            }
            let at = tree.runs.partition_point(|run| run.level < added.level);
            match tree.runs.get_mut(at).filter(|run| run.level == added.level && !is_stack(run.level)) {
                Some(run) => {
                    run.files.extend(added.files.iter().cloned());
                    run.files.sort_by(|a, b| a.start.cmp(&b.start));
                }
                None => tree.runs.insert(at, added.clone()),
            }
        }
        tree.prune();
        tree.is_well_formed().then_some(())
    }
}
