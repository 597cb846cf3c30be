//! The calls that flush, split and merge regions.

use terrace_client::{Client, ErrorKind};
use terrace_common::text::quote;

use crate::hbase::names::table_name;
use crate::hbase::tables::require_enabled;
use crate::rpc::exception::Exception;
use crate::rpc::{pb, region_lookup};

const UNKNOWN_REGION: &str = "org.apache.hadoop.hbase.UnknownRegionException";
const MERGE_REGION: &str = "org.apache.hadoop.hbase.exceptions.MergeRegionException";
/// The only procedure that `Admin` itself starts by name.
const FLUSH_PROCEDURE: &str = "flush-table-proc";

pub async fn flush(client: &Client, request: pb::ProcedureRequest) -> Result<(), Exception> {
    Ok(client.table(flushed_table(request)?).flush().await?)
}

pub fn flushed_table(pb::ProcedureRequest { procedure }: pb::ProcedureRequest) -> Result<String, Exception> {
    if procedure.signature != FLUSH_PROCEDURE {
        return Err(Exception::refused(format!("Terrace does not have the procedure {}", quote(&procedure.signature))));
    }
    Ok(table_name(procedure.instance().as_bytes())?)
}

pub async fn split(client: &Client, request: pb::SplitTableRegionRequest) -> Result<(), Exception> {
    let named = request.region_info;
    let table = named.table_name.to_name()?;
    require_enabled(client, &table).await?;
    let found = region_lookup::of_table(client, &table).await?.into_iter().find(|it| it.region.id == named.region_id);
    let found = found.ok_or_else(|| {
        Exception::new(UNKNOWN_REGION, format!("table {} has no region {}", quote(&table), named.region_id))
    })?;
    match request.split_row.filter(|row| !row.is_empty()) {
        None => client.split_region(&table, found.info.id).await?,
        Some(row) if found.region.range.contains(&row) => client.split_table_at(&table, row).await.map(drop)?,
        Some(row) => {
            let range = &found.region.range;
            return Err(Exception::refused(format!("row {} is not among the region's keys, {range}", quote(row))));
        }
    }
    Ok(())
}

/// More than two regions are merged a pair at a time. They must be neighbours, even if the client says `forcible`.
pub async fn merge(client: &Client, request: pb::MergeTableRegionsRequest) -> Result<(), Exception> {
    let mut regions = Vec::new();
    for specifier in &request.region {
        let unknown = || Exception::new(UNKNOWN_REGION, format!("there is no region {}", quote(&specifier.value)));
        let found = region_lookup::find(client, specifier).await?.ok_or_else(unknown)?;
        if regions.iter().any(|other: &region_lookup::FoundRegion| other.info.id == found.info.id) {
            return Err(Exception::new(MERGE_REGION, format!("region {} is named twice", quote(&specifier.value))));
        }
        regions.push(found);
    }
    regions.sort_by(|a, b| a.region.range.start.cmp(&b.region.range.start));
    let are_neighbours = regions.windows(2).all(|pair| {
        let (lower, upper) = (&pair[0].region, &pair[1].region);
        lower.table == upper.table && lower.range.end == upper.range.start
    });
    let Some((first, others)) = regions.split_first().filter(|(_, others)| are_neighbours && !others.is_empty()) else {
        return Err(Exception::new(MERGE_REGION, "a merge needs two or more neighbouring regions of one table"));
    };
    let mut merged = first.info.id;
    for next in others {
        merged = client.merge_regions(merged, next.info.id).await.map_err(|error| match error.kind() {
            ErrorKind::NotFound => Exception::new(UNKNOWN_REGION, error.message()),
            ErrorKind::Invalid => Exception::new(MERGE_REGION, error.message()),
            _ => error.into(),
        })?;
    }
    Ok(())
}
