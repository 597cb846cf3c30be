//! Rebuilds a cluster's catalog from its store alone.

use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;
use prost::Message;
use terrace_common::{Error, KeyRange, Result, text};
use terrace_engine::{Manifest, Store};
use terrace_proto::cluster::{Catalog, RegionImage, TableImage, TableRecord};
use terrace_proto::{Checkpoint, key_range};

use super::{CATALOGS, RECOVERY, files, get_image, number_in, put_image, require, restored_table};
use crate::catalog;

/// What can be recovered from a store. Reading it changes nothing.
#[derive(Debug)]
pub struct Recovery {
    store: Store,
    catalog: Catalog,
    images: Vec<(u64, TableImage)>,
    pub tables: Vec<RecoveredTable>,
}

/// One table of a [`Recovery`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RecoveredTable {
    pub name: String,
    pub regions: usize,
    pub bytes: u64,
    /// The earliest and the latest of its regions' last flushes, in milliseconds since the Unix epoch. A region
    /// has every write up to its own, and none after. `None` if a region has never flushed.
    pub oldest_flush_ms: Option<u64>,
    pub newest_flush_ms: Option<u64>,
}

impl Recovery {
    /// `replicas` overrides that of every table.
    pub async fn read(store: Store, replicas: Option<u32>) -> Result<Self> {
        let latest = store.list(CATALOGS).await?.iter().filter_map(|name| number_in(CATALOGS, name)).max();
        let latest =
            latest.ok_or_else(|| Error::not_found(format!("the store {store} has no checkpoint of a cluster")))?;
        let old: Catalog = require(&store, &format!("{CATALOGS}/{latest}")).await?;
        let checkpoints: Vec<_> =
            store.list(Checkpoint::FOLDER).await?.iter().filter_map(|name| Checkpoint::parse(name)).collect();
        let stored: HashSet<_> = store.files().await?.into_iter().collect();
        // The catalog's checkpoint may be behind the ids that were handed out.
        let in_use =
            stored.iter().map(|file| file.table.0).chain(checkpoints.iter().map(|checkpoint| checkpoint.table.0));
        let next_id = in_use.map(|id| id.saturating_add(1)).fold(old.next_id, u64::max);

        let (snapshots, tokens) = (old.snapshots, old.tokens);
        let mut catalog = Catalog { version: old.version + 1, next_id, snapshots, tokens, ..Catalog::default() };
        let (mut images, mut tables) = (Vec::new(), Vec::new());
        for (name, table) in &old.tables {
            let regions = latest_regions(&store, table, &checkpoints).await?;
            let image = TableImage {
                schema: table.schema.clone(),
                replicas: replicas.unwrap_or(table.replicas),
                regions,
                snapshot: None,
            };
            let sizes = files(&image.regions)?;
            if let Some(missing) = sizes.keys().find(|file| !stored.contains(file)) {
                return Err(Error::corrupt(format!(
                    "table {} needs the file {missing}, which is not in the store",
                    text::quote(name)
                )));
            }
            let flushes = || image.regions.iter().map(|region| Some(region.clock_ms).filter(|ms| *ms > 0));
            let (oldest_flush_ms, newest_flush_ms) = (flushes().min().flatten(), flushes().max().flatten());
            let (regions, bytes) = (image.regions.len(), sizes.values().sum());
            tables.push(RecoveredTable { name: name.clone(), regions, bytes, oldest_flush_ms, newest_flush_ms });
            let id = catalog::allocate(&mut catalog);
            let record = restored_table(&mut catalog, name, id, &image)?;
            catalog.tables.insert(name.clone(), record);
            images.push((id, image));
        }
        Ok(Self { store, catalog, images, tables })
    }

    /// Takes the store away from its old cluster. The next master with an empty data folder founds the new one.
    pub async fn prepare(&self) -> Result<()> {
        for (id, image) in &self.images {
            put_image(&self.store, *id, image).await?;
        }
        self.store.put_document(RECOVERY, &terrace_proto::store(&self.catalog)).await?;
        self.store.release().await
    }
}

/// For each key, the latest checkpoint of the highest epoch; failing that, what the table was founded with.
async fn latest_regions(store: &Store, table: &TableRecord, checkpoints: &[Checkpoint]) -> Result<Vec<RegionImage>> {
    // Not only each region's latest: its earlier ones have the keys of a split's child that has written none yet.
    let mut candidates: Vec<RegionImage> = Vec::new();
    for checkpoint in checkpoints.iter().filter(|checkpoint| checkpoint.table == catalog::table_id(table)) {
        candidates.push(require(store, &checkpoint.to_string()).await?);
    }
    candidates.sort_by_key(|image| std::cmp::Reverse((image.epoch, image.manifest_index)));
    if table.image_id != 0 {
        candidates.extend(get_image(store, table.image_id).await?.regions);
    }
    candidates.push(RegionImage { schema: table.schema.clone(), ..RegionImage::default() });
    cover(candidates)
}

/// Gives each key to the first candidate that holds it.
fn cover(candidates: Vec<RegionImage>) -> Result<Vec<RegionImage>> {
    let mut regions = BTreeMap::new();
    let mut uncovered = vec![KeyRange::all()];
    for candidate in candidates {
        let range = key_range(&candidate.range);
        for part in KeyRange::intersect_all(&uncovered, std::slice::from_ref(&range)) {
            let mut manifest = Manifest::parse(&candidate.manifest)?;
            manifest.clip(std::slice::from_ref(&part));
            let manifest: Bytes = manifest.encode_to_vec().into();
            regions.insert(part.start.clone(), RegionImage { range: Some(part.into()), manifest, ..candidate.clone() });
        }
        uncovered = KeyRange::intersect_all(&uncovered, &range.complement());
    }
    Ok(regions.into_values().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_split_child_without_a_checkpoint_falls_back_on_its_parents() {
        let image = |region_id, start, end| RegionImage {
            region_id,
            range: Some(KeyRange::new(start, end).into()),
            ..Default::default()
        };
        let covered = cover(vec![image(3, "g", "m"), image(2, "c", "t"), image(0, "", "")]).unwrap();
        assert_eq!(
            covered,
            [image(0, "", "c"), image(2, "c", "g"), image(3, "g", "m"), image(2, "m", "t"), image(0, "t", "")]
        );
    }
}
