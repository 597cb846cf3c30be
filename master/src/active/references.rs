//! Keeps the collector from deleting what snapshots, restores, exports and salvages are about to refer to. No fence
//! reports those references.
//!
//! | Means | For | The collector |
//! | --- | --- | --- |
//! | [`References::lock`] | The moment at which an operation adds a reference to the catalog | Waits with its next listing |
//! | A [`Pin`] | The long part of a restore or an export, which reads or copies SSTs | Goes on, and keeps what is pinned |
//! | [`References::lock_for_salvage`] | A salvage, which alone can bring an unused SST back into use | Deletes nothing meanwhile |

use std::collections::BTreeSet;

use terrace_common::{Error, Result, TableId};
use terrace_proto::cluster::{BaseRecord, SnapshotRecord};
use tokio::sync::{Mutex, MutexGuard};

use super::state::ClusterState;
use super::unused_files::UnusedFiles;
use crate::catalog;

/// Lock order: `unused`, `adding`, `pins`.
#[derive(Default)]
pub(crate) struct References {
    /// The collector holds this for a whole round, including its deletes.
    unused: Mutex<UnusedFiles>,
    /// The collector holds this from before its listing until after its last fence.
    adding: Mutex<()>,
    /// One entry for each [`PinGuard`].
    pins: parking_lot::Mutex<Vec<Pin>>,
}

/// Something that the collector must keep, although the catalog may not name it. Pins end with the master's term, as do the
/// operations that hold them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Pin {
    /// The snapshot manifest with this id, and its SSTs.
    Manifest(u64),
    /// Every SST that is filed under this id.
    FilesOf(TableId),
}

#[must_use = "the pin ends when the guard is dropped"]
pub(crate) struct PinGuard<'a> {
    references: &'a References,
    pin: Pin,
}

impl References {
    /// A round of collection sees either all or nothing of what is done under this lock.
    pub async fn lock(&self) -> MutexGuard<'_, ()> {
        self.adding.lock().await
    }

    /// As [`Self::lock`], but also waits for a round's deletes, so that an SST which exists now stays. Every unused SST
    /// begins its wait anew, since the salvaged region may use one and give it up again before the next round.
    pub(super) async fn lock_for_salvage(&self) -> (MutexGuard<'_, UnusedFiles>, MutexGuard<'_, ()>) {
        let mut unused = self.lock_unused().await;
        let adding = self.lock().await;
        *unused = UnusedFiles::default();
        (unused, adding)
    }

    pub(super) async fn lock_unused(&self) -> MutexGuard<'_, UnusedFiles> {
        self.unused.lock().await
    }

    /// Finds a snapshot, and keeps its manifest and SSTs in the store even if the snapshot is deleted.
    pub fn pin_snapshot(&self, state: &ClusterState, name: &str) -> Option<(SnapshotRecord, PinGuard<'_>)> {
        // A round reads the catalog before the pins. With the lookup under this lock, it finds the manifest in one of them.
        let mut pins = self.pins.lock();
        let record = state.catalog().snapshots.get(name)?.clone();
        let pin = Pin::Manifest(record.manifest_id);
        pins.push(pin);
        Some((record, PinGuard { references: self, pin }))
    }

    /// Keeps a base's manifest and SSTs, and the archived changes after it, even if the base is given up.
    pub fn pin_base(&self, state: &ClusterState, base: &BaseRecord) -> Result<PinGuard<'_>> {
        // The lookup is under the lock for the same reason as a snapshot's.
        let mut pins = self.pins.lock();
        if catalog::bases(&state.catalog()).all(|kept| kept != base) {
            return Err(Error::unavailable("that part of the table's history has just been given up"));
        }
        let pin = Pin::Manifest(base.manifest_id);
        pins.push(pin);
        Ok(PinGuard { references: self, pin })
    }

    /// Keeps the SSTs that will be filed under `owner`, which must have none yet.
    pub fn pin_files_of(&self, owner: TableId) -> PinGuard<'_> {
        let pin = Pin::FilesOf(owner);
        self.pins.lock().push(pin);
        PinGuard { references: self, pin }
    }

    pub(super) fn pins(&self) -> BTreeSet<Pin> {
        self.pins.lock().iter().copied().collect()
    }
}

impl Drop for PinGuard<'_> {
    fn drop(&mut self) {
        let mut pins = self.references.pins.lock();
        if let Some(at) = pins.iter().position(|pin| *pin == self.pin) {
            pins.swap_remove(at);
        }
    }
}
