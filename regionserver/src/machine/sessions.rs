//! The writes that a region remembers, so that a retry is applied only once and a different write with the same id is
//! refused.
//!
//! A client's *session* has one write under way at a time, and numbers its writes in sequence. A region remembers only
//! the latest write of each session. The mutations of a write are its *parts*, which the client numbers, because a
//! retry after a split may send only some of them to this region.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;
use prost::Message;
use terrace_common::{Error, KeyRange, Result};
use terrace_proto::cluster::{self, RememberedResult};
use terrace_proto::v1;

use super::fingerprint;

/// How long a session is remembered after its last write. Clients stop retrying after half of this.
const SESSION_TTL_MS: u64 = 10 * 60 * 1000;
/// A sweep visits every session, so it is rare. Expired sessions add at most 5% to the memory meanwhile.
const SWEEP_INTERVAL_MS: u64 = 30 * 1000;
/// Bounds the memory of a region and the size of its snapshots. Past it, new sessions are refused until others expire.
const MAX_SESSIONS: usize = 500_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct WriteId {
    session: u128,
    sequence: u64,
}

impl WriteId {
    pub fn new(id: Option<&v1::WriteId>) -> Result<Self> {
        let parse = |id: &v1::WriteId| Some(Self { session: parse_session(&id.session)?, sequence: id.sequence });
        id.and_then(parse).ok_or_else(|| Error::invalid("a write needs an id with a session of 16 bytes"))
    }
}

fn parse_session(bytes: &[u8]) -> Option<u128> {
    bytes.try_into().ok().map(u128::from_le_bytes)
}

/// The parts of one write that have been applied.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct WriteRecord {
    /// Each part's number with its fingerprint, sorted by number.
    parts: Vec<(u32, u32)>,
    /// The results of the parts that returned cells, failed their condition or were rejected. A plain success is left
    /// out.
    results: BTreeMap<u32, RememberedResult>,
    /// For a range delete, the keys that it has deleted, as a [union](KeyRange::union). Part numbers would not do,
    /// since splits and merges move the regions' boundaries between two attempts.
    deleted: Vec<KeyRange>,
}

impl WriteRecord {
    pub fn result(&self, part: u32) -> Option<RememberedResult> {
        self.find(part).ok().map(|_| self.results.get(&part).cloned().unwrap_or_default())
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
        let Err(at) = self.find(part) else { return false };
        self.parts.insert(at, (part, fingerprint));
        // The result is copied, because its slices would keep the whole log entry in memory.
        if let Some(copy) = result.and_then(|result| Message::decode(&result.encode_to_vec()[..]).ok()) {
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

#[derive(Debug)]
struct Session {
    sequence: u64,
    record: WriteRecord,
    expires_ms: u64,
}

/// Time here is the sum of the commands' `elapsed_ms`, so a jump of the wall clock expires no session early.
#[derive(Debug, Default)]
pub(super) struct Sessions {
    /// May hold expired sessions. They must count as absent, because replicas sweep them at different times.
    sessions: HashMap<u128, Session>,
    now_ms: u64,
}

impl Sessions {
    pub fn load(stored: Vec<cluster::Session>) -> Result<Self> {
        let load = |stored: cluster::Session| {
            let id = parse_session(&stored.id).ok_or_else(|| Error::corrupt("a remembered session is malformed"))?;
            let (sequence, expires_ms) = (stored.sequence, stored.remaining_ms.min(SESSION_TTL_MS));
            let mut session = Session { sequence, record: WriteRecord::default(), expires_ms };
            let fingerprints = stored.fingerprints.into_iter().chain(std::iter::repeat(fingerprint::NONE));
            for (part, fingerprint) in stored.parts.into_iter().zip(fingerprints) {
                session.record.add_part(part, fingerprint, stored.results.get(&part).cloned());
            }
            for keys in stored.deleted {
                session.record.add_delete(&keys.into());
            }
            Ok((id, session))
        };
        Ok(Self { sessions: stored.into_iter().map(load).collect::<Result<_>>()?, now_ms: 0 })
    }

    pub fn save(&self) -> Vec<cluster::Session> {
        let live = self.sessions.iter().filter(|(_, session)| session.expires_ms > self.now_ms);
        let save = |(id, session): (&u128, &Session)| cluster::Session {
            id: Bytes::copy_from_slice(&id.to_le_bytes()),
            sequence: session.sequence,
            parts: session.record.parts.iter().map(|(part, _)| *part).collect(),
            fingerprints: session.record.fingerprints(),
            results: session.record.results.clone(),
            deleted: session.record.deleted.iter().cloned().map(Into::into).collect(),
            remaining_ms: session.expires_ms - self.now_ms,
        };
        live.map(save).collect()
    }

    pub fn advance_time(&mut self, elapsed_ms: u64) {
        let before = self.now_ms;
        self.now_ms += elapsed_ms.min(SESSION_TTL_MS);
        if self.now_ms / SWEEP_INTERVAL_MS > before / SWEEP_INTERVAL_MS {
            self.sessions.retain(|_, session| session.expires_ms > self.now_ms);
            self.sessions.shrink_to(2 * self.sessions.len());
        }
    }

    /// What has been applied of a write. Fails if the write must not be proposed.
    pub fn lookup(&self, id: WriteId) -> Result<WriteRecord> {
        match self.sessions.get(&id.session).filter(|session| session.expires_ms > self.now_ms) {
            Some(session) if session.sequence > id.sequence => {
                Err(Error::invalid("the session has gone on to a later write"))
            }
            Some(session) if session.sequence == id.sequence => Ok(session.record.clone()),
            None if self.sessions.len() >= MAX_SESSIONS => {
                Err(Error::unavailable(format!("the region is at its limit of {MAX_SESSIONS} recent client sessions")))
            }
            _ => Ok(WriteRecord::default()),
        }
    }

    /// The record of a write that is being applied, or `None` if its session has gone on to a later one.
    pub fn begin_write(&mut self, id: WriteId) -> Option<&mut WriteRecord> {
        let fresh = || Session { sequence: id.sequence, record: WriteRecord::default(), expires_ms: 0 };
        let session = self.sessions.entry(id.session).or_insert_with(fresh);
        if session.expires_ms <= self.now_ms || session.sequence < id.sequence {
            session.sequence = id.sequence;
            session.record.parts.clear();
            session.record.results.clear();
            session.record.deleted.clear();
        }
        session.expires_ms = self.now_ms + SESSION_TTL_MS;
        (session.sequence == id.sequence).then_some(&mut session.record)
    }

    /// Adds the sessions of a merged region. `other` must come straight from [`Self::load`], so that its time is 0.
    pub fn absorb(&mut self, other: Self) {
        self.sessions.retain(|_, session| session.expires_ms > self.now_ms);
        for (id, mut theirs) in other.sessions {
            theirs.expires_ms += self.now_ms;
            match self.sessions.entry(id) {
                Entry::Occupied(ours) if ours.get().sequence > theirs.sequence => {}
                Entry::Occupied(mut ours) if ours.get().sequence == theirs.sequence => {
                    let ours = ours.get_mut();
                    ours.expires_ms = ours.expires_ms.max(theirs.expires_ms);
                    for (part, fingerprint) in theirs.record.parts {
                        ours.record.add_part(part, fingerprint, theirs.record.results.remove(&part));
                    }
                    for keys in &theirs.record.deleted {
                        ours.record.add_delete(keys);
                    }
                }
                entry => drop(entry.insert_entry(theirs)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn applies(sessions: &mut Sessions, sequence: u64, part: u32) -> bool {
        sessions
            .begin_write(WriteId { session: 7, sequence })
            .is_some_and(|record| record.add_part(part, 100 + part, None))
    }

    #[test]
    fn a_part_applies_once_and_an_earlier_write_never() {
        let mut sessions = Sessions::default();
        assert!(applies(&mut sessions, 2, 0) && applies(&mut sessions, 2, 1));
        let mut sessions = Sessions::load(sessions.save()).unwrap();
        assert!(!applies(&mut sessions, 2, 1) && !applies(&mut sessions, 1, 5));
        assert!(sessions.lookup(WriteId { session: 7, sequence: 1 }).is_err());
        assert!(applies(&mut sessions, 3, 1));
    }

    #[test]
    fn fingerprints_survive_a_snapshot_and_a_merge_and_a_missing_one_matches_any() {
        let (id, mut lower, mut upper) =
            (WriteId { session: 7, sequence: 1 }, Sessions::default(), Sessions::default());
        assert!(lower.begin_write(id).unwrap().add_part(0, fingerprint::NONE, None) && applies(&mut upper, 1, 1));
        assert!(lower.save()[0].fingerprints.is_empty());
        lower.absorb(Sessions::load(upper.save()).unwrap());
        let record = Sessions::load(lower.save()).unwrap().lookup(id).unwrap();
        assert!(record.check_part(0, 5).is_ok() && record.check_part(1, 101).is_ok());
        assert!(record.check_part(1, 5).is_err() && record.check_delete().is_err());
    }

    #[test]
    fn a_session_is_forgotten_after_its_time_and_not_before() {
        let mut sessions = Sessions::default();
        assert!(applies(&mut sessions, 1, 0));
        sessions.advance_time(SESSION_TTL_MS - 1);
        assert_eq!(sessions.save()[0].remaining_ms, 1);
        sessions.advance_time(1);
        assert!(sessions.sessions.is_empty() && applies(&mut sessions, 1, 0));
    }

    #[test]
    fn a_range_delete_takes_each_key_once_across_splits_and_merges() {
        let delete = |sessions: &mut Sessions, start, end| {
            sessions.begin_write(WriteId { session: 7, sequence: 1 }).unwrap().add_delete(&KeyRange::new(start, end))
        };
        let (mut parent, mut neighbour) = (Sessions::default(), Sessions::default());
        assert_eq!(delete(&mut parent, "b", "m"), [KeyRange::new("b", "m")]);
        assert_eq!(delete(&mut neighbour, "s", "x"), [KeyRange::new("s", "x")]);
        let mut child = Sessions::load(parent.save()).unwrap();
        assert_eq!(delete(&mut child, "f", "m"), []);
        child.absorb(Sessions::load(neighbour.save()).unwrap());
        assert_eq!(delete(&mut child, "f", ""), [KeyRange::new("m", "s"), KeyRange::new("x", "")]);
    }

    #[test]
    fn a_merge_remembers_the_parts_of_both_regions() {
        let (mut lower, mut upper) = (Sessions::default(), Sessions::default());
        assert!(applies(&mut lower, 4, 0) && applies(&mut upper, 4, 1));
        lower.absorb(Sessions::load(upper.save()).unwrap());
        assert!(!applies(&mut lower, 4, 0) && !applies(&mut lower, 4, 1) && applies(&mut lower, 4, 2));
    }
}
