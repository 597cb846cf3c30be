//! The memory for gets of large rows. A row's size is unknown until the row has been read.
//!
//! The memory that a call is admitted with covers rows of up to [`SMALL_ROW_BYTES`]. If a row needs more, the get drops
//! what it has read of that row, acquires a permit for the next size limit, and reads the row again. So no get waits
//! while it holds much memory, and small reads never wait behind large ones.

use terrace_budget::{Account, Reservation, Stage};

/// A higher limit would make fewer rows be read twice, but admit fewer gets at once.
pub(crate) const SMALL_ROW_BYTES: usize = 128 << 10;
/// Rows are in memory twice while their reply is encoded.
pub(crate) const REPLY_COPIES: usize = 2;

/// Where one connection's calls reserve memory for large rows.
pub(crate) struct RowQuota(pub Account);

/// What one call holds for large rows, until its reply has been sent.
#[derive(Default)]
pub(crate) struct RowPermit(pub Option<Reservation>);

impl RowQuota {
    /// Releases what `permit` holds, and then waits for the memory for rows of `bytes`. The call's timeout ends the wait.
    pub async fn reacquire(&self, permit: &mut RowPermit, bytes: usize) {
        permit.0 = None;
        let mut memory = self.0.reservation(Stage::Rows);
        memory.grow_to(REPLY_COPIES * bytes).await;
        permit.0 = Some(memory);
    }

    pub fn try_acquire(&self, permit: &mut RowPermit, bytes: usize) -> bool {
        let mut memory = self.0.reservation(Stage::Rows);
        permit.0 = memory.try_grow_to(REPLY_COPIES * bytes).then_some(memory);
        permit.0.is_some()
    }
}
