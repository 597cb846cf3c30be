//! Write ids, by which a region applies a retried write only once.
//!
//! An id is a random *session* and a sequence number. Regions remember only the latest write of each session, so a
//! session serves one write at a time. Sessions are pooled, which keeps the number that regions must remember near the
//! number of concurrent writes.

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_env::random::random_id;
use terrace_proto::v1::WriteId;

/// Bounds the pool's memory after a burst of writes. Beyond this many concurrent writes, each further one needs a new
/// session.
const MAX_IDLE_SESSIONS: usize = 16_384;

#[derive(Default)]
pub(crate) struct Sessions {
    /// The last id that each idle session used.
    idle: Mutex<Vec<WriteId>>,
}

/// A session that is in use, and returns to the pool when dropped. That is safe even if its last write is still in
/// flight: a region refuses that write once it has seen a higher sequence number.
pub(crate) struct Session<'a> {
    pool: &'a Sessions,
    last: WriteId,
}

impl Sessions {
    pub(crate) fn take(&self) -> Session<'_> {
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
        if idle.len() < MAX_IDLE_SESSIONS {
            idle.push(std::mem::take(&mut self.last));
        }
    }
}
