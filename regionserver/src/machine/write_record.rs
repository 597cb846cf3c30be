//! What a region remembers of one write.

use std::collections::BTreeMap;

use prost::Message;
use terrace_common::{Error, ErrorKind, KeyRange, Result};
use terrace_proto::cluster::{self, RememberedResult};

use super::fingerprint;

/// What a part, a result and each of its cells take at most, in memory or in a snapshot, beyond their encoded contents.
pub(crate) const PART_BYTES: usize = 12;
const RESULT_BYTES: usize = 256;
const CELL_BYTES: usize = 64;

/// What a result counts towards the limits on sessions.
pub(crate) fn result_bytes(remembered: &RememberedResult) -> usize {
    let cells: usize =
        remembered.result.iter().flat_map(|result| &result.families).map(|family| family.cells.len()).sum();
    RESULT_BYTES + cells * CELL_BYTES + remembered.encoded_len()
}

/// What a retry is told in place of a result that the region does not keep.
pub(crate) fn forgotten_result() -> RememberedResult {
    let message = "an earlier attempt carried the mutation out, and it has not been repeated, but the region does not keep \
                   its result: read the row to see whether it was applied";
    RememberedResult { result: Some(Err(Error::new(ErrorKind::OutcomeUnknown, message)).into()), without_values: false }
}

/// What one record counts towards the limits on sessions, or several together.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Size {
    pub bytes: usize,
    /// The part of `bytes` that results take.
    pub result_bytes: usize,
}

impl std::ops::AddAssign for Size {
    fn add_assign(&mut self, other: Self) {
        self.bytes += other.bytes;
        self.result_bytes += other.result_bytes;
    }
}

impl std::ops::SubAssign for Size {
    fn sub_assign(&mut self, other: Self) {
        self.bytes -= other.bytes;
        self.result_bytes -= other.result_bytes;
    }
}

/// The parts of one write that have been applied.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct WriteRecord {
    /// Each part's number with its fingerprint, sorted by number.
    parts: Vec<(u32, u32)>,
    /// The results of the parts that returned cells, failed their condition or were rejected. A plain success is left
    /// out.
    results: BTreeMap<u32, RememberedResult>,
    result_bytes: usize,
    /// The parts whose results have been dropped, sorted.
    forgotten: Vec<u32>,
    /// For a range delete, the keys that it has deleted, as a [union](KeyRange::union). Part numbers would not do,
    /// since splits and merges move the regions' boundaries between two attempts.
    deleted: Vec<KeyRange>,
}

impl WriteRecord {
    pub(super) fn load(mut stored: cluster::Session) -> Self {
        let copy = |keys: KeyRange| KeyRange::new(&keys.start, &keys.end);
        let deleted = KeyRange::union(stored.deleted.into_iter().map(|keys| copy(keys.into())).collect());
        let mut record = Self { deleted, forgotten: stored.forgotten_results, ..Self::default() };
        let fingerprints = stored.fingerprints.into_iter().chain(std::iter::repeat(fingerprint::NONE));
        for (part, fingerprint) in stored.parts.into_iter().zip(fingerprints) {
            record.add_part(part, fingerprint, stored.results.remove(&part));
        }
        record
    }

    /// A stored session that has yet to be given its id, sequence number and time.
    pub(super) fn save(&self) -> cluster::Session {
        cluster::Session {
            parts: self.parts.iter().map(|(part, _)| *part).collect(),
            fingerprints: self.fingerprints(),
            results: self.results.clone(),
            forgotten_results: self.forgotten.clone(),
            deleted: self.deleted.iter().cloned().map(Into::into).collect(),
            ..cluster::Session::default()
        }
    }

    /// Adds what another region knows of the same write.
    pub(super) fn absorb(&mut self, mut other: Self) {
        for (part, fingerprint) in other.parts {
            if self.add_part(part, fingerprint, other.results.remove(&part))
                && other.forgotten.binary_search(&part).is_ok()
            {
                self.forgotten.push(part);
            }
        }
        self.forgotten.sort_unstable();
        self.deleted.append(&mut other.deleted);
        self.deleted = KeyRange::union(std::mem::take(&mut self.deleted));
    }

    /// Makes this the record of a new write. It keeps the memory for a few parts, and no more than it counts.
    pub(super) fn clear(&mut self) {
        let mut parts = std::mem::take(&mut self.parts);
        parts.clear();
        parts.shrink_to(4);
        *self = Self { parts, ..Self::default() };
    }

    pub(super) fn size(&self) -> Size {
        let deleted: usize =
            self.deleted.iter().map(|keys| size_of::<KeyRange>() + keys.start.len() + keys.end.len()).sum();
        let bytes = (self.parts.len() + self.forgotten.len()) * PART_BYTES + self.result_bytes + deleted;
        Size { bytes, result_bytes: self.result_bytes }
    }

    /// Whether the write is one mutation that is known to have been applied, with its conditions met.
    pub(super) fn is_one_success(&self) -> bool {
        let mut results = self.results.values().filter_map(|remembered| remembered.result.as_ref());
        matches!(self.parts[..], [(0, _)])
            && self.forgotten.is_empty()
            && results.all(|result| result.error.is_none() && !result.condition_failed)
    }

    /// The parts still count as applied.
    pub(super) fn forget_results(&mut self) {
        self.forgotten.extend(std::mem::take(&mut self.results).into_keys());
        self.forgotten.sort_unstable();
        self.result_bytes = 0;
    }

    pub fn result(&self, part: u32) -> Option<RememberedResult> {
        if self.forgotten.binary_search(&part).is_ok() {
            return Some(forgotten_result());
        }
        self.find(part).ok().map(|_| self.results.get(&part).cloned().unwrap_or_default())
    }

    /// Whether nothing has been logged under the write's id.
    pub fn is_empty(&self) -> bool {
        self.parts.is_empty() && self.deleted.is_empty()
    }

    pub fn has_deleted(&self) -> bool {
        !self.deleted.is_empty()
    }

    fn find(&self, part: u32) -> Result<usize, usize> {
        self.parts.binary_search_by_key(&part, |(part, _)| *part)
    }

    /// Fails if the id has been used for something other than this mutation.
    pub fn check_part(&self, part: u32, fingerprint: u32) -> Result<()> {
        if !self.deleted.is_empty() {
            return Err(reused("a range delete"));
        }
        match self.find(part) {
            Ok(at) if differ(self.parts[at].1, fingerprint) => Err(reused(&format!("another mutation as part {part}"))),
            _ => Ok(()),
        }
    }

    /// Fails if the id has been used for mutations. A different range delete with the same id cannot be told from a
    /// retry, since a client cuts its range where it believes that regions end.
    pub fn check_delete(&self) -> Result<()> {
        if !self.parts.is_empty() {
            return Err(reused("mutations"));
        }
        Ok(())
    }

    /// Returns false if the part has been applied before.
    pub fn add_part(&mut self, part: u32, fingerprint: u32, result: Option<RememberedResult>) -> bool {
        let Err(at) = self.find(part) else {
            return false;
        };
        self.parts.insert(at, (part, fingerprint));
        // The result is copied, because its slices would keep the whole log entry in memory.
        if let Some(copy) = result.and_then(|result| Message::decode(&result.encode_to_vec()[..]).ok()) {
            self.result_bytes += result_bytes(&copy);
            self.results.insert(part, copy);
        }
        true
    }

    /// Returns those of the keys that this write has not deleted before.
    pub fn add_delete(&mut self, keys: &KeyRange) -> Vec<KeyRange> {
        // The keys are copied, because their slices would keep the whole log entry in memory.
        let keys = KeyRange::new(&keys.start, &keys.end);
        let without = |left: Vec<_>, done: &KeyRange| KeyRange::intersect_all(&left, &done.complement());
        let new = self.deleted.iter().fold(vec![keys.clone()], without);
        if !self.deleted.is_empty() && new != [keys.clone()] {
            terrace_env::rare_state("a range delete is retried on keys that it has deleted");
        }
        self.deleted.push(keys);
        self.deleted = KeyRange::union(std::mem::take(&mut self.deleted));
        new
    }

    /// Empty if no part has a fingerprint, so that cluster version 1 stores nothing new.
    fn fingerprints(&self) -> Vec<u32> {
        let all = self.parts.iter().map(|(_, fingerprint)| *fingerprint);
        if all.clone().all(|fingerprint| fingerprint == fingerprint::NONE) { Vec::new() } else { all.collect() }
    }
}

fn differ(remembered: u32, given: u32) -> bool {
    remembered != given && remembered != fingerprint::NONE && given != fingerprint::NONE
}

fn reused(what: &str) -> Error {
    Error::invalid(format!("the write's id has been used for {what}: give each write a new sequence number"))
}
