//! Finds the regions that administrative calls name.

use terrace_client::{Client, ErrorKind, RegionInfo, Result};

use super::pb;
use super::pb::region_specifier::RegionSpecifierType;
use crate::hbase::namespaces::user_tables;
use crate::hbase::regions::{Region, table_of};

/// One region, as HBase's clients know it and as the cluster does.
pub struct FoundRegion {
    pub region: Region,
    pub info: RegionInfo,
}

impl FoundRegion {
    /// MapReduce and Spark size their tasks by this, and may skip a region of size 0. So it is at least 1 MiB, since the
    /// region may have rows that are not in its files yet.
    pub fn load(&self) -> pb::RegionLoad {
        let mebibytes = self.info.fast_bytes.saturating_add(self.info.slow_bytes).div_ceil(1 << 20).max(1);
        pb::RegionLoad {
            region_specifier: pb::RegionSpecifier {
                r#type: RegionSpecifierType::RegionName.into(),
                value: self.region.name(),
            },
            storefile_size_mb: Some(mebibytes.try_into().unwrap_or(u32::MAX)),
        }
    }
}

/// Empty if there is no such table.
pub async fn of_table(client: &Client, table: &str) -> Result<Vec<FoundRegion>> {
    let regions = match client.table(table).regions().await {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        listed => listed?,
    };
    Ok(regions.into_iter().map(|info| FoundRegion { region: Region::new(table, &info), info }).collect())
}

/// The regions of all enabled tables, which HBase calls online.
pub async fn online(client: &Client) -> Result<Vec<FoundRegion>> {
    let mut regions = Vec::new();
    for table in user_tables(client).await?.iter().filter(|table| table.enabled) {
        regions.extend(of_table(client, &table.name).await?);
    }
    Ok(regions)
}

/// An encoded name does not say which table it belongs to, so all tables are searched for it.
pub async fn find(client: &Client, specifier: &pb::RegionSpecifier) -> Result<Option<FoundRegion>> {
    let name = &specifier.value;
    if specifier.r#type() == RegionSpecifierType::RegionName {
        return Ok(of_table(client, &table_of(name)?).await?.into_iter().find(|found| found.region.name() == name));
    }
    for table in user_tables(client).await? {
        let mut regions = of_table(client, &table.name).await?.into_iter();
        if let Some(found) = regions.find(|found| found.region.encoded_name() == *name) {
            return Ok(Some(found));
        }
    }
    Ok(None)
}
