//! Copies the source's table from a snapshot.
//!
//! The snapshot's manifest is named in the standby's record, which keeps its SSTs. Its id is also the key under which the
//! other cluster stages them. So after any failure the copy goes on with the SSTs that have not arrived.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use terrace_common::{Error, ErrorKind, Result, text};
use terrace_env::crash_point;
use terrace_env::time::Instant;
use terrace_proto::cluster::SnapshotManifest;
use terrace_proto::cluster::feed::{FilePart, Message, Stage};
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::v1::standby::State;
use terrace_store::{FileId, Purpose, Store};

use super::worker::Worker;
use crate::catalog;
use crate::metadata::{documents, manifests};

/// How many SSTs are on their way at once. Each holds 8 MiB here, and up to three times that on the other master.
const PARALLEL_FILES: usize = 8;

pub(super) async fn copy_table(worker: &Worker) -> Result<()> {
    let started = Instant::now();
    let manifest_id = match worker.record().manifest_id {
        0 => take_snapshot(worker).await?,
        manifest_id => manifest_id,
    };
    if let Err(error) = send_snapshot(worker, manifest_id).await {
        // A repair or a compaction may have replaced the damaged file by the next snapshot.
        if error.kind() == ErrorKind::Corrupt {
            worker.set_state(State::Copying, 0).await?;
        }
        return Err(error);
    }
    crash_point("standby", "installed").await;
    let (table, bytes) = (text::quote(&worker.link.table), text::format_size(worker.progress.lock().total_bytes));
    tracing::info!("table {table} has been copied to its standby: {bytes} in {:.1?}", started.elapsed());
    worker.set_state(State::Following, 0).await
}

/// Returns the id of the snapshot's manifest.
async fn take_snapshot(worker: &Worker) -> Result<u64> {
    let active = &worker.active;
    let _references = active.references.lock().await;
    let (regions, _) = active.steps.fan_out(worker.table_id(), Action::Flush(Empty {})).await?;
    let schema = regions.first().and_then(|region| region.schema.clone());
    if regions.iter().any(|region| region.schema != schema || region.reset_from_ms != 0) {
        return Err(Error::unavailable("the table is being altered, or is having its clocks reset"));
    }
    let manifest = SnapshotManifest {
        schema,
        regions,
        attributes: worker.table()?.attributes,
        cluster_version: catalog::cluster_version(&active.state.catalog()).0,
        ..SnapshotManifest::default()
    };
    let manifest_id = active.writer.allocate_id(0).await?;
    documents::put_manifest(&active.store, manifest_id, &manifest).await?;
    worker.set_state(State::Copying, manifest_id).await.map(|()| manifest_id)
}

async fn send_snapshot(worker: &Worker, manifest_id: u64) -> Result<()> {
    let manifest = documents::get_manifest(&worker.active.store, manifest_id).await?;
    let files = manifests::file_sizes(&manifest.regions)?;
    worker.progress.lock().total_bytes = files.values().sum();
    send_files(worker, manifest_id, files).await?;
    worker.link.send(manifest_id, Message::Install(manifest)).await.map(drop)
}

/// Makes these SSTs, with their sizes, the other cluster's staged set.
pub(super) async fn send_files(worker: &Worker, key: u64, mut files: BTreeMap<FileId, u64>) -> Result<()> {
    if worker.link.send(0, Message::Stage(Stage { key })).await?.installed_key == key {
        return Ok(());
    }
    {
        let mut progress = worker.progress.lock();
        progress.sent.retain(|(set, _)| *set == key);
        progress.copied_bytes = progress.sent.iter().filter_map(|(_, id)| files.remove(id)).sum();
    }
    let send = |(id, size)| async move {
        send_file(worker, key, id, size).await.map_err(|error| error.context(format_args!("table file {id}")))?;
        let mut progress = worker.progress.lock();
        progress.sent.insert((key, id));
        (progress.copied_bytes, progress.failure) = (progress.copied_bytes + size, None);
        Ok::<_, Error>(())
    };
    stream::iter(files).map(Ok).try_for_each_concurrent(PARALLEL_FILES, send).await?;
    // If the next message fails, the set may have been given up.
    worker.progress.lock().sent.clear();
    Ok(())
}

async fn send_file(worker: &Worker, key: u64, id: FileId, size: u64) -> Result<()> {
    let store = worker.active.store.with_purpose(Purpose::Backup);
    let send =
        |offset, data| worker.link.send(key, Message::FilePart(FilePart { name: id.to_string(), size, offset, data }));
    if send(0, Bytes::new()).await?.has_file {
        terrace_env::rare_state("the copy of a standby goes on with the files that are left");
        return Ok(());
    }
    for offset in (0..size).step_by(Store::COPY_BYTES as usize) {
        send(offset, store.read(id, offset..size.min(offset + Store::COPY_BYTES)).await?).await?;
    }
    crash_point("standby", "sent").await;
    Ok(())
}
