//! Repairs after a wrong clock.

use terrace_common::check_table_name;
use terrace_proto::v1;

use super::upgrade::too_old;
use crate::{Client, Result};

/// Clocks. [`Client::status`] says when one of these is needed.
impl Client {
    /// Tells a server that the jump of its system clock was right. Returns how many milliseconds its time has moved.
    ///
    /// Fails with [`Invalid`](crate::ErrorKind::Invalid) if most other servers have another time.
    pub async fn accept_clock(&self, address: impl AsRef<str>) -> Result<i64> {
        let request = v1::AcceptClockRequest { address: address.as_ref().to_owned() };
        let accepted = self.run_operation(request, |mut master, request| async move {
            master.accept_clock(request).await.map_err(too_old)
        });
        Ok(accepted.await?.moved_ms)
    }

    /// Brings the table's regions whose clocks are in the future back to the present, and returns their ids.
    ///
    /// Timestamps between the present and a region's clock are moved back too, and keep their order. Each region takes no
    /// writes while it is scanned for them. This needs cluster version 2.
    pub async fn reset_clocks(&self, table: impl AsRef<str>) -> Result<Vec<u64>> {
        check_table_name(table.as_ref())?;
        let request = v1::ResetClocksRequest { table: table.as_ref().to_owned() };
        let reset = self.run_operation(request, |mut master, request| async move {
            master.reset_clocks(request).await.map_err(too_old)
        });
        Ok(reset.await?.region_ids)
    }
}
