use std::sync::Arc;

use terrace_common::Result;
use terrace_proto::v1;

use crate::catalog;
use crate::office::Office;

pub(super) async fn accept(office: Arc<Office>, request: v1::AcceptClockRequest) -> Result<v1::AcceptClockResponse> {
    Ok(v1::AcceptClockResponse { moved_ms: office.accept_clock(&request.address).await? })
}

pub(super) async fn reset(office: Arc<Office>, request: v1::ResetClocksRequest) -> Result<v1::ResetClocksResponse> {
    let table = catalog::table_id(catalog::table(&office.catalog(), &request.table)?);
    office.listen().await;
    let regions = office.reset_clocks(table).await?;
    Ok(v1::ResetClocksResponse { region_ids: regions.iter().map(|id| id.0).collect() })
}
