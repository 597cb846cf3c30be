//! Reads the regions' checkpoints, and chooses for each key of a table the checkpoint that the key is recovered from.
//!
//! A damaged checkpoint still has a name, of its object or in its batch's index, which gives its region and its order
//! among that region's checkpoints. Its key range is lost with its contents, and is inferred from the intact ones.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use terrace_common::{Error, ErrorKind, KeyRange, RegionId, Result, TableId};
use terrace_proto::cluster::{RegionDescriptor, Schema};
use terrace_proto::key_range;
use terrace_store::checkpoints::{CheckpointListing, StoredCheckpoint, read_batch};
use terrace_store::layout::{Checkpoint, CheckpointBatch};
use terrace_store::{Manifest, Store};

use super::damage::{Damage, PARALLEL_CHECKS};
use super::documents::get;

/// The name under which a region descriptor is checkpointed.
pub(crate) fn name_of(descriptor: &RegionDescriptor) -> Checkpoint {
    let table = TableId(descriptor.schema.as_ref().map_or(0, |schema| schema.table_id));
    Checkpoint { table, region: RegionId(descriptor.region_id), index: descriptor.manifest_index }
}

/// The checkpoints of one table's regions.
#[derive(Debug, Default)]
pub(crate) struct TableCheckpoints {
    /// Sorted by epoch and then by index, highest first. A region's earlier checkpoints are included, since they have
    /// the keys of a region that was split off and has written no checkpoint yet.
    pub intact: Vec<RegionDescriptor>,
    /// Where each of `intact` was read.
    copies: BTreeMap<Checkpoint, StoredCheckpoint>,
    /// The checkpoints that have no intact copy.
    damaged: Vec<StoredCheckpoint>,
    /// The batches that are too damaged to tell which checkpoints they had.
    lost_batches: Vec<CheckpointBatch>,
}

impl TableCheckpoints {
    /// Reads those of the listed checkpoints that are `table`'s.
    pub async fn read(store: &Store, table: TableId, listed: &CheckpointListing) -> Result<Self> {
        let mut found = Self::default();
        let singles: Vec<_> = listed.singles_of(table).copied().collect();
        let read = |name: Checkpoint| async move {
            match get::<RegionDescriptor>(store, &name.to_string()).await {
                Ok(None) => Err(just_deleted(name)),
                Ok(descriptor) => Ok((name, descriptor)),
                Err(error) if error.kind() == ErrorKind::Corrupt => Ok((name, None)),
                Err(error) => Err(error),
            }
        };
        let mut singles = stream::iter(singles).map(read).buffered(PARALLEL_CHECKS);
        while let Some((name, descriptor)) = singles.try_next().await? {
            found.add(StoredCheckpoint { name, batch: None }, descriptor);
        }

        let batches: Vec<_> = listed.batches_of(table).map(|(batch, _)| *batch).collect();
        let read = |batch: CheckpointBatch| async move {
            read_batch(store, batch).await?.map(|contents| (batch, contents)).ok_or_else(|| just_deleted(batch))
        };
        let mut batches = stream::iter(batches).map(read).buffered(PARALLEL_CHECKS);
        while let Some((batch, contents)) = batches.try_next().await? {
            if contents.checkpoints.is_empty() {
                found.lost_batches.push(batch);
            }
            for (name, bytes) in contents.checkpoints {
                let descriptor = match bytes.map(|bytes| terrace_proto::decode_stored(&batch.to_string(), bytes)) {
                    Some(Err(error)) if error.kind() == ErrorKind::Corrupt => None,
                    other => other.transpose()?,
                };
                found.add(StoredCheckpoint { name, batch: Some(batch) }, descriptor);
            }
        }
        found.damaged.retain(|damaged| !found.copies.contains_key(&damaged.name));
        found.intact.sort_by_key(|descriptor| Reverse((descriptor.epoch, descriptor.manifest_index)));
        Ok(found)
    }

    /// `descriptor` is `None` if this copy is damaged.
    fn add(&mut self, copy: StoredCheckpoint, descriptor: Option<RegionDescriptor>) {
        match descriptor.filter(|descriptor| Manifest::parse(&descriptor.manifest).is_ok()) {
            Some(descriptor) if self.copies.insert(name_of(&descriptor), copy).is_none() => {
                self.intact.push(descriptor)
            }
            Some(_) => {}
            None => self.damaged.push(copy),
        }
    }

    /// The name of the object that one of the intact checkpoints is in.
    pub fn object_of(&self, descriptor: &RegionDescriptor) -> String {
        self.copies.get(&name_of(descriptor)).map(ToString::to_string).unwrap_or_default()
    }

    /// The names of the objects in which some checkpoint is damaged that no other has.
    pub fn damaged_objects(&self) -> BTreeSet<String> {
        self.damaged.iter().map(ToString::to_string).chain(self.lost_batches.iter().map(ToString::to_string)).collect()
    }

    /// The latest schema that any region has had.
    pub fn schema(&self) -> Option<&Schema> {
        self.intact.iter().filter_map(|descriptor| descriptor.schema.as_ref()).max_by_key(|schema| schema.generation)
    }

    /// Descriptors that cover all keys. Each key comes from the latest intact checkpoint of the highest epoch, or else
    /// from `initial`, the snapshot manifest that the table was restored from, or else has no rows. Keys without a
    /// checkpoint get the region id 0.
    pub fn latest_regions(&self, schema: &Schema, initial: Vec<RegionDescriptor>) -> Result<Vec<RegionDescriptor>> {
        let initial = initial.into_iter().map(|descriptor| RegionDescriptor { region_id: 0, ..descriptor });
        let empty = RegionDescriptor { schema: Some(schema.clone()), ..RegionDescriptor::default() };
        cover(self.intact.iter().cloned().chain(initial).chain([empty]))
    }

    /// The damaged checkpoints that are not superseded, given the [regions](Self::latest_regions) chosen without them.
    pub fn damage(&self, table: Option<&str>, chosen: &[RegionDescriptor]) -> Vec<Damage> {
        let damage = |object: &str, problem: &str, range| Damage {
            object: object.to_owned(),
            problem: problem.to_owned(),
            table: table.map(str::to_owned),
            snapshot: None,
            range,
            is_loss: true,
        };
        let mut outdated: BTreeMap<String, Vec<KeyRange>> = BTreeMap::new();
        for damaged in &self.damaged {
            outdated.entry(damaged.to_string()).or_default().extend(self.outdated_by(&damaged.name, chosen));
        }
        let mut found = Vec::new();
        for (object, ranges) in outdated {
            let problem = "it is damaged, and no later checkpoint has these rows";
            found.extend(KeyRange::union(ranges).into_iter().map(|range| damage(&object, problem, range)));
        }
        let problem = "it is damaged, and may have had the latest checkpoint of any of these rows";
        found.extend(self.lost_batches.iter().map(|batch| damage(&batch.to_string(), problem, KeyRange::all())));
        found
    }

    /// The key ranges for which a damaged checkpoint may have had a later state than the chosen one.
    fn outdated_by(&self, damaged: &Checkpoint, chosen: &[RegionDescriptor]) -> Vec<KeyRange> {
        let region = damaged.region.0;
        let range = |descriptor: &RegionDescriptor| key_range(&descriptor.range);
        let earlier = chosen.iter().filter(|part| part.region_id == region && part.manifest_index < damaged.index);
        let mut outdated: Vec<_> = earlier.map(range).collect();
        // The ranges from `start` on that fall back on older data, because no region's latest checkpoint covers them.
        let fallbacks_from = |start: Bytes| {
            let later = chosen.iter().skip_while(move |part| range(part).start < start);
            later.take_while(|part| self.is_fallback(part)).map(range)
        };
        let latest = self.latest_of(region);
        if let Some(latest) = latest.filter(|latest| latest.manifest_index > damaged.index) {
            // The region may have split since, and the damaged checkpoint may have been the only one with the child's
            // keys. A region that is still at epoch 1 has never split.
            let end = range(latest).end;
            let child = latest.next_region_id;
            if latest.epoch > 1 && child != 0 && self.latest_of(child).is_none() {
                outdated.extend(fallbacks_from(end));
            }
            return outdated;
        }
        // A region keeps its first key for life, so any checkpoint of it or of its lower neighbour tells that key.
        let neighbour = || self.intact.iter().find(|descriptor| descriptor.next_region_id == region);
        let known_start = latest
            .map(|own| (range(own).start, own.epoch))
            .or_else(|| neighbour().map(|lower| (range(lower).end, lower.epoch)));
        let Some((start, epoch)) = known_start else {
            // No checkpoint names the region, so it may lie in any range that falls back on older data.
            outdated.extend(chosen.iter().filter(|part| self.is_fallback(part)).map(range));
            return if outdated.is_empty() { vec![KeyRange::all()] } else { outdated };
        };
        let Some(covering) = chosen.iter().find(|part| range(part).contains(&start)) else { return outdated };
        let was_merged_away = ![0, region].contains(&covering.region_id) && covering.epoch > epoch;
        if !was_merged_away {
            let end = range(covering).end;
            if !end.is_empty() {
                outdated.extend(fallbacks_from(end.clone()));
            }
            outdated.push(KeyRange { start, end });
        }
        outdated
    }

    fn latest_of(&self, region: u64) -> Option<&RegionDescriptor> {
        self.intact.iter().find(|descriptor| descriptor.region_id == region)
    }

    /// Whether a chosen part comes from anything but the latest intact checkpoint of a region.
    fn is_fallback(&self, part: &RegionDescriptor) -> bool {
        self.latest_of(part.region_id).is_none_or(|latest| latest.manifest_index > part.manifest_index)
    }
}

fn just_deleted(object: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("{object} has just been deleted by a master that is running"))
}

/// Gives each key to the first candidate whose range has it, and clips the candidates' manifests to match.
fn cover(candidates: impl IntoIterator<Item = RegionDescriptor>) -> Result<Vec<RegionDescriptor>> {
    let mut regions = BTreeMap::new();
    let mut uncovered = vec![KeyRange::all()];
    for candidate in candidates {
        let range = key_range(&candidate.range);
        for part in KeyRange::intersect_all(&uncovered, std::slice::from_ref(&range)) {
            let mut manifest = Manifest::parse(&candidate.manifest)?;
            manifest.clip(std::slice::from_ref(&part));
            let manifest: Bytes = manifest.encode_to_vec().into();
            regions.insert(
                part.start.clone(),
                RegionDescriptor { range: Some(part.into()), manifest, ..candidate.clone() },
            );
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
        let descriptor = |region_id, start, end| RegionDescriptor {
            region_id,
            range: Some(KeyRange::new(start, end).into()),
            ..Default::default()
        };
        let covered = cover(vec![descriptor(3, "g", "m"), descriptor(2, "c", "t"), descriptor(0, "", "")]).unwrap();
        assert_eq!(
            covered,
            [
                descriptor(0, "", "c"),
                descriptor(2, "c", "g"),
                descriptor(3, "g", "m"),
                descriptor(2, "m", "t"),
                descriptor(0, "t", "")
            ]
        );
    }

    /// A checkpoint: its region, log index, epoch, first key, end, and next region.
    type Intact = (u64, u64, u64, &'static str, &'static str, u64);

    /// The ranges that are lost with the checkpoint of `region` at `index`.
    fn lost(intact: &[Intact], region: u64, index: u64) -> Vec<KeyRange> {
        let descriptor = |&(region_id, manifest_index, epoch, start, end, next_region_id): &Intact| RegionDescriptor {
            region_id,
            manifest_index,
            epoch,
            range: Some(KeyRange::new(start, end).into()),
            next_region_id,
            ..RegionDescriptor::default()
        };
        let mut intact: Vec<_> = intact.iter().map(descriptor).collect();
        intact.sort_by_key(|descriptor| Reverse((descriptor.epoch, descriptor.manifest_index)));
        let name = Checkpoint { table: TableId(1), region: RegionId(region), index };
        let damaged = vec![StoredCheckpoint { name, batch: None }];
        let checkpoints = TableCheckpoints { intact, damaged, ..TableCheckpoints::default() };
        let chosen = checkpoints.latest_regions(&Schema::default(), Vec::new()).unwrap();
        checkpoints.damage(None, &chosen).into_iter().map(|damage| damage.range).collect()
    }

    #[test]
    fn a_superseded_checkpoint_loses_nothing() {
        // By a later one, beside a neighbour that has never flushed.
        assert_eq!(lost(&[(2, 9, 1, "", "m", 3)], 2, 5), []);
        // By those of both halves of a split.
        assert_eq!(lost(&[(2, 9, 2, "", "m", 3), (3, 1, 2, "m", "", 0)], 2, 5), []);
        // By that of the neighbour which it was merged into.
        assert_eq!(lost(&[(2, 5, 1, "", "m", 3), (2, 9, 2, "", "", 0)], 3, 7), []);
        assert_eq!(lost(&[(3, 5, 1, "m", "", 0), (2, 9, 2, "", "", 0)], 3, 7), []);
    }

    #[test]
    fn any_other_damaged_checkpoint_loses_its_own_keys() {
        let (lower, upper) = (KeyRange::new("", "m"), KeyRange::new("m", ""));
        // A region's latest, with and without an earlier one.
        assert_eq!(lost(&[(2, 5, 1, "", "m", 3), (3, 5, 1, "m", "", 0)], 3, 9), std::slice::from_ref(&upper));
        assert_eq!(lost(&[(2, 5, 1, "", "m", 3)], 3, 9), std::slice::from_ref(&upper));
        assert_eq!(lost(&[(3, 5, 1, "m", "", 0)], 2, 9), [lower]);
        // The last from before a split whose child has no checkpoint, and the only checkpoint of a child.
        assert_eq!(lost(&[(2, 9, 2, "", "m", 3)], 2, 5), std::slice::from_ref(&upper));
        assert_eq!(lost(&[(2, 5, 1, "", "", 0), (2, 9, 2, "", "m", 3)], 3, 4), [upper]);
        // The only one of a child that its parent's checkpoint does not know of.
        assert_eq!(lost(&[(2, 5, 1, "", "", 0)], 3, 4), [KeyRange::all()]);
    }
}
