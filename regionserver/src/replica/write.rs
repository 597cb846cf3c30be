//! A write call on the leader.
//!
//! Its mutations are committed in order, in as few batches as the latches allow, and each batch only after the
//! one before. So whatever a failed call has applied is a prefix, and a retry keeps the order.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use terrace_common::{ClusterVersion, Epoch, Error, ErrorKind, Mutation, Op, Result, Select, limits};
use terrace_env::is_planted;
use terrace_env::random::random_id;
use terrace_proto::cluster::RememberedResult;
use terrace_proto::cluster::region_command::Part;
use terrace_proto::v1::write_reply;
use terrace_proto::{MAX_WRITE_PARTS, v1};

use super::latches::Access;
use super::sequencer::{Batch, ENTRY_BYTES, Step};
use super::{Answer, Replica, check_enabled, fingerprint};
use crate::machine::WriteId;

/// A longer result is remembered without its values.
const REMEMBERED_BYTES: usize = 1024;
/// An append of one byte returns the whole value. Once a call has this much to return, it evaluates nothing more.
const RESULT_BYTES: usize = limits::MUTATION_BYTES;

impl Replica {
    pub async fn write(
        &self,
        epoch: Epoch,
        mut write: v1::Write,
        bytes: usize,
        limit: Duration,
    ) -> Answer<v1::WriteReply> {
        if is_planted("repeated-write") {
            write.id = Some(v1::WriteId { session: random_id().to_le_bytes().repeat(2).into(), sequence: 1 });
        }
        let id = WriteId::new(write.id.as_ref())?;
        check_parts(&write.mutations)?;
        self.stamp()?;
        self.admit(bytes, limit).await?;
        let gate = Arc::new(self.gate.clone().read_owned().await);
        let (stamp, view) = (self.stamp()?, self.view());
        let inside = |mutation: &v1::Mutation| mutation.row.is_empty() || view.range().contains(&mutation.row);
        self.check_route(epoch, write.mutations.iter().all(inside))?;
        check_enabled(&view)?;
        self.check_no_clock_reset()?;
        drop(view);

        let wire_id = write.id.unwrap_or_default();
        let batch = Batch { id: wire_id, stamp, steps: Vec::new(), bytes: 0, latches: Vec::new(), gate };
        let mut call = Call { replica: self, id, batch, expiring: HashMap::new(), committed: false, result_bytes: 0 };
        match call.run(write.mutations).await {
            Ok(results) => Ok(v1::WriteReply { results }),
            Err(error) if call.committed => Err(self.redirect(Error::new(ErrorKind::OutcomeUnknown, error.message()))),
            Err(error) => Err(self.redirect(error)),
        }
    }

    /// Replicas of cluster version 1 would drop fingerprints, and so come to differ from the others.
    fn keeps_fingerprints(&self) -> bool {
        self.host.node.cluster_version() >= ClusterVersion::V2
    }
}

/// A repeated part would pass for a retry, and be acknowledged without being applied.
fn check_parts(mutations: &[v1::Mutation]) -> Result<()> {
    let mut seen = [0u64; MAX_WRITE_PARTS as usize / 64];
    for &v1::Mutation { part, .. } in mutations {
        let past = || Error::invalid(format!("part {part} is past the limit of {MAX_WRITE_PARTS} in one write"));
        let (word, bit) = (seen.get_mut(part as usize / 64).ok_or_else(past)?, 1 << (part % 64));
        if *word & bit != 0 {
            return Err(Error::invalid(format!("two mutations of one write have the part {part}: number them apart")));
        }
        *word |= bit;
    }
    Ok(())
}

/// The lowest and the highest timestamp of a mutation's puts, if the client has chosen them all.
fn chosen_timestamps(mutation: &Mutation) -> Option<(u64, u64)> {
    mutation.ops.iter().try_fold((u64::MAX, 0), |(lowest, highest), op| match op {
        Op::Put { timestamp, .. } => timestamp.map(|timestamp| (lowest.min(timestamp), highest.max(timestamp))),
        _ => Some((lowest, highest)),
    })
}

struct Call<'a> {
    replica: &'a Replica,
    id: WriteId,
    /// What has been latched and not yet committed.
    batch: Batch,
    /// The rows that `batch` holds alone for blind puts that expire, each with the highest timestamp of those.
    expiring: HashMap<Bytes, u64>,
    /// Whether any batch has been applied.
    committed: bool,
    result_bytes: usize,
}

impl Call<'_> {
    async fn run(&mut self, mutations: Vec<v1::Mutation>) -> Result<Vec<write_reply::Result>> {
        let (replica, machine) = (self.replica, &self.replica.machine);
        let earlier = machine.recall(self.id)?;
        let fingerprint_of =
            if replica.keeps_fingerprints() { fingerprint::of_mutation } else { |_: &v1::Mutation| fingerprint::NONE };
        // All are checked first, so that a call with a reused id changes nothing.
        if !earlier.is_empty() {
            mutations.iter().try_for_each(|mutation| earlier.check_part(mutation.part, fingerprint_of(mutation)))?;
        }
        let mut results = Vec::with_capacity(mutations.len());
        for mutation in mutations {
            let part = mutation.part;
            if let Some(remembered) = earlier.result(part) {
                results.push(self.recalled(&mutation.row, remembered).await?);
                continue;
            }
            let (fingerprint, now_ms) = (fingerprint_of(&mutation), replica.write_time()?);
            let check = |mutation: Mutation| Ok((replica.view().needs_read(&mutation, now_ms)?, mutation));
            let (needs_read, mutation) = match Mutation::try_from(mutation).and_then(check) {
                Ok(checked) => checked,
                Err(error) => {
                    results.push(Err(error).into());
                    continue;
                }
            };
            replica.traffic.record(&mutation.row);
            if needs_read || !self.latch_blind(&mutation, now_ms).await? {
                self.latch(&mutation.row, Access::EXCLUSIVE).await?;
                results.push(Box::pin(self.evaluate(part, fingerprint, &mutation)).await?);
            } else {
                self.batch.bytes += mutation.size();
                self.batch.steps.push(Step::Blind { part, fingerprint, mutation });
                results.push(write_reply::Result::default());
            }
            if self.batch.bytes >= ENTRY_BYTES {
                self.commit().await?;
            }
        }
        self.commit().await.map(|()| results)
    }

    async fn latch(&mut self, row: &[u8], access: Access) -> Result<()> {
        let latch = match self.replica.latches.take(row, access) {
            Ok(latch) => latch,
            Err(place) => {
                // Waiting with latches in hand could deadlock.
                self.commit().await?;
                place.await.map_err(|_| Error::unavailable("the region is closing"))?
            }
        };
        self.batch.latches.push(latch);
        Ok(())
    }

    /// Latches the row of a mutation that needed no read when it was checked. Returns false, without the latch, if
    /// a write that has been applied since then makes it need one.
    async fn latch_blind(&mut self, mutation: &Mutation, now_ms: u64) -> Result<bool> {
        // A row's history in ascending order stays in one entry, since none of it lands beneath an earlier put.
        if let Some(highest) = self.expiring.get_mut(&mutation.row)
            && let Some((lowest, new_highest)) = chosen_timestamps(mutation)
            && lowest >= *highest
        {
            *highest = new_highest.max(*highest);
            return Ok(true);
        }
        let access = Access::blind(mutation);
        self.latch(&mutation.row, access).await?;
        if self.replica.view().rewrites_columns(mutation, now_ms) {
            self.batch.latches.pop();
            return Ok(false);
        }
        if access == Access::EXCLUSIVE
            && let Some((_, highest)) = chosen_timestamps(mutation)
        {
            self.expiring.insert(mutation.row.clone(), highest);
        }
        Ok(true)
    }

    /// The row's latch is held. Every outcome goes through the log, a failed condition too: that proves that
    /// this replica still led when it read, and keeps a delayed copy of the call from succeeding later.
    async fn evaluate(&mut self, part: u32, fingerprint: u32, mutation: &Mutation) -> Result<write_reply::Result> {
        let machine = &self.replica.machine;
        // Another attempt may have had the latch just before.
        let earlier = machine.recall(self.id)?;
        earlier.check_part(part, fingerprint)?;
        if let Some(remembered) = earlier.result(part) {
            return self.recalled(&mutation.row, remembered).await;
        }
        let evaluated = match limits::check_size("the reply to this batch", self.result_bytes, RESULT_BYTES) {
            Ok(()) => self.replica.view().evaluate(mutation, self.replica.write_time()?).await,
            Err(error) => Err(error),
        };
        let (delta, outcome) = match evaluated {
            Ok((delta, outcome)) => (delta.map(|delta| delta.0).unwrap_or_default(), Ok(outcome)),
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            Err(error) => (Bytes::new(), Err(error)),
        };
        let result = write_reply::Result::from(outcome);
        let mut kept = result.clone();
        let bytes = kept.encoded_len();
        self.result_bytes += bytes;
        let without_values = bytes > REMEMBERED_BYTES;
        if without_values {
            kept.families.iter_mut().flat_map(|family| &mut family.cells).for_each(|cell| cell.value.clear());
        }
        let remembered =
            (kept != Default::default()).then_some(RememberedResult { result: Some(kept), without_values });
        self.batch.bytes += delta.len() + remembered.as_ref().map_or(0, Message::encoded_len);
        self.batch.steps.push(Step::Evaluated(Part { part, fingerprint, delta, result: remembered }));
        Ok(result)
    }

    /// The answer to a retry. Values that were too long to remember are read as they are now.
    async fn recalled(&mut self, row: &Bytes, remembered: RememberedResult) -> Result<write_reply::Result> {
        let mut result = remembered.result.unwrap_or_default();
        for family in result.families.iter_mut().filter(|_| remembered.without_values) {
            for cell in &mut family.cells {
                let select = Select::new().column(&String::from_utf8_lossy(&family.name), &cell.qualifier);
                let (view, now_ms) = (self.replica.view(), self.replica.read_time()?);
                let newest = Box::pin(view.reader(&select, now_ms)?.get(row)).await?.pop();
                cell.value = newest.map(|newest| newest.value).unwrap_or_default();
            }
        }
        self.result_bytes += result.encoded_len();
        Ok(result)
    }

    async fn commit(&mut self) -> Result<()> {
        self.expiring.clear();
        let Batch { id, stamp, steps, bytes, latches, gate } = &mut self.batch;
        let (steps, latches, bytes) = (std::mem::take(steps), std::mem::take(latches), std::mem::take(bytes));
        if !steps.is_empty() {
            self.replica
                .queue
                .commit(Batch { id: id.clone(), stamp: *stamp, steps, bytes, latches, gate: gate.clone() })
                .await?;
            self.committed = true;
        }
        Ok(())
    }
}
