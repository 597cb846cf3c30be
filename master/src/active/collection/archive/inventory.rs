//! Keeps track of what the archive's objects hold, from round to round, and deletes those that are not needed.
//!
//! The indexes of all objects would not fit into memory. So for each table in an object, only one needed chunk is
//! remembered, as its *witness*. The index is read again when a witness is no longer needed, and so before any deletion.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use futures::{StreamExt, stream};
use terrace_archive::{Archive, Object, StoredChunk};
use terrace_common::{ClusterId, ErrorKind, KeyRange, Result, TableId};
use terrace_env::time::Instant;
use terrace_proto::cluster::change_record::Change;
use terrace_store::{FileId, Manifest, ObjectId, Store};
use terrace_telemetry::event;

use super::found;
use super::needs::Needs;
use super::rewrite::Rewriter;
use super::schedule::{self, Candidate};
use crate::stats::{ArchiveTotals, FileTotals};

/// As many as the store's other background requests may use.
const PARALLEL_READS: usize = 16;
/// An object or a chunk is given up only once it has been damaged in this many rounds. A single read may be damaged on its
/// way.
const MAX_DAMAGED_ROUNDS: u32 = 3;

pub(crate) struct Inventory {
    store: Store,
    archive: Archive,
    /// The objects of the last listing, oldest first.
    objects: BTreeMap<Object, Contents>,
    /// The objects that this master has rewritten, and when.
    replaced: BTreeMap<String, Instant>,
    /// See [`Candidate::is_final`].
    finals: BTreeSet<String>,
    /// How often each object's rewrite has met a damaged chunk.
    damaged_rewrites: BTreeMap<String, u32>,
    /// The tables that have chunks and need none, each with the number of rounds in a row that have found it so.
    needless_tables: BTreeMap<TableId, u32>,
}

#[derive(Default)]
struct Contents {
    /// Each table with its witness, if it has a needed chunk here: the chunk's keys and its last sequence.
    tables: BTreeMap<TableId, Option<(KeyRange, u64)>>,
    /// The SSTs of its needed bulk loads.
    files: Vec<ObjectId>,
    /// Its index or a bulk load in it cannot be read.
    is_damaged: bool,
    /// How many rounds in a row have found that.
    damaged_rounds: u32,
}

impl Contents {
    fn has_needed_chunk(&self) -> bool {
        self.tables.values().any(Option::is_some)
    }

    fn is_current(&self, needs: &Needs) -> bool {
        let holds = |(table, witness): (&TableId, &Option<(KeyRange, u64)>)| {
            witness.as_ref().is_none_or(|(keys, last_sequence)| needs.includes(*table, keys, *last_sequence))
        };
        self.has_needed_chunk() && !self.is_damaged && self.tables.iter().all(holds)
    }
}

impl Inventory {
    pub fn new(store: Store) -> Self {
        Self {
            archive: Archive::new(store.clone()),
            store,
            objects: BTreeMap::new(),
            replaced: BTreeMap::new(),
            finals: BTreeSet::new(),
            damaged_rewrites: BTreeMap::new(),
            needless_tables: BTreeMap::new(),
        }
    }

    /// The SSTs that needed bulk loads refer to.
    pub fn files(&self) -> impl Iterator<Item = &ObjectId> {
        self.objects.values().flat_map(|contents| &contents.files)
    }

    pub fn totals(&self) -> ArchiveTotals {
        let mut totals = ArchiveTotals::default();
        for (object, contents) in &self.objects {
            totals.objects.add_file(object.size);
            totals.damaged += u64::from(contents.is_damaged || self.damaged_rewrites.contains_key(&object.name));
        }
        totals
    }

    /// Takes in a listing, and finds out what is needed of each object.
    pub async fn update(&mut self, listed: Vec<Object>, needs: &Needs) -> Result<()> {
        let names: HashSet<_> = listed.iter().map(|object| &object.name).collect();
        self.objects.retain(|object, _| names.contains(&object.name));
        self.replaced.retain(|name, _| names.contains(name));
        self.finals.retain(|name| names.contains(name));
        self.damaged_rewrites.retain(|name, _| names.contains(name));
        let is_outdated = |object: &Object| self.objects.get(object).is_none_or(|contents| !contents.is_current(needs));
        let outdated: Vec<_> = listed.into_iter().filter(is_outdated).collect();
        let archive = &self.archive;
        let read = |object: Object| async move { (read_contents(archive, &object, needs).await, object) };
        let mut results = stream::iter(outdated).map(read).buffered(PARALLEL_READS);
        while let Some((contents, object)) = results.next().await {
            let mut contents = contents?;
            if contents.is_damaged {
                contents.damaged_rounds = self.objects.get(&object).map_or(0, |it| it.damaged_rounds).saturating_add(1);
            }
            if contents.damaged_rounds == 1 {
                tracing::warn!("{} in the store {} is damaged, and its changes may be lost", object.name, self.store);
            }
            self.objects.insert(object, contents);
        }

        let mut is_needed = BTreeMap::<_, bool>::new();
        for (table, witness) in self.objects.values().flat_map(|contents| &contents.tables) {
            *is_needed.entry(*table).or_default() |= witness.is_some();
        }
        let rounds = |table| self.needless_tables.get(&table).map_or(1, |rounds| rounds.saturating_add(1));
        let needless = is_needed.into_iter().filter(|(_, is_needed)| !is_needed);
        self.needless_tables = needless.map(|(table, _)| (table, rounds(table))).collect();
        Ok(())
    }

    /// Deletes the objects that are not needed, and those that were replaced at least `grace` ago.
    pub async fn sweep(&mut self, needs: &Needs, now_ms: u64, grace: Duration, deleted: &mut FileTotals) -> Result<()> {
        let is_due = |(object, contents): &(&Object, &Contents)| {
            // A damaged object stays for as long as an intact one could be needed, in case somebody can put it right.
            let may_be_needed = contents.is_damaged
                && (contents.damaged_rounds < MAX_DAMAGED_ROUNDS
                    || !schedule::is_old(object, now_ms)
                    || needs.history_start_ms(object.table).is_some_and(|start_ms| object.last_ms >= start_ms));
            let is_replaced = self.replaced.get(&object.name).is_some_and(|at| at.elapsed() >= grace);
            is_replaced || !(contents.has_needed_chunk() || may_be_needed)
        };
        let due: Vec<_> = self.objects.iter().filter(is_due).map(|(object, _)| object.name.clone()).collect();
        let deletion = self.store.delete_documents(&due).await;
        let gone: HashSet<_> = deletion.deleted.into_iter().collect();
        for (object, _) in self.objects.extract_if(.., |object, _| gone.contains(&object.name)) {
            deleted.add_file(object.size);
        }
        deletion.failure.map_or(Ok(()), Err)
    }

    /// Rewrites the objects that are due, but begins no more after `deadline`.
    pub async fn rewrite(&mut self, needs: &Needs, cluster: ClusterId, now_ms: u64, deadline: Instant) -> Result<()> {
        // A busy table may need nothing for the moment after a flush. Only one that stays so has stopped changing.
        let is_erased = |table: &TableId| {
            self.needless_tables.get(table).is_some_and(|rounds| *rounds > 1 || needs.is_gone(*table))
        };
        let kept = self
            .objects
            .iter()
            .filter(|(object, contents)| contents.has_needed_chunk() && !self.replaced.contains_key(&object.name));
        let candidates = kept.map(|(object, contents)| Candidate {
            object,
            has_erased_table: contents.tables.keys().any(is_erased),
            is_final: self.finals.contains(&object.name),
        });
        for group in schedule::choose(candidates, now_ms) {
            let mut rest = &group[..];
            while !rest.is_empty() && Instant::now() < deadline {
                let started = Instant::now();
                let is_lost = |object: &Object| {
                    self.damaged_rewrites.get(&object.name).is_some_and(|rounds| *rounds >= MAX_DAMAGED_ROUNDS)
                };
                let rewriter = Rewriter { store: &self.store, archive: &self.archive, needs, cluster };
                let batch = rewriter.rewrite_some(rest, is_lost).await?;
                let (read, unread) = rest.split_at(batch.objects_read);
                for object in read {
                    if batch.damaged.contains(&object.name) {
                        *self.damaged_rewrites.entry(object.name.clone()).or_default() += 1;
                    } else {
                        self.replaced.insert(object.name.clone(), Instant::now());
                    }
                }
                rest = unread;
                self.finals.extend(batch.finals);
                event!(
                    Archive,
                    bytes = batch.written.bytes,
                    duration = started.elapsed(),
                    change = "rewritten",
                    inputs = read.len(),
                    outputs = batch.written.files
                );
            }
        }
        Ok(())
    }
}

async fn read_contents(archive: &Archive, object: &Object, needs: &Needs) -> Result<Contents> {
    let mut contents = Contents::default();
    if object.table.is_some_and(|table| needs.is_gone(table)) {
        return Ok(contents);
    }
    let index = match archive.index(object).await {
        Err(error) if error.kind() == ErrorKind::Corrupt => return Ok(Contents { is_damaged: true, ..contents }),
        index => found(index)?,
    };
    for chunk in index {
        let witness = contents.tables.entry(chunk.table()).or_default();
        let keys = chunk.range();
        if !needs.includes(chunk.table(), &keys, chunk.entry.last_sequence) {
            continue;
        }
        // The first is of the least busy region, which flushes last. Its keys are copied, because their slices would keep
        // the whole index in memory.
        witness.get_or_insert_with(|| (KeyRange::new(&keys.start, &keys.end), chunk.entry.last_sequence));
        if chunk.entry.has_load {
            match loaded_files(archive, &chunk).await {
                Err(error) if error.kind() == ErrorKind::Corrupt => contents.is_damaged = true,
                files => contents.files.extend(files?),
            }
        }
    }
    Ok(contents)
}

async fn loaded_files(archive: &Archive, chunk: &StoredChunk) -> Result<Vec<ObjectId>> {
    let mut files = Vec::new();
    for record in found(archive.read_chunk(chunk).await)?.records {
        if let Some(Change::Load(manifest)) = record.change {
            files.extend(Manifest::parse(&manifest)?.files().map(FileId::object));
        }
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use object_store::memory::InMemory;
    use terrace_archive::{ObjectBuilder, list_all};
    use terrace_proto::cluster::{Catalog, ChangeRecord, Chunk};

    use super::*;

    #[tokio::test]
    async fn a_needed_object_survives_a_damaged_read_and_a_moment_of_absence() {
        let store = Store::over(Arc::new(InMemory::new()));
        let mut builder = ObjectBuilder::default();
        for table_id in [1, 2] {
            let records = vec![ChangeRecord { sequence: 1, ..ChangeRecord::default() }];
            builder.push(Chunk { table_id, records, ..Chunk::default() }).unwrap();
        }
        let new = builder.finish(ClusterId(1)).unwrap().unwrap();
        let (name, listed) = (&new.object.name, vec![new.object.clone()]);
        // The catalog is older than both tables, so all their changes are needed.
        let needs = Needs::new(Arc::new(Catalog::default()), |_| None, []);
        let (mut inventory, now_ms, deleted) = (Inventory::new(store.clone()), 1 << 40, &mut FileTotals::default());
        assert!(inventory.update(listed.clone(), &needs).await.is_err());

        new.upload(&store).await.unwrap();
        store.put_archive(name, vec![0; new.object.size as usize].into()).await.unwrap();
        inventory.update(listed.clone(), &needs).await.unwrap();
        inventory.sweep(&needs, now_ms, Duration::ZERO, deleted).await.unwrap();
        assert_eq!(list_all(&store).await.unwrap(), listed);

        new.upload(&store).await.unwrap();
        inventory.update(listed.clone(), &needs).await.unwrap();
        store.delete(name).await.unwrap();
        let deadline = Instant::now() + Duration::from_hours(1);
        assert!(inventory.rewrite(&needs, ClusterId(1), now_ms, deadline).await.is_err());
        new.upload(&store).await.unwrap();
        inventory.sweep(&needs, now_ms, Duration::ZERO, deleted).await.unwrap();
        assert_eq!(list_all(&store).await.unwrap(), listed);
    }
}
