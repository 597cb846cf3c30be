//! At every moment, each backup in a target has all its files.

use terrace_proto::cluster::SnapshotManifest;
use terrace_proto::decode_stored;
use terrace_store::layout::BACKUPS;
use terrace_store::sim::SimStore;

use super::store_contents::{CHECKSUM_BYTES, file_name, files_of};

/// Checks the target after each request that writes a manifest or deletes a file. No test may damage what it holds.
pub fn watch_target(url: &str) {
    let target = SimStore::at(url);
    SimStore::at(url).on_change(move |changed, contents, sender| {
        let is_risky = if contents.is_some() { changed.starts_with(BACKUPS) } else { file_name(changed).is_some() };
        if !is_risky {
            return;
        }
        let present = target.list("tables/");
        for (backup, _) in target.list(BACKUPS) {
            let stored = target.read(&backup).unwrap();
            let manifest: SnapshotManifest =
                decode_stored(&backup, stored.slice(..stored.len() - CHECKSUM_BYTES)).unwrap();
            for file in manifest.regions.iter().flat_map(files_of) {
                let exists = present.iter().any(|(name, _)| file_name(name) == Some(file.as_str()));
                assert!(exists, "{backup} lacks {file}, after {sender:?} has changed {changed}");
            }
        }
    });
}
