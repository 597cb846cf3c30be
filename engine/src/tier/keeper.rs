//! The task that makes the local folder hold the pinned tables, and nothing else.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use terrace_common::{Error, Result};
use terrace_env::disk::Access;
use terrace_env::time::{Instant, sleep, timeout};

use super::{CopyState, Shelf, Store};
use crate::blocking;
use crate::table::{FileId, Table, check_local, check_stored};

/// How long files found at the start wait for a region to claim them, unless others need their room.
const CLAIM_TIME: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const PARALLEL_FETCHES: usize = 4;
const FETCH_BYTES: u64 = 8 << 20;

pub(crate) async fn keep(shelf: Arc<Shelf>) {
    let started = Instant::now();
    loop {
        let keep_unclaimed = started.elapsed() < CLAIM_TIME;
        let tidied = shelf.clone();
        let round = async {
            let missing = blocking(move || tidy(&tidied, keep_unclaimed)).await?;
            let fetches = missing.into_iter().take(PARALLEL_FETCHES).map(|table| async move {
                let fetched = fetch(table.clone()).await.inspect_err(|error| table.suspect(error));
                fetched.map_err(|error| error.context(table.id))
            });
            futures::future::join_all(fetches)
                .await
                .into_iter()
                .try_fold(0, |fetched, result| result.map(|()| fetched + 1))
        };
        match round.await {
            Ok(0) => drop(timeout(CLAIM_TIME, shelf.changed.notified()).await),
            Ok(_) => {}
            Err(error) => {
                tracing::warn!("cannot keep a table file on local disk, so it is read from the store: {error}");
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

/// Removes the copies that are not wanted and opens those that are. Returns the tables that lack a copy and
/// have room for one. Blocks.
fn tidy(shelf: &Shelf, keep_unclaimed: bool) -> Result<Vec<Arc<Table>>> {
    // In this order, since a new file is pinned before it is entered as a copy.
    let copies = shelf.copies.lock().clone();
    let mut tables: HashMap<FileId, Arc<Table>> = HashMap::new();
    shelf.tables.lock().retain(|id, table| table.upgrade().map(|table| tables.insert(*id, table)).is_some());

    let is_absent = |table: &&Arc<Table>| table.pins.load(SeqCst) > 0 && !copies.contains_key(&table.id);
    let wanted: u64 = tables.values().filter(is_absent).map(|table| table.size).sum();
    let mut shortfall = (shelf.local_bytes() + wanted).saturating_sub(shelf.budget.capacity);

    for (id, copy) in copies {
        let table = tables.get(&id);
        let pinned = table.filter(|table| table.pins.load(SeqCst) > 0);
        let path = shelf.path(id);
        match (copy.state, pinned) {
            (CopyState::InUse, Some(table)) if table.local.lock().is_some() => continue,
            (CopyState::Found, None) if keep_unclaimed && shortfall == 0 => continue,
            (CopyState::Found | CopyState::InUse, Some(table)) if table.size == copy.size => {
                if let Ok(file) = shelf.disk.open(&path, Access::Direct) {
                    shelf.attach(table.clone(), file);
                    continue;
                }
            }
            _ => {}
        }
        if let Some(table) = table {
            *table.local.lock() = None;
        }
        match shelf.disk.remove(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(Error::io("remove", &path, cause)),
            _ => shelf.copies.lock().remove(&id),
        };
        shortfall = shortfall.saturating_sub(copy.size);
        shelf.pace_removal(copy.size);
    }

    let mut room = shelf.budget.capacity.saturating_sub(shelf.local_bytes());
    shelf.spare_bytes.store(room, SeqCst);
    let missing = tables.into_values().filter(|table| table.pins.load(SeqCst) > 0 && table.local.lock().is_none());
    let missing = missing.filter(|table| table.suspected.lock().is_none());
    Ok(missing.filter(|table| room.checked_sub(table.size).map(|left| room = left).is_some()).collect())
}

async fn fetch(table: Arc<Table>) -> Result<()> {
    let (shelf, id, size, original) = (table.shelf.clone(), table.id, table.size, table.clone());
    let draft = blocking(move || {
        let (shelf, path) = (table.shelf.clone(), table.shelf.path(id));
        if shelf.store.local_path(id).is_none_or(|stored| shelf.disk.hard_link(&stored, &path).is_err()) {
            return shelf.create(id).map(Some);
        }
        match shelf.disk.open(&path, Access::Direct) {
            Ok(file) => drop(shelf.attach(table, file)),
            Err(cause) => {
                return shelf.disk.remove(&path).and(Err(cause)).map_err(|cause| Error::io("open", &path, cause));
            }
        }
        Ok(None)
    });
    let Some(draft) = draft.await? else { return Ok(()) };
    for offset in (0..size).step_by(FETCH_BYTES as usize) {
        let bytes = Store::in_background(shelf.store.read(id, offset..size.min(offset + FETCH_BYTES))).await?;
        let (file, path) = (draft.file.clone(), draft.path.clone());
        blocking(move || file.write_at(offset, &bytes).map_err(|cause| Error::io("write", &path, cause))).await?;
    }
    if let Err(damage) = check_local(&draft.file, size).await {
        check_stored(&original.shelf.store, original.id, original.size).await?;
        return Err(Error::unavailable(format!("it was not written correctly: {damage}")));
    }
    blocking(move || {
        draft.sync()?;
        draft.keep(size).map(drop)
    })
    .await
}
