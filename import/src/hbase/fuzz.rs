//! The fuzz target for HFiles and snapshot manifests.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{Family, KeyRange, Result};

use super::family::SourceFamily;
use super::hfile::rewrite::repair_checksums;
use super::hfile::{PendingRead, Source};
use super::merge::OpenFile;
use super::scan::RegionScan;
use super::snapshot::{Snapshot, SourceFile};

/// A `.snapshotinfo` that gives only the version.
const DESCRIPTION: &[u8] = &[0x28, 2];

/// Reads `input` as a manifest, and as an HFile whose checksums hold: from its start, and from a row in the fixture's middle.
pub fn hfile(input: &[u8]) {
    Snapshot::parse(DESCRIPTION.into(), Bytes::copy_from_slice(input)).ok();
    let mut file = input.to_vec();
    repair_checksums(&mut file);
    let file = Bytes::from(file);
    count_versions(&file, b"", false).ok();
    count_versions(&file, b"r006", true).ok();
}

/// Merges the file with itself, so that cells are compared too.
fn count_versions(file: &Bytes, start: &[u8], has_new_version_behavior: bool) -> Result<usize> {
    let families = [SourceFamily { settings: Family::new("f").versions(2), has_new_version_behavior, is_mob: false }];
    let listed = SourceFile { family: 0, path: "file".into(), rows: KeyRange::all(), is_top_half: false, bytes: 0 };
    let open = || OpenFile::new(&listed, Ok(Arc::new(file.clone())));
    let (mut scan, mut count) = (RegionScan::new(&[open()?, open()?], &families, start, 1 << 40)?, 0);
    while scan.current().is_some() {
        count += 1;
        scan.advance()?;
    }
    Ok(count)
}

impl Source for Bytes {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn start_read(&self, range: Range<u64>) -> PendingRead {
        let bytes = self.slice(range.start as usize..range.end as usize);
        Box::new(|| Ok(bytes))
    }
}
