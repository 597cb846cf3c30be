//! Copies snapshots to and from another store.

use std::collections::{BTreeMap, HashSet};

use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use terrace_common::{Error, ErrorKind, Result, TableId, text};
use terrace_engine::{FileId, Manifest, Store};
use terrace_proto::cluster::TableImage;

use super::{files, get};

const PARALLEL_COPIES: usize = 4;

fn document(name: &str) -> String {
    format!("backups/{name}")
}

/// The image goes last, so a backup that is there is whole. Files of earlier backups are not copied again.
pub(crate) async fn export(from: &Store, to: &Store, name: &str, image: &TableImage) -> Result<()> {
    if to.cluster().await?.is_some() {
        return Err(Error::invalid(format!(
            "{to} is a cluster's store, which would delete the backup: choose another"
        )));
    }
    if get::<TableImage>(to, &document(name)).await?.is_some_and(|other| other.snapshot != image.snapshot) {
        return Err(Error::new(
            ErrorKind::AlreadyExists,
            format!("{to} has another backup named {}", text::quote(name)),
        ));
    }
    let mut present = HashSet::new();
    for earlier in to.list("backups").await? {
        // The listed name is encoded already, and a damaged backup vouches for nothing.
        if let Ok(Some(earlier)) = get::<TableImage>(to, &earlier).await {
            present.extend(files(&earlier.regions)?.into_keys());
        }
    }
    let missing =
        files(&image.regions)?.into_iter().filter(|(id, _)| !present.contains(id)).map(|(id, size)| (id, size, id));
    copy(from, to, missing.collect()).await?;
    to.put_document(&document(name), &terrace_proto::store(image)).await
}

/// Copies a backup's files under new names, since the old ones may be a file's that is about to be deleted.
pub(crate) async fn import(from: &Store, to: &Store, name: &str, owner: TableId) -> Result<TableImage> {
    let absent = || Error::not_found(format!("{from} has no backup named {}", text::quote(name)));
    let mut image: TableImage = get(from, &document(name)).await?.ok_or_else(absent)?;
    let sizes = files(&image.regions)?;
    let names: BTreeMap<_, _> = sizes.keys().map(|id| (*id, FileId::new(owner))).collect();
    copy(from, to, sizes.into_iter().map(|(id, size)| (id, size, names[&id])).collect()).await?;
    for region in &mut image.regions {
        let mut manifest = Manifest::parse(&region.manifest)?;
        manifest.rename_files(|id| names[&id]);
        region.manifest = manifest.encode_to_vec().into();
    }
    Ok(image)
}

/// Each file with its size and the name of its copy.
async fn copy(from: &Store, to: &Store, files: Vec<(FileId, u64, FileId)>) -> Result<()> {
    stream::iter(files)
        .map(Ok)
        .try_for_each_concurrent(PARALLEL_COPIES, |(id, size, copy)| from.copy_file(id, size, to, copy))
        .await
}
