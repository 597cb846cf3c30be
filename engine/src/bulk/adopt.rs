//! A region's side of a bulk load.

use std::sync::Arc;

use terrace_common::{Error, Placement, Result};

use crate::compaction::Written;
use crate::tree::{FAST_LEVELS, FileEntry, RunEntry, SLOW_LEVELS, TreeEdit, TreeManifest};
use crate::{FileId, Manifest, View};

/// A name for a file that someone else will write. It counts as [busy](View::busy_files) until this is dropped, and
/// must not be adopted after that: the collector may have given the file up.
#[derive(Debug)]
pub struct Reservation {
    pub id: FileId,
    _written: Arc<Written>,
}

impl View {
    #[deprecated(note = "use Region::reserve_file")]
    pub fn reserve(&self) -> Reservation {
        let id = FileId::new(self.0.schema.id);
        let written = Arc::new(Written::new(vec![id]));
        self.0.users.add_job(&written);
        Reservation { id, _written: written }
    }

    /// Makes a list of files from outside fit for [`Region::load`](crate::Region::load), once each has been opened in
    /// the store. Its levels then say only which tier has room for them.
    pub async fn check_load(&self, mut load: Manifest, now_ms: u64) -> Result<Manifest> {
        let (shelf, schema) = (&self.0.engine.0.shelf, &self.0.schema);
        let has_room = shelf.budget.room() >= load.sizes().fold(0u64, |sum, (_, size)| sum.saturating_add(size));
        for tree in &mut load.trees {
            let family = schema.families.iter().find(|(id, _)| id.0 == tree.family);
            let (_, family) =
                family.ok_or_else(|| Error::invalid("a family has been dropped since the import began"))?;
            let is_fast = family.placement == Placement::Fast || family.placement != Placement::Slow && has_room;
            for run in &mut tree.runs {
                run.level = *if is_fast { FAST_LEVELS } else { SLOW_LEVELS }.end();
                for file in &mut run.files {
                    shelf.check_stored_index(file.id(), file.size).await?;
                    (file.live_bytes, file.generation, file.written_ms) =
                        (file.live_bytes.min(file.size), schema.generation, now_ms);
                    (file.markers, file.deleted_ms, file.expires_ms) = (0, None, None);
                    // Whatever it claims, sums of rows must not overflow.
                    file.rows = file.rows.min(file.size << 8);
                }
            }
        }
        load.check().map(|()| load).map_err(|_| Error::invalid("the files of a bulk load overlap"))
    }
}

fn lowest_level(tree: &TreeManifest, files: &[FileEntry], wanted: u32) -> u32 {
    let blocking = tree.runs.iter().find(|run| files.iter().any(|file| !run.overlapping(&file.keys()).is_empty()));
    let is_free = |level: &u32| *level <= wanted && blocking.is_none_or(|run| *level < run.level);
    FAST_LEVELS.chain(SLOW_LEVELS).rfind(is_free).unwrap_or(0)
}

/// Takes in files as the newest of their rows. Each family's sink as far as nothing overlaps them, down to the
/// level that they name.
pub(crate) fn adopt(manifest: &mut Manifest, load: &Manifest) -> Result<()> {
    // A put beneath such a version has to read its column, as no file can.
    if load.trees.iter().flat_map(TreeManifest::files).any(|file| file.min_timestamp < manifest.max_expiring_timestamp)
    {
        return Err(Error::invalid(
            "the table has later cells with a time to live of their own: import without --bulk",
        ));
    }
    for (family, run) in load.trees.iter().flat_map(|tree| tree.runs.iter().map(|run| (tree.family, run))) {
        let tree = manifest.trees.iter_mut().find(|tree| tree.family == family);
        let adopted = tree.and_then(|tree| {
            let added = vec![RunEntry { level: lowest_level(tree, &run.files, run.level), files: run.files.clone() }];
            TreeEdit { family, removed: Vec::new(), added, revision: Some(tree.revision) }.apply(tree)
        });
        adopted.ok_or_else(|| Error::invalid("the files of a bulk load do not fit the table"))?;
    }
    Ok(())
}
