//! The reconciler: the task that makes the local directory hold the pinned SSTs, and no others.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use terrace_common::{Error, ErrorKind, Result};
use terrace_env::disk::Access;
use terrace_env::random::random_id;
use terrace_env::task::blocking;
use terrace_env::time::{Instant, sleep, timeout};
use terrace_store::sst::check_local;
use terrace_store::{Purpose, Store};

use super::fast_tier::{FastTier, PartialSst, check_contents};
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
/// SSTs of one pack that are at most this far apart share a request. S3 moves this much in less time than it takes to
/// begin an answer.
const MAX_GAP_BYTES: u64 = 1 << 20;
/// A round visits every open SST, so the pause after it grows with their number, up to [`MAX_ROUND_PAUSE`]. That bounds the
/// rounds' share of a core, and lets the edits of all the regions in a pack arrive before the pack is fetched.
const ROUND_PAUSE_PER_SST: Duration = Duration::from_micros(20);
const MAX_ROUND_PAUSE: Duration = Duration::from_millis(50);

pub(crate) async fn reconcile_loop(tier: Arc<FastTier>) {
    let store = tier.table_cache.io.store.with_purpose(Purpose::Fetch);
    let started = Instant::now();
    loop {
        match reconcile(&tier, &store, started.elapsed() < CLAIM_TIMEOUT).await {
            Ok(0) => {
                timeout(CLAIM_TIMEOUT, tier.files.changed.notified()).await.ok();
                let pause = (ROUND_PAUSE_PER_SST * tier.table_cache.len() as u32).min(MAX_ROUND_PAUSE);
                // A timer would round a shorter pause up.
                if pause >= Duration::from_millis(1) {
                    sleep(pause).await;
                }
            }
            Ok(_) => {}
            Err(error) => {
                tracing::warn!("cannot keep a table file on local disk, so it is read from the store: {error}");
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

/// Runs one round, and returns how many fetches it made.
async fn reconcile(tier: &Arc<FastTier>, store: &Store, keep_unclaimed: bool) -> Result<usize> {
    let missing = blocking({
        let tier = tier.clone();
        move || reconcile_directory(&tier, keep_unclaimed)
    });
    let fetches = plan_fetches(missing.await?).into_iter().map(|ssts| async move {
        match ssts[0].id.pack_offset {
            Some(_) => fetch_from_pack(tier, &ssts, store).await,
            None => fetch(tier, ssts[0].clone(), store).await.map_err(|error| blame(&ssts[0], error)),
        }
    });
    join_all(fetches).await.into_iter().try_fold(0, |fetched, result| result.map(|()| fetched + 1))
}

/// The next few fetches. Each is one SST, or several that lie close together in a pack, in their order there.
fn plan_fetches(mut missing: Vec<Arc<Sst>>) -> Vec<Vec<Arc<Sst>>> {
    missing.sort_by_key(|sst| (sst.id.object(), sst.id.offset()));
    let is_near = |a: &Arc<Sst>, b: &Arc<Sst>| {
        a.id.object() == b.id.object() && b.id.offset() <= a.id.offset() + a.size + MAX_GAP_BYTES
    };
    let mut fetches: Vec<_> = missing.chunk_by(is_near).collect();
    // Each round starts elsewhere, so that SSTs which keep failing cannot keep the others from being fetched.
    let first = random_id() as usize % fetches.len().max(1);
    fetches.rotate_left(first);
    fetches.into_iter().take(PARALLEL_FETCHES).map(<[_]>::to_vec).collect()
}

/// Names the SST in the error of its fetch, and makes it suspect if the store's copy is damaged.
fn blame(sst: &Sst, error: Error) -> Error {
    sst.note_store_error(&error);
    error.context(sst.id)
}

/// Downloads several SSTs of one pack with one request. One that is damaged does not keep the others from local disk.
async fn fetch_from_pack(tier: &Arc<FastTier>, ssts: &[Arc<Sst>], store: &Store) -> Result<()> {
    let first = ssts[0].id;
    let range_of = |sst: &Sst| sst.id.offset() - first.offset()..sst.id.offset() - first.offset() + sst.size;
    let end = ssts.iter().map(|sst| range_of(sst).end).max().unwrap_or(0);
    let span = store.read(first, 0..end).await;
    let keep = |sst: Arc<Sst>, contents: Result<Bytes>| async move {
        let kept = async {
            let contents = contents?;
            check_contents(&contents).await?;
            tier.keep_contents(sst.id, contents).await.map(drop)
        };
        kept.await.map_err(|error| blame(&sst, error))
    };
    // If the pack is cut short, the SSTs before the cut are intact. Only a request for each tells which those are.
    let is_damaged = ssts.len() > 1 && span.as_ref().is_err_and(|error| error.kind() == ErrorKind::Corrupt);
    let mut keeps = Vec::new();
    for sst in ssts {
        let range = range_of(sst);
        let contents = match is_damaged {
            true => store.read(sst.id, 0..sst.size).await,
            false => span.clone().map(|span| span.slice(range.start as usize..range.end as usize)),
        };
        // A store that fails would make each of the remaining requests wait through its retries.
        let is_store_failing = is_damaged && contents.as_ref().is_err_and(|error| error.kind() != ErrorKind::Corrupt);
        keeps.push(keep(sst.clone(), contents));
        if is_store_failing {
            break;
        }
    }
    join_all(keeps).await.into_iter().collect()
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
        move || if tier.link(sst, &store)? { Ok(None) } else { tier.create(id).map(Some) }
    });
    let Some(partial) = partial.await? else { return Ok(()) };
    let written = download(&partial, size, store).await;
    blocking(move || partial.sync_and_keep(written, size).map(drop)).await
}

/// Fills `partial` from the store, and verifies it.
async fn download(partial: &PartialSst, size: u64, store: &Store) -> Result<()> {
    let id = partial.id;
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
    Ok(())
}
