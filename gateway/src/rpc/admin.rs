//! `AdminService`: the calls that HBase's `Admin` sends to a region's server.

use terrace_common::text::quote;

use super::call::{Answer, Call, Reply};
use super::exception::Exception;
use super::pb;
use super::pb::get_region_info_response::CompactionState;
use super::region_lookup::{self, FoundRegion};
use crate::hbase::compactions::Compactions;

/// Makes a client forget the region's location.
const NOT_SERVING_REGION: &str = "org.apache.hadoop.hbase.NotServingRegionException";

#[derive(Default)]
pub struct AdminService {
    compactions: Compactions,
}

impl AdminService {
    pub async fn answer(&self, call: Call<'_>) -> Answer {
        let client = call.client;
        Ok(match call.method {
            "GetRegionInfo" => {
                let region = named_region(&call).await?.region;
                let is_compacting = self.compactions.is_under_way(&region.table, &region.range);
                let state = if is_compacting { CompactionState::Major } else { CompactionState::None };
                Reply::new(&pb::GetRegionInfoResponse {
                    region_info: (&region).into(),
                    compaction_state: Some(state.into()),
                })
            }
            "FlushRegion" => {
                let region = named_region(&call).await?.region;
                client.table(&region.table).flush_range(region.range).await?;
                Reply::new(&pb::FlushRegionResponse { last_flush_time: 0, flushed: Some(true) })
            }
            "CompactRegion" => {
                let region = named_region(&call).await?.region;
                self.compactions.start(client, &region.table, region.range).await?;
                Reply::default()
            }
            "GetOnlineRegion" => {
                let regions = region_lookup::online(client).await?;
                Reply::new(&pb::GetOnlineRegionResponse {
                    region_info: regions.iter().map(|it| (&it.region).into()).collect(),
                })
            }
            "GetRegionLoad" => {
                let regions = match call.request::<pb::GetRegionLoadRequest>()?.table_name {
                    Some(table) => region_lookup::of_table(client, &table.to_name()?).await?,
                    None => region_lookup::online(client).await?,
                };
                Reply::new(&pb::GetRegionLoadResponse { region_loads: regions.iter().map(FoundRegion::load).collect() })
            }
            _ => return Err(call.not_served()),
        })
    }
}

async fn named_region(call: &Call<'_>) -> Result<FoundRegion, Exception> {
    let specifier = call.request::<pb::RegionRequest>()?.region;
    let found = region_lookup::find(call.client, &specifier).await?;
    found.ok_or_else(|| {
        Exception::retryable(NOT_SERVING_REGION, format!("there is no region {}", quote(&specifier.value)))
    })
}
