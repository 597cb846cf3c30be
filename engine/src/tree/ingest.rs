//! A region's side of a bulk load: checking SSTs that another program wrote, and adding them to the manifest.

use terrace_common::{Error, Placement, Result, Schema, limits};
use terrace_store::manifest::{FAST_LEVELS, FileEntry, RunEntry, SLOW_LEVELS, SLOW_STACK, TreeManifest};
use terrace_store::{Manifest, Purpose};

use super::edit::TreeEdit;
use crate::disk::DiskBudget;
use crate::sst::TableCache;

/// As many as a region reserves names for. Every replica applies a load in time that is quadratic in its runs.
const MAX_LOAD_ENTRIES: usize = 1024;

/// Opens each SST of `load` in the store, and replaces the fields that the importer cannot be trusted with. In the
/// result, a run's level says only which tier it should go to.
pub(crate) async fn check_load(
    mut load: Manifest,
    schema: &Schema,
    table_cache: &TableCache,
    budget: &DiskBudget,
    now_ms: u64,
) -> Result<Manifest> {
    let entries: usize = load.trees.iter().flat_map(|tree| &tree.runs).map(|run| run.files.len().max(1)).sum();
    if entries > MAX_LOAD_ENTRIES {
        return Err(Error::invalid(format!("a bulk load lists {entries} files, and the limit is {MAX_LOAD_ENTRIES}")));
    }
    for file in load.trees.iter().flat_map(TreeManifest::files) {
        // A file's range ends at the successor of its last key, which is one byte longer.
        let longest = file.start.len().max(file.end.len().saturating_sub(1));
        limits::check_size("a key in a bulk load's list of files", longest, limits::ROW_KEY_BYTES)?;
    }
    let store = table_cache.io.store.with_purpose(Purpose::Import).urgent();
    let has_room = budget.room() >= load.sizes().fold(0u64, |sum, (_, size)| sum.saturating_add(size));
    for tree in &mut load.trees {
        let family = schema.families.iter().find(|(id, _)| id.0 == tree.family);
        let (_, family) = family.ok_or_else(|| Error::invalid("a family has been dropped since the import began"))?;
        let is_fast = family.placement == Placement::Fast || family.placement != Placement::Slow && has_room;
        for run in &mut tree.runs {
            run.level = *if is_fast { FAST_LEVELS } else { SLOW_LEVELS }.end();
            for file in &mut run.files {
                table_cache.check_stored_index(file.id(), file.size, &store).await?;
                (file.live_bytes, file.generation, file.written_ms) =
                    (file.live_bytes.min(file.size), schema.generation, now_ms);
                (file.tombstones, file.oldest_delete_ms, file.expires_ms) = (0, None, None);
                file.overwrite_percent = None;
                // Cap the claimed count, so that sums of rows cannot overflow.
                file.rows = file.rows.min(file.size << 8);
            }
        }
    }
    load.check().map(|()| load).map_err(|_| Error::invalid("the files of a bulk load overlap"))
}

/// The deepest level, down to `wanted`, that lies above every run which overlaps `files`.
fn lowest_level(tree: &TreeManifest, files: &[FileEntry], wanted: u32) -> u32 {
    let blocking = tree.runs.iter().find(|run| files.iter().any(|file| !run.overlapping(&file.keys()).is_empty()));
    let is_free = |level: &u32| *level <= wanted && blocking.is_none_or(|run| *level < run.level);
    FAST_LEVELS.chain(SLOW_LEVELS).rfind(is_free).unwrap_or(0)
}

/// Adds SSTs as the newest data of their rows. Each run goes as deep as nothing overlaps it, down to the level that it
/// names.
pub(crate) fn ingest(manifest: &mut Manifest, load: &Manifest) -> Result<()> {
    // A put beneath a version with its own time to live must read its column first, which an importer cannot do.
    if load.trees.iter().flat_map(TreeManifest::files).any(|file| file.min_timestamp < manifest.max_expiring_timestamp)
    {
        return Err(Error::invalid(
            "the table has later cells with a time to live of their own: import without --bulk",
        ));
    }
    for (family, run) in load.trees.iter().flat_map(|tree| tree.runs.iter().map(|run| (tree.family, run))) {
        let tree = manifest.trees.iter_mut().find(|tree| tree.family == family);
        let ingested = tree.and_then(|tree| {
            let level = lowest_level(tree, &run.files, run.level);
            // Only a tree of cluster version 2 has several runs there.
            let stack = (level == SLOW_STACK && tree.stack(SLOW_STACK).len() > 1).then_some(SLOW_STACK);
            let added = vec![RunEntry { level, files: run.files.clone() }];
            TreeEdit { family, added, revision: Some(tree.revision), stack, ..TreeEdit::default() }.apply(tree)
        });
        ingested.ok_or_else(|| Error::invalid("the files of a bulk load do not fit the table"))?;
    }
    Ok(())
}
