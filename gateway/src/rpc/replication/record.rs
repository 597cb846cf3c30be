//! What the [record of a table's import](terrace_client::import_journal) says about replicated edits.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use prost::Message;
use terrace_client::import_journal::{
    DELETES, IMPORT, Import, LOADED, LoadedRegion, PENDING, TABLE, decode, decode_import,
};
use terrace_client::{Client, Error, ErrorKind, Mutation, Result, Select, Table};
use terrace_common::text::quote;

use super::edit::Edit;
use super::masking::RecentDeletes;

pub struct ImportRecord {
    journal: Table,
    import: Import,
    snapshot: SnapshotEdits,
    /// By the encoded name of the region. They are kept in the record, since the next batch may go to another gateway.
    deletes: BTreeMap<Bytes, RecentDeletes>,
}

impl ImportRecord {
    /// `None` if the table was not imported from its namesake in HBase, or has been replaced since. Fails if the gateway may
    /// not read the record, since the import may then be unfinished.
    pub async fn read(client: &Client, table: &str, edits: &[Edit]) -> Result<Option<Self>> {
        let journal = client.table(TABLE);
        let regions = BTreeSet::from_iter(edits.iter().map(|edit| &edit.region));
        let select = Select::new().family(IMPORT).family(PENDING);
        let select = regions.into_iter().fold(select, |select, region| select.column(DELETES, region));
        let cells = match journal.get_with(table, &select).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(error.context(format!("replication needs to read the table {TABLE}"))),
            Ok(row) => row.map(|row| row.cells).unwrap_or_default(),
        };
        let family = |name: &'static str| cells.iter().filter(move |cell| &*cell.family == name);
        let Some(import) = family(IMPORT).next().map(decode_import).transpose()? else { return Ok(None) };
        if family(PENDING).next().is_some() {
            return Err(Error::unavailable(format!(
                "the import of snapshot {} into table {} has not finished: finish it, or delete that row of {TABLE}",
                quote(&import.snapshot),
                quote(table)
            )));
        }
        if import.source_table != table || import.table_id != client.table_id(table).await? {
            return Ok(None);
        }

        let deletes = family(DELETES).map(|cell| Ok((cell.qualifier.clone(), RecentDeletes::new(decode(cell)?))));
        let deletes = deletes.collect::<Result<_>>()?;
        let mut snapshot = SnapshotEdits { taken_before_ms: import.began_ms, regions: BTreeMap::new() };
        // This part of the record is large, and only the first batches need it.
        if edits.iter().any(|edit| edit.written_ms <= import.began_ms) {
            let loaded = journal.get_with(table, &Select::new().family(LOADED)).await?;
            for cell in loaded.iter().flat_map(|row| &row.cells) {
                snapshot.regions.insert(cell.qualifier.clone(), decode(cell)?);
            }
        }
        Ok(Some(Self { journal, import, snapshot, deletes }))
    }

    /// Removes the edits that the snapshot held, and the puts that HBase hides.
    pub fn drop_needless(&mut self, edits: &mut Vec<Edit>) {
        edits.retain(|edit| {
            let can_hide = self.import.masking_families.contains(&edit.family);
            let is_hidden = can_hide && self.deletes.entry(edit.region.clone()).or_default().hides(edit);
            !is_hidden && !self.snapshot.holds(edit)
        });
    }

    pub async fn save_deletes(self) -> Result<()> {
        let saved = self.deletes.into_iter().filter_map(|(region, deletes)| Some((region, deletes.into_saved()?)));
        let row = &self.import.source_table;
        let puts =
            Vec::from_iter(saved.map(|(region, saved)| Mutation::new(row).put(DELETES, region, saved.encode_to_vec())));
        self.journal.batch(puts).await.into_iter().try_for_each(|result| result.map(drop))
    }
}

/// Which edits a snapshot holds.
pub struct SnapshotEdits {
    /// Keeps the sequence ids from applying to a table that HBase has created again, whose own start from 1.
    pub taken_before_ms: u64,
    /// By start key.
    pub regions: BTreeMap<Bytes, LoadedRegion>,
}

impl SnapshotEdits {
    pub fn holds(&self, edit: &Edit) -> bool {
        let region = self.regions.range::<Bytes, _>(..=&edit.row).next_back();
        let flushed = region.and_then(|(_, region)| region.sequence_ids.get(&edit.family));
        edit.written_ms <= self.taken_before_ms && flushed.is_some_and(|flushed| edit.sequence_id <= *flushed)
    }
}
