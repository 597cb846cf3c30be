//! `import --bulk`: sorts the rows here, writes table files straight to the store, and has the regions adopt them.

use indicatif::ProgressBar;
use prost::Message;
use tempfile::TempDir;
use terrace_client::{Client, Error, ErrorKind, KeyRange, Result, Table};
use terrace_common::ClusterId;
use terrace_engine::{Bulk, Part, Sorted};
use terrace_proto::{cluster, v1};
use terrace_store::{FileId, Store};

use crate::commands::Failure;

/// How much one region adopts at a time, before compression.
const PART_BYTES: u64 = 64 << 20;
/// An empty table is split into a region for each server, unless those would be smaller or larger than this.
const REGION_BYTES: (u64, u64) = (64 << 20, 1 << 30);
/// How often in a row a part is uploaded for regions that have a new leader by then.
const ATTEMPTS: u32 = 10;

pub struct Loader {
    client: Client,
    table: Table,
    /// The timestamp of the cells that have none of their own.
    clock_ms: u64,
    _folder: TempDir,
}

impl Loader {
    /// Makes sure that the store can be reached, before any sorting.
    pub async fn begin(client: &Client, table: &str, store: Option<String>) -> Result<(Self, Bulk)> {
        let table = client.table(table);
        let (_, ticket) = table.begin_load(b"", 0).await?;
        let store = Store::open(store.as_ref().unwrap_or(&ticket.store))?;
        store.check(ClusterId(ticket.cluster_id)).await.map_err(|error| {
            error.context("--bulk writes to the cluster's store, and --store says where that is from here")
        })?;
        let folder = TempDir::with_prefix("terrace-import-");
        let folder = folder.map_err(|cause| Error::io("create a folder in", &std::env::temp_dir(), cause))?;
        let schema = terrace_proto::load::<cluster::Schema>("the table's schema", ticket.schema)?.try_into()?;
        let bulk = Bulk::new(folder.path().into(), store, schema, ticket.clock_ms).await?;
        Ok((Self { client: client.clone(), table, clock_ms: ticket.clock_ms, _folder: folder }, bulk))
    }

    /// `region_bytes` is for a table that is empty.
    pub async fn finish(self, bulk: Bulk, region_bytes: Option<u64>, bar: &ProgressBar) -> Result<(), Failure> {
        let mut sorted = bulk.sort()?;
        bar.set_length(sorted.bytes);
        let mut reached = None;
        self.load(&mut sorted, region_bytes, bar, &mut reached).await.map_err(|error| {
            let written = reached.map_or("Perhaps some rows were written".into(), |key: terrace_client::Bytes| {
                format!("Written: the rows before {}, and perhaps some from there on", terrace_common::text::quote(key))
            });
            Failure::failed(format!("{error}\n{written}. It is safe to import again."))
        })
    }

    async fn load(
        &self,
        sorted: &mut Sorted,
        region_bytes: Option<u64>,
        bar: &ProgressBar,
        reached: &mut Option<terrace_client::Bytes>,
    ) -> Result<()> {
        let mut region_bytes = self.region_bytes(sorted.bytes, region_bytes).await?;
        let mut in_region = 0;
        while let Some(key) = sorted.next_key() {
            *reached = Some(key.clone()).filter(|_| bar.position() > 0);
            let (mut range, _) = self.table.begin_load(&key, 0).await?;
            if in_region >= region_bytes && range.start != key {
                match self.client.split_table_at(self.table.name(), &key).await {
                    // The cluster splits regions by itself, later.
                    Err(error) if error.kind() == ErrorKind::Denied => region_bytes = u64::MAX,
                    Err(error) if error.kind() != ErrorKind::Invalid => return Err(error),
                    _ => range.start = key.clone(),
                }
            }
            in_region = if range.start == key { 0 } else { in_region };
            let most_bytes = PART_BYTES.min(region_bytes.saturating_sub(in_region).max(region_bytes / 8).max(1));
            let Some(part) = sorted.write_part(&range, most_bytes).await? else { continue };
            self.hand_over(&part).await?;
            in_region =
                if sorted.next_key().is_some_and(|next| range.contains(&next)) { in_region + part.bytes } else { 0 };
            bar.inc(part.bytes);
        }
        Ok(())
    }

    /// How much a region may take before the next rows get a new one.
    async fn region_bytes(&self, total_bytes: u64, chosen: Option<u64>) -> Result<u64> {
        if self.table.estimate(KeyRange::all()).await?.bytes > 0 {
            return Ok(u64::MAX);
        }
        let servers = self.client.status().await?.servers_up.max(1);
        Ok(chosen.unwrap_or(total_bytes.div_ceil(servers.into()).clamp(REGION_BYTES.0, REGION_BYTES.1)))
    }

    /// After a split, each region gets the files under names of its own, and takes its keys from them.
    async fn hand_over(&self, part: &Part) -> Result<()> {
        let (mut key, mut failures) = (part.keys.start.clone(), 0);
        while failures < ATTEMPTS {
            let (_, ticket) = self.table.begin_load(&key, part.files() as u32).await?;
            let names: Vec<_> = ticket.files.iter().filter_map(|name| FileId::parse(name)).collect();
            let mut files = part.upload(&names).await?;
            // A merge may have given the region rows that it has been sent before.
            files.clip(&[KeyRange { start: key.clone(), end: part.keys.end.clone() }]);
            let finish = v1::FinishLoad { files: files.encode_to_vec().into(), clock_ms: self.clock_ms };
            match self.table.finish_load(&key, finish).await? {
                Some(range) if range.end.is_empty() || range.end >= part.keys.end => return Ok(()),
                Some(range) => (key, failures) = (range.end, 0),
                None => failures += 1,
            }
        }
        Err(Error::unavailable("the region's leader keeps changing before an upload is complete"))
    }
}
