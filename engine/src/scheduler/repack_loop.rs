//! Finds the packs whose SSTs should be copied elsewhere, and has their regions' leaders do that.
//!
//! A pack stays in the store for as long as any SST in it is in use. The bytes of the others are *dead*: they take
//! space, and may hold deleted data. A node judges a pack by the manifests of its own replicas. It has all the regions
//! of the packs that it has written. Of another node's pack it may see too few SSTs, which costs one needless copy, but
//! never too many.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use terrace_env::time::sleep;
use terrace_store::manifest::{FileEntry, TreeManifest};
use terrace_store::{FileId, ObjectId};

use crate::scheduler::node::NodeScheduler;
use crate::scheduler::owner::RegionOwner;
use crate::scheduler::region::RegionScheduler;
use crate::tree::RegionVersion;

/// The time between rounds. It must be long enough for the jobs of a new pack to commit, whose SSTs seem dead until then.
const ROUND_INTERVAL: Duration = Duration::from_secs(3);
/// A pack is emptied once less than this share of it is live. So packs take at most about 1.5 times their live bytes, and a copy
/// writes at most two bytes for each that it frees.
const MIN_LIVE_PERCENT: u64 = 66;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct PackUse {
    bytes: u64,
    live_bytes: u64,
    /// When the pack was written.
    packed_ms: u64,
}

type PackUses = HashMap<ObjectId, PackUse>;

/// What a round found.
#[derive(Default)]
pub(super) struct Round {
    packs: Arc<PackUses>,
    /// The version of each region that `packs` was counted from.
    versions: Vec<Weak<RegionVersion>>,
}

impl Round {
    /// Visits every manifest entry of the node, unless no region has changed since `previous`.
    fn count(versions: &[Arc<RegionVersion>], previous: &Self) -> Self {
        let packs = if versions.iter().map(Arc::as_ptr).eq(previous.versions.iter().map(Weak::as_ptr)) {
            previous.packs.clone()
        } else {
            let (mut packs, mut seen) = (PackUses::new(), HashSet::new());
            for version in versions {
                add_uses(&mut packs, &mut seen, version.manifest.trees.iter().flat_map(TreeManifest::files));
            }
            Arc::new(packs)
        };
        Self { packs, versions: versions.iter().map(Arc::downgrade).collect() }
    }
}

/// Never returns.
pub(super) async fn run_repack_loop<O: RegionOwner>(
    node: &NodeScheduler,
    regions: impl Fn() -> Vec<Arc<RegionScheduler<O>>>,
) {
    let mut previous = Round::default();
    loop {
        sleep(ROUND_INTERVAL).await;
        previous = run_round(node, &regions(), &previous);
    }
}

pub(super) fn run_round<O: RegionOwner>(
    node: &NodeScheduler,
    regions: &[Arc<RegionScheduler<O>>],
    previous: &Round,
) -> Round {
    let versions: Vec<_> = regions.iter().map(|region| region.owner().view().0.version.clone()).collect();
    let round = Round::count(&versions, previous);
    let context = node.engine.compactions();
    let dead_bytes = round.packs.values().map(|pack| pack.bytes.saturating_sub(pack.live_bytes)).sum();
    context.dead_pack_bytes.store(dead_bytes, Relaxed);

    let Some(now_ms) = regions.first().map(|region| region.owner().job_time_ms()) else { return round };
    let packed_before_ms = now_ms.saturating_sub(context.pack_grace().as_millis().try_into().unwrap_or(u64::MAX));
    let due = Arc::new(due_packs(&round.packs, &previous.packs, packed_before_ms));
    for owner in regions.iter().map(|region| region.owner()).filter(|owner| !due.is_empty() && owner.is_leader()) {
        if owner.view().version().manifest.files().any(|id| due.contains(&id.object())) {
            owner.signals().request_repack(due.clone());
        }
    }
    round
}

/// Counts each SST once, however many entries and regions it has.
fn add_uses<'a>(packs: &mut PackUses, seen: &mut HashSet<FileId>, files: impl Iterator<Item = &'a FileEntry>) {
    for file in files.filter(|file| file.pack_offset.is_some() && seen.insert(file.id())) {
        let packed_ms = file.written_ms.max(file.repacked_ms);
        let unused = PackUse { bytes: file.pack_bytes.into(), live_bytes: 0, packed_ms };
        packs.entry(file.id().object()).or_insert(unused).live_bytes += file.size;
    }
}

/// The packs that are too sparse, and those that have any dead bytes and are past their grace period. A sparse pack that
/// has lost an SST since the previous round is left alone, since compactions are emptying it anyway.
fn due_packs(packs: &PackUses, previous: &PackUses, packed_before_ms: u64) -> HashSet<ObjectId> {
    let is_due = |id: &ObjectId, pack: &PackUse| {
        let Some(before) = previous.get(id).filter(|before| before.live_bytes < before.bytes) else { return false };
        let is_sparse = 100 * pack.live_bytes < MIN_LIVE_PERCENT * pack.bytes;
        let is_overdue = pack.live_bytes < pack.bytes && pack.packed_ms <= packed_before_ms;
        is_overdue || is_sparse && pack.live_bytes == before.live_bytes
    };
    packs.iter().filter(|(id, pack)| is_due(id, pack)).map(|(id, _)| *id).collect()
}

#[cfg(test)]
mod tests {
    use terrace_common::TableId;

    use super::*;

    #[test]
    fn a_pack_is_due_if_it_stays_sparse_or_has_any_dead_bytes_and_is_old() {
        let pack = ObjectId::new_pack(TableId(1));
        // The pack has ten SSTs, was written at time 50, and each of its SSTs has two entries.
        let uses = |live_ssts: u32| {
            let entry = |at| {
                let mut file = FileEntry { size: 10, written_ms: 1, ..FileEntry::default() };
                file.set_id(pack.sst_at(10 * at));
                FileEntry { pack_bytes: 100, repacked_ms: 50, ..file }
            };
            let (files, mut packs): (Vec<_>, _) = ((0..live_ssts).map(entry).collect(), PackUses::new());
            add_uses(&mut packs, &mut HashSet::new(), files.iter().chain(&files));
            packs
        };
        let is_due = |before, now, packed_before_ms| !due_packs(&uses(now), &uses(before), packed_before_ms).is_empty();
        assert!(is_due(6, 6, 49) && !is_due(7, 7, 49) && !is_due(7, 6, 49));
        assert!(is_due(9, 9, 50) && is_due(9, 8, 50) && !is_due(10, 10, 50));
        assert!(!is_due(0, 1, 50), "the other jobs of a new pack may be about to commit");
    }
}
