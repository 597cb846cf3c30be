//! Tells a reader whether a row group may have changed while it was read.
//!
//! Groups share a fixed number of counters by hash, and a write raises its group's counter before it is applied. The
//! counters are local to a replica, and are no part of its replicated state.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use terrace_common::{Result, RowGroups};
use terrace_engine::Delta;
use terrace_proto::cluster::region_command::Writes;
use xxhash_rust::xxh3::xxh3_64;

/// More would make fewer reads repeat for a write to another group. These take 4 KiB.
const COUNTERS: usize = 1024;

/// Allocated at its first use, so a table without groups pays nothing.
#[derive(Default)]
pub(super) struct GroupVersions(OnceLock<Box<[AtomicU32]>>);

impl GroupVersions {
    pub fn get(&self, group: &[u8]) -> u32 {
        self.counter(group).load(SeqCst)
    }

    pub fn raise_for(&self, groups: RowGroups, writes: &Writes) -> Result<()> {
        for part in writes.writes.iter().flat_map(|write| &write.parts).filter(|part| !part.delta.is_empty()) {
            self.counter(groups.group_of(Delta(part.delta.clone()).row()?)).fetch_add(1, SeqCst);
        }
        Ok(())
    }

    fn counter(&self, group: &[u8]) -> &AtomicU32 {
        let counters = self.0.get_or_init(|| std::iter::repeat_with(AtomicU32::default).take(COUNTERS).collect());
        &counters[xxh3_64(group) as usize % COUNTERS]
    }
}
