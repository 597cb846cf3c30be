//! Applies the edits that an HBase cluster sends to its replication peer.

use super::call::{Answer, Call};

#[derive(Default)]
pub struct ReplicationSink {}

impl ReplicationSink {
    pub async fn answer(&self, call: Call<'_>) -> Answer {
        Err(call.not_served())
    }
}
