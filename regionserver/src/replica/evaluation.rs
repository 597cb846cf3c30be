//! Evaluates one call's mutations against their rows, and finds the results for a retry.

use bytes::Bytes;
use prost::Message;
use terrace_common::{ErrorKind, Mutation, Result, Select, limits};
use terrace_engine::{PendingRow, RowRead};
use terrace_proto::cluster::RememberedResult;
use terrace_proto::cluster::region_command::Part;
use terrace_proto::v1::write_reply;

use super::peer::Peer;
use super::sequencer::{Batch, PendingPart};
use crate::machine::WriteId;
use crate::machine::write_record::forgotten_result;

/// A longer result is remembered without its values, since remembered results stay in memory and in snapshots. A retry
/// then reads the values again.
const MAX_REMEMBERED_BYTES: usize = 1024;
/// A result that is longer even without its values is not remembered. Beside the largest delta, it could take a log entry
/// past Raft's limit.
const MAX_REMEMBERED_KEY_BYTES: usize = 16 << 20;
/// Once a call has this much to return, its further evaluated mutations are rejected. A small request can have a huge
/// reply, since an append of one byte returns the whole value.
const MAX_RESULT_BYTES: usize = limits::MUTATION_BYTES;

/// A valid mutation that no earlier attempt had applied when its call began.
#[derive(Debug, Clone)]
pub(super) struct NewPart {
    pub part: u32,
    pub fingerprint: u32,
    pub mutation: Mutation,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct CallEvaluator {
    id: WriteId,
    /// The size of the call's results so far.
    result_bytes: usize,
}

impl CallEvaluator {
    pub fn new(id: WriteId) -> Self {
        Self { id, result_bytes: 0 }
    }

    /// Evaluates a mutation whose row is latched exclusively, and adds it to `batch` and to `pending`. `read` is the row,
    /// if it has been read under this latch and has no pending deltas. A failure adds nothing.
    ///
    /// Every outcome goes through the log, even a failed condition. That proves that this replica still led when it
    /// read, and keeps a delayed copy of the call from succeeding later.
    pub async fn evaluate(
        &mut self,
        peer: &Peer,
        new: &NewPart,
        read: Option<RowRead>,
        pending: &mut PendingRow,
        batch: &mut Batch,
    ) -> Result<write_reply::Result> {
        let &NewPart { part, fingerprint, ref mutation } = new;
        // Another attempt of the same write may have held the latch just before, and applied this part.
        let earlier = peer.machine.lookup_write(self.id)?;
        earlier.check_part(part, fingerprint)?;
        if let Some(remembered) = earlier.result(part) {
            return self.result_for_retry(peer, &mutation.row, remembered).await;
        }
        let (view, now_ms) = (peer.view(), peer.time.for_write()?);
        let evaluate = async {
            limits::check_size("the reply to this batch", self.result_bytes, MAX_RESULT_BYTES)?;
            let evaluator = view.write_evaluator();
            let read = match read {
                Some(read) => read,
                None => evaluator.read(mutation, pending, now_ms).await?,
            };
            evaluator.finish(mutation, &read, pending)
        };
        let (delta, outcome) = match evaluate.await {
            Ok((delta, outcome)) => (delta.map(|delta| delta.0).unwrap_or_default(), Ok(outcome)),
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            Err(error) => (Bytes::new(), Err(error)),
        };
        let result = write_reply::Result::from(outcome);
        self.result_bytes += result.encoded_len();
        let remembered = remember(&result);
        batch.bytes += delta.len() + remembered.as_ref().map_or(0, Message::encoded_len);
        batch.parts.push(PendingPart::Evaluated(Part { part, fingerprint, delta, result: remembered }));
        Ok(result)
    }

    /// The result of a part that an earlier attempt has applied. Values that were too long to remember are read as they
    /// are now.
    pub async fn result_for_retry(
        &mut self,
        peer: &Peer,
        row: &Bytes,
        remembered: RememberedResult,
    ) -> Result<write_reply::Result> {
        let mut result = remembered.result.unwrap_or_default();
        for family in result.families.iter_mut().filter(|_| remembered.without_values) {
            for cell in &mut family.cells {
                let select = Select::new().column(&String::from_utf8_lossy(&family.name), &cell.qualifier);
                let (view, now_ms) = (peer.view(), peer.time.for_read()?);
                let newest = Box::pin(view.reader(&select, now_ms)?.get(row)).await?.pop();
                cell.value = newest.map(|newest| newest.value).unwrap_or_default();
            }
        }
        self.result_bytes += result.encoded_len();
        Ok(result)
    }
}

/// What the session table keeps of a result. That is nothing for a plain success.
pub(super) fn remember(result: &write_reply::Result) -> Option<RememberedResult> {
    let mut kept = result.clone();
    let without_values = kept.encoded_len() > MAX_REMEMBERED_BYTES;
    if without_values {
        kept.families.iter_mut().flat_map(|family| &mut family.cells).for_each(|cell| cell.value.clear());
    }
    if without_values && kept.encoded_len() > MAX_REMEMBERED_KEY_BYTES {
        return Some(forgotten_result());
    }
    (kept != Default::default()).then_some(RememberedResult { result: Some(kept), without_values })
}
