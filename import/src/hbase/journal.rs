//! Keeps an import's [record](terrace_client::import_journal), by which it resumes and machines share it.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;
use terrace_client::import_journal::{
    DELETES, IMPORT, Import, LOADED, LoadedRegion, PENDING, PendingRegion, TABLE, decode, decode_import,
};
use terrace_client::{
    Client, Condition, Error, ErrorKind, Family, Filter, Mutation, NewTable, Result, Row, Scan, Select, Table,
    TableInfo,
};

use super::snapshot::Snapshot;

/// The regions that are not fully loaded, by start key.
pub(super) type Pending = BTreeMap<Bytes, PendingRegion>;

#[derive(Clone)]
pub(super) struct Journal {
    journal: Table,
    row: String,
    /// The stored [`Import`]. Every later write requires that it is still there.
    import: Bytes,
}

impl Journal {
    /// Resumes the record of the same snapshot and table, or starts a new one.
    pub async fn open(
        client: &Client,
        table: &TableInfo,
        import: Import,
        snapshot: &Snapshot,
    ) -> Result<(Self, Pending)> {
        create_table(client, table.replicas).await?;
        let mut journal = Self { journal: client.table(TABLE), row: table.name.clone(), import: Bytes::new() };
        // Of several machines that start at once, one writes the record, and the others then find it.
        loop {
            let select = Select::new().family(IMPORT).family(PENDING).family(LOADED);
            let record = journal.journal.get_with(&journal.row, &select).await?;
            let mut unchanged = Condition::absent(IMPORT, "");
            if let Some((record, stored)) = record.as_ref().and_then(|record| Some((record, record.cell(IMPORT, "")?)))
            {
                let is_same = Import { began_ms: import.began_ms, ..decode_import(stored)? } == import;
                if is_same && !was_emptied(&client.table(&table.name), record).await? {
                    journal.import = stored.value.clone();
                    return Ok((journal, read_family(record, PENDING)?));
                }
                unchanged = Condition::equals(IMPORT, "", &stored.value);
            }

            let starts = || snapshot.regions.iter().map(|region| region.range.start.clone());
            journal.import = import.encode_to_vec().into();
            let start = Mutation::new(&journal.row).when(unchanged).delete_row().put(IMPORT, "", &journal.import);
            let start = starts().fold(start, |start, key| start.put(PENDING, key, ""));
            if journal.journal.mutate(start).await?.applied {
                return Ok((journal, starts().map(|key| (key, PendingRegion::default())).collect()));
            }
        }
    }

    pub async fn save(&self, start: &[u8], region: &PendingRegion) -> Result<()> {
        self.write(start, Mutation::new(&self.row).put(PENDING, start, region.encode_to_vec())).await
    }

    pub async fn finish(&self, start: &[u8], region: &LoadedRegion) -> Result<()> {
        let finish = Mutation::new(&self.row).delete_column(PENDING, start);
        self.write(start, finish.put(LOADED, start, region.encode_to_vec())).await
    }

    /// Whether any machine has finished the region.
    pub async fn is_loaded(&self, start: &[u8]) -> Result<bool> {
        let select = Select::new().family(IMPORT).column(LOADED, start);
        let Some(record) = self.journal.get_with(&self.row, &select).await? else { return Ok(false) };
        let is_same_import = record.cell(IMPORT, "").is_some_and(|stored| stored.value == self.import);
        Ok(is_same_import && record.cell(LOADED, start).is_some())
    }

    /// How many regions no machine has finished yet.
    pub async fn count_pending(&self) -> Result<usize> {
        let record = self.journal.get_with(&self.row, &Select::new().family(PENDING)).await?;
        Ok(record.map_or(0, |record| record.cells.len()))
    }

    /// A region that is loaded never becomes pending again.
    async fn write(&self, start: &[u8], mutation: Mutation) -> Result<()> {
        let mutation = mutation.when(Condition::absent(LOADED, start));
        match self.journal.mutate(mutation.when(Condition::equals(IMPORT, "", &self.import))).await?.applied {
            true => Ok(()),
            false => Err(Error::invalid("another import into this table has started over, or has another snapshot")),
        }
    }
}

async fn create_table(client: &Client, replicas: u32) -> Result<()> {
    match client.describe_table(TABLE).await {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        described => return described.map(drop),
    }
    let families = [IMPORT, PENDING, LOADED, DELETES].map(Family::new);
    let table = families.into_iter().fold(NewTable::new(TABLE).replicas(replicas), NewTable::family);
    match client.create_table(table).await {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

fn read_family<M: Message + Default>(record: &Row, family: &str) -> Result<BTreeMap<Bytes, M>> {
    let cells = record.cells.iter().filter(|cell| &*cell.family == family);
    cells.map(|cell| Ok((cell.qualifier.clone(), decode(cell)?))).collect()
}

/// Whether rows have been loaded and the table has none, as after a truncation.
async fn was_emptied(table: &Table, record: &Row) -> Result<bool> {
    let has_loaded_rows = read_family::<PendingRegion>(record, PENDING)?.values().any(|region| region.has_rows)
        || read_family::<LoadedRegion>(record, LOADED)?.values().any(|region| region.has_rows);
    let first_row = Scan::new().limit(1).filter(Filter::FirstKeyOnly);
    Ok(has_loaded_rows && table.scan(first_row).next().await.transpose()?.is_none())
}
