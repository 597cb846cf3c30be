//! A bulk import sorts the rows locally, writes SSTs straight to the store, and has the regions ingest them.
//!
//! The sorted rows are loaded in key order, one *part* at a time. A part is a key range within one region, with an SST
//! for each family. For each part, the region's leader reserves file names, this process uploads the files under those
//! names, and the leader commits them to the region.

use prost::Message;
use tempfile::TempDir;
use terrace_client::{Bytes, Client, Error, ErrorKind, KeyRange, Result, Table};
use terrace_common::text::quote;
use terrace_common::{ClusterId, ClusterVersion, RowGroups, Schema};
use terrace_engine::{Bulk, Part, Sorted};
use terrace_proto::{cluster, v1};
use terrace_store::{FileId, Purpose, Store};

use crate::error::TransferError;
use crate::progress::Progress;

/// The size of a part, before compression. Each part pauses its region's writes briefly, so larger parts mean fewer
/// pauses, but more to upload again after a change of leader.
pub(crate) const MAX_PART_BYTES: u64 = 64 << 20;
/// An empty table is split into one region for each server, within these limits. The lower one keeps a small import
/// from making tiny regions. The upper one is well below the default `split.size`, so that the regions have room to
/// grow.
const MIN_REGION_BYTES: u64 = 64 << 20;
const MAX_REGION_BYTES: u64 = 1 << 30;
/// Reserved file names are void once the region's leader changes, and the part is then uploaded again. This many
/// failures in a row mean that uploads take longer than leaders last.
const MAX_UPLOAD_ATTEMPTS: u32 = 10;

/// What it takes to write SSTs for a table.
pub(crate) struct Destination {
    pub store: Store,
    pub schema: Schema,
    /// The cluster's time.
    pub clock_ms: u64,
    pub version: ClusterVersion,
    /// For local files, which are removed when this is dropped.
    pub scratch: TempDir,
}

impl Destination {
    /// `store` is the URL of the cluster's store, if this machine reaches it by another one than the servers do.
    pub async fn find(table: &Table, store: Option<&str>) -> Result<Self> {
        let (_, ticket) = table.begin_load(b"", 0).await?;
        let store = Store::open(store.unwrap_or(&ticket.store))?.with_purpose(Purpose::Import);
        store.check_owner(ClusterId(ticket.cluster_id)).await.map_err(|error| {
            error.context("a bulk load writes to the cluster's store, and --store says where that is from here")
        })?;
        let scratch = TempDir::with_prefix("terrace-import-");
        let scratch = scratch.map_err(|cause| Error::io("create a directory in", &std::env::temp_dir(), cause))?;
        let schema =
            terrace_proto::decode_stored::<cluster::Schema>("the table's schema", ticket.schema)?.try_into()?;
        let version = ClusterVersion::decode(ticket.cluster_version);
        Ok(Self { store, schema, clock_ms: ticket.clock_ms, version, scratch })
    }
}

/// The simulator uses this directly, since it has no files to import.
pub struct BulkLoader {
    client: Client,
    table: Table,
    /// The timestamp of the cells that have none of their own.
    clock_ms: u64,
    /// The size at which to split an empty table, if the user chose one.
    chosen_region_bytes: Option<u64>,
    row_groups: Option<RowGroups>,
    /// The sorter's scratch files, which are removed when this is dropped.
    _scratch: TempDir,
}

impl BulkLoader {
    /// Returns the loader, and the sorter to which the caller adds the rows. The store is checked now, so that a wrong
    /// URL or missing credentials fail before the long sort.
    pub async fn begin(
        client: &Client,
        table: &str,
        store: Option<String>,
        chosen_region_bytes: Option<u64>,
    ) -> Result<(Self, Bulk)> {
        let table = client.table(table);
        let Destination { store, schema, clock_ms, version, scratch } =
            Destination::find(&table, store.as_deref()).await?;
        let row_groups = schema.row_groups;
        let sorter = Bulk::new(scratch.path().into(), store, schema, clock_ms, version).await?;
        Ok((
            Self { client: client.clone(), table, clock_ms, chosen_region_bytes, row_groups, _scratch: scratch },
            sorter,
        ))
    }

    /// Finishes the sort, and loads all parts. An error says up to which key the rows have been loaded.
    pub async fn finish(self, sorter: Bulk, progress: &dyn Progress) -> Result<(), TransferError> {
        let mut sorted = sorter.sort()?;
        progress.set_total_bytes(sorted.bytes);
        let mut loaded_before = None;
        self.load_parts(&mut sorted, progress, &mut loaded_before).await.map_err(|error| {
            let written = match loaded_before {
                Some(key) => format!("Written: the rows before {}, and perhaps some from there on", quote(key)),
                None => "Perhaps some rows were written".into(),
            };
            TransferError::failed(format!("{error}\n{written}. It is safe to import again."))
        })
    }

    /// Once a part has been loaded, `loaded_before` is the first key of the part that is being worked on.
    async fn load_parts(
        &self,
        sorted: &mut Sorted,
        progress: &dyn Progress,
        loaded_before: &mut Option<Bytes>,
    ) -> Result<()> {
        let mut region_bytes = self.region_bytes(sorted.bytes).await?;
        let mut loaded_bytes = 0;
        let (mut bytes_in_region, mut first_in_region) = (0, Bytes::new());
        while let Some(key) = sorted.next_key() {
            *loaded_before = (loaded_bytes > 0).then(|| key.clone());
            let (mut range, _) = self.table.begin_load(&key, 0).await?;
            // A new region starts with a whole row group, and so may take some rows that have been loaded already.
            let border = self.row_groups.map_or_else(|| key.clone(), |groups| key.slice_ref(groups.group_of(&key)));
            if bytes_in_region >= region_bytes && range.start != border && border > first_in_region {
                match self.client.split_table_at(self.table.name(), &border).await {
                    // The token lacks the admin right. Stop trying: the master will split large regions by itself.
                    Err(error) if error.kind() == ErrorKind::Denied => region_bytes = u64::MAX,
                    Err(error) if error.kind() != ErrorKind::Invalid => return Err(error),
                    _ => (range.start, bytes_in_region) = (border, 0),
                }
            }
            if range.start == key {
                bytes_in_region = 0;
            }
            if bytes_in_region == 0 {
                first_in_region = key;
            }
            // The part fills what is left of the region, but takes at least an eighth of one, to avoid tiny files.
            let room = region_bytes.saturating_sub(bytes_in_region).max(region_bytes / 8).max(1);
            let Some(part) = sorted.write_part(&range, room.min(MAX_PART_BYTES)).await? else { continue };
            ingest(&self.table, &part, self.clock_ms).await?;
            let stays_in_region = sorted.next_key().is_some_and(|next| range.contains(&next));
            bytes_in_region = if stays_in_region { bytes_in_region + part.bytes } else { 0 };
            loaded_bytes += part.bytes;
            progress.add_bytes(part.bytes);
        }
        Ok(())
    }

    /// How many bytes a region takes before the loader splits a new one off. A table that has data is not split.
    async fn region_bytes(&self, total_bytes: u64) -> Result<u64> {
        if self.table.estimate(KeyRange::all()).await?.bytes > 0 {
            return Ok(u64::MAX);
        }
        let servers = self.client.status().await?.servers_up.max(1);
        let even_share = total_bytes.div_ceil(servers.into()).clamp(MIN_REGION_BYTES, MAX_REGION_BYTES);
        Ok(self.chosen_region_bytes.unwrap_or(even_share))
    }
}

/// Uploads a part, and has its region commit the files. If the region has split meanwhile, each of the new regions
/// gets its own upload, under names that it has reserved, and takes only its own keys from the files.
pub(crate) async fn ingest(table: &Table, part: &Part, clock_ms: u64) -> Result<()> {
    let mut key = part.keys.start.clone();
    let mut failures = 0;
    while failures < MAX_UPLOAD_ATTEMPTS {
        let (_, ticket) = table.begin_load(&key, part.files() as u32).await?;
        let names: Vec<_> = ticket.files.iter().filter_map(|name| FileId::parse(name)).collect();
        let mut files = part.upload(&names).await?;
        // Leave out the keys that are loaded already. After a merge, this region may cover them too.
        files.clip(&[KeyRange { start: key.clone(), end: part.keys.end.clone() }]);
        let finish = v1::FinishLoad { files: files.encode_to_vec().into(), clock_ms };
        match table.finish_load(&key, finish).await? {
            Some(range) if range.end.is_empty() || range.end >= part.keys.end => return Ok(()),
            Some(range) => {
                key = range.end;
                failures = 0;
            }
            None => failures += 1,
        }
    }
    Err(Error::unavailable("the region's leader keeps changing before an upload is complete"))
}
