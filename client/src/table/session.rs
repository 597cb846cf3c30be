//! The ids that make a retried write harmless.
//!
//! Regions remember only the latest write of each session. So a session serves one write at a time, and
//! sessions are reused to keep their number near the number of concurrent writes.

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_env::random::random_id;
use terrace_proto::v1::WriteId;

const MOST_IDLE: usize = 16_384;

#[derive(Default)]
pub(crate) struct Sessions {
    /// The last id that each idle session used.
    idle: Mutex<Vec<WriteId>>,
}

/// Goes back to the pool when dropped. A write that was abandoned does no harm there: it arrives before the
/// session's next one or is refused.
pub(super) struct Session<'a> {
    pool: &'a Sessions,
    last: WriteId,
}

impl Sessions {
    pub(super) fn take(&self) -> Session<'_> {
        let idle = self.idle.lock().pop();
        let last = idle.unwrap_or_else(|| {
            let random = [random_id(), random_id()].map(u64::to_be_bytes);
            WriteId { session: Bytes::from(random.concat()), sequence: 0 }
        });
        Session { pool: self, last }
    }
}

impl Session<'_> {
    pub fn next_id(&mut self) -> WriteId {
        self.last.sequence += 1;
        self.last.clone()
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        let mut idle = self.pool.idle.lock();
        if idle.len() < MOST_IDLE {
            idle.push(std::mem::take(&mut self.last));
        }
    }
}
