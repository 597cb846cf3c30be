//! Imports files into a table: either as ordinary writes, or in bulk as SSTs.

use std::path::PathBuf;
use std::sync::Arc;

use futures::future::LocalBoxFuture;
use terrace_client::{Client, RowGroups};

use crate::bulk::BulkLoader;
use crate::error::{Result, TransferError};
use crate::load::{ExpiringWrites, Input, Sorting, Totals, load};
use crate::progress::{Progress, Stage};
use crate::read::{Families, ReadOptions};
use crate::source::Source;

pub struct ImportOptions {
    /// The table, which must exist.
    pub table: String,
    pub read: ReadOptions,
    /// The file to which bad lines are copied. Without it, the first bad line ends the import.
    pub rejects: Option<PathBuf>,
    /// With this, the rows are sorted locally and written straight to the store.
    pub bulk: Option<BulkOptions>,
}

pub struct BulkOptions {
    /// The URL of the cluster's store, if this machine reaches it by another one than the servers do.
    pub store: Option<String>,
    /// An empty table is split after each so many bytes of rows. By default it gets about one region for each server.
    pub region_bytes: Option<u64>,
}

/// Imports `source`. An error says which rows have been written.
pub fn import<'a>(
    client: &'a Client,
    source: Source,
    options: ImportOptions,
    progress: Arc<dyn Progress>,
) -> LocalBoxFuture<'a, Result<Totals>> {
    Box::pin(async move {
        let ImportOptions { table, mut read, rejects, bulk } = options;
        let info = client.describe_table(&table).await?;
        let families = Families::new(&info, read.family.clone())?;
        // A tuple would not hold the delimiter, so each row would be a group of its own.
        if let Some(RowGroups::Delimiter(delimiter)) = info.row_groups
            && delimiter.is_ascii()
            && read.key.as_ref().is_some_and(|key| key.contains(','))
        {
            read.key_separator.get_or_insert_with(|| char::from(delimiter).into());
        }
        if let Some(path) = &rejects {
            source.check_distinct(path)?;
        }

        source.notes.iter().for_each(|note| progress.note(note));
        progress.begin(Stage::Reading { file_bytes: source.total_bytes() });
        let (loader, sorting) = match bulk {
            Some(BulkOptions { store, region_bytes }) => {
                let (loader, sorter) = BulkLoader::begin(client, &table, store, region_bytes).await?;
                (Some(loader), Some(Sorting { sorter, expiring: ExpiringWrites::default() }))
            }
            None => (None, None),
        };
        let input = Input { source, options: read, families, settings: info.families, rejects };
        let table = client.table(&table);
        let (totals, sorting) = load(&table, input, sorting, &progress).await?;
        progress.end();

        if let Some((loader, Sorting { sorter, expiring })) = loader.zip(sorting) {
            progress.begin(Stage::WritingFiles);
            loader.finish(sorter, &*progress).await?;
            expiring.write(&table).await.map_err(|error| {
                TransferError::failed(format!(
                    "{error}\nWritten: all cells but some with a time to live of their own. Import again without --bulk."
                ))
            })?;
            progress.end();
        }
        Ok(totals)
    })
}
