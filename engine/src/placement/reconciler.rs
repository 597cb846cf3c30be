//! The reconciler: the task that makes the local directory hold the pinned SSTs, and no others.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use terrace_common::{Error, Result};
use terrace_env::disk::Access;
use terrace_env::task::blocking;
use terrace_env::time::{Instant, sleep, timeout};
use terrace_store::sst::check_local;
use terrace_store::{Purpose, Store};

use super::fast_tier::FastTier;
use crate::disk::CopyState;
use crate::sst::Sst;

/// How long the copies that an earlier process left wait for a region to pin them, unless their space is needed. Too
/// short a wait would make a node that replays a long log fetch them again.
pub(super) const CLAIM_TIMEOUT: Duration = Duration::from_secs(30);
/// Keeps a failing disk or store from being retried, and logged, in a tight loop.
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// More parallel fetches would fill a new replica sooner, but take more of the store's background request slots.
const PARALLEL_FETCHES: usize = 4;
/// The size of one request. Each fetch holds this much memory, and smaller requests would cost more of them.
const FETCH_BYTES: u64 = 8 << 20;

pub(crate) async fn reconcile_loop(tier: Arc<FastTier>) {
    let store = tier.table_cache.io.store.with_purpose(Purpose::Fetch);
    let started = Instant::now();
    loop {
        match reconcile(&tier, &store, started.elapsed() < CLAIM_TIMEOUT).await {
            Ok(0) => drop(timeout(CLAIM_TIMEOUT, tier.files.changed.notified()).await),
            Ok(_) => {}
            Err(error) => {
                tracing::warn!("cannot keep a table file on local disk, so it is read from the store: {error}");
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

/// Runs one round, and returns how many SSTs it fetched.
async fn reconcile(tier: &Arc<FastTier>, store: &Store, keep_unclaimed: bool) -> Result<usize> {
    let missing = blocking({
        let tier = tier.clone();
        move || reconcile_directory(&tier, keep_unclaimed)
    });
    let fetches = missing.await?.into_iter().take(PARALLEL_FETCHES).map(|sst| async move {
        let fetched = fetch(tier, sst.clone(), store).await.inspect_err(|error| sst.note_store_error(error));
        fetched.map_err(|error| error.context(sst.id))
    });
    let results = futures::future::join_all(fetches).await;
    results.into_iter().try_fold(0, |fetched, result| result.map(|()| fetched + 1))
}

/// Removes the copies that are not wanted, and opens those that are. Returns the pinned SSTs that lack a copy and have
/// space for one. Blocks.
fn reconcile_directory(tier: &FastTier, keep_unclaimed: bool) -> Result<Vec<Arc<Sst>>> {
    let (files, capacity) = (&tier.files, tier.budget.copy_capacity());
    // List the copies first. A new SST is pinned before its copy is entered, so the second list then has its pin.
    let copies = files.list();
    let ssts = tier.table_cache.open_ssts();

    let is_absent = |sst: &&Arc<Sst>| sst.pins.load(SeqCst) > 0 && !copies.contains_key(&sst.id);
    let wanted: u64 = ssts.values().filter(is_absent).map(|sst| sst.size).sum();
    let mut shortfall = (files.bytes() + wanted).saturating_sub(capacity);

    for (id, copy) in copies {
        let sst = ssts.get(&id);
        let pinned = sst.filter(|sst| sst.pins.load(SeqCst) > 0);
        match (copy.state, pinned) {
            (CopyState::InUse, Some(sst)) if sst.local.lock().is_some() => continue,
            (CopyState::Unclaimed, None) if keep_unclaimed && shortfall == 0 => continue,
            (CopyState::Unclaimed | CopyState::InUse, Some(sst)) if sst.size == copy.size => {
                if let Ok(file) = files.dir.disk.open(&files.path(id), Access::Direct) {
                    tier.attach(sst.clone(), file);
                    continue;
                }
            }
            _ => {}
        }
        if let Some(sst) = sst {
            // An SST that has moved to a slow level needs an index file, which its copy can supply without a request.
            if let Some(file) = sst.local_file().filter(|_| sst.index.is_wanted.load(SeqCst)) {
                sst.save_index(&*file);
            }
            *sst.local.lock() = None;
        }
        files.remove(id)?;
        shortfall = shortfall.saturating_sub(copy.size);
        tier.pace_removal(copy.size);
    }

    let mut room = capacity.saturating_sub(files.bytes());
    files.spare_bytes.store(room, SeqCst);
    let mut missing = Vec::new();
    for sst in ssts.into_values() {
        if sst.pins.load(SeqCst) > 0 && sst.local.lock().is_none() && !sst.is_suspect() && sst.size <= room {
            room -= sst.size;
            missing.push(sst);
        }
    }
    Ok(missing)
}

/// Makes a local copy: a hard link if the store is on the same file system, and otherwise a verified download.
async fn fetch(tier: &Arc<FastTier>, sst: Arc<Sst>, store: &Store) -> Result<()> {
    let (id, size) = (sst.id, sst.size);
    let partial = blocking({
        let (tier, store) = (tier.clone(), store.clone());
        move || if link(&tier, sst, &store)? { Ok(None) } else { tier.create(id).map(Some) }
    });
    let Some(partial) = partial.await? else { return Ok(()) };
    for offset in (0..size).step_by(FETCH_BYTES as usize) {
        let bytes = store.read(id, offset..size.min(offset + FETCH_BYTES)).await?;
        let (file, path) = (partial.file.clone(), partial.path.clone());
        blocking(move || file.write_at(offset, &bytes).map_err(|cause| Error::io("write", &path, cause))).await?;
    }
    if let Err(damage) = check_local(&partial.file, size).await {
        // Find out which side is at fault. Damage in the store is returned as such, and makes the SST suspect.
        store.check_file(id, size).await?;
        return Err(Error::unavailable(format!("it was not written correctly: {damage}")));
    }
    blocking(move || {
        partial.sync()?;
        partial.keep(size).map(drop)
    })
    .await
}

/// Makes the local copy a hard link to the store's file. Returns false if the store does not allow that, and the SST
/// is to be downloaded. Blocks.
fn link(tier: &FastTier, sst: Arc<Sst>, store: &Store) -> Result<bool> {
    // A job's output may have taken the space since this fetch was planned. A later round then tries again.
    let _capacity = tier.capacity_lock.lock();
    if tier.files.bytes() + sst.size > tier.budget.copy_capacity() {
        return Ok(true);
    }
    let (disk, path) = (&*tier.files.dir.disk, tier.files.path(sst.id));
    if !store.link_to_local(sst.id, disk, &path) {
        return Ok(false);
    }
    match disk.open(&path, Access::Direct) {
        Ok(file) => {
            tier.attach(sst, file);
            Ok(true)
        }
        Err(cause) => disk.remove(&path).and(Err(cause)).map_err(|cause| Error::io("open", &path, cause)),
    }
}
