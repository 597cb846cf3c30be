//! The writes that a region remembers, so that a retry is applied only once and a different write with the same id is
//! refused.
//!
//! A client's *session* has one write under way at a time, and numbers its writes in sequence. A region remembers only
//! the latest write of each session. The mutations of a write are its *parts*, which the client numbers, because a
//! retry after a split may send only some of them to this region.
//!
//! Past a budget, the *results* of writes are dropped. That a part has been applied is never forgotten early: the leader
//! refuses further writes instead. A session that is a *nonce* serves for one mutation: see [`SpentNonces`].

use std::cmp::Reverse;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use terrace_common::{Error, Result};
use terrace_proto::{NONCE_SEQUENCE, cluster, v1};

use super::fingerprint;
use super::nonces::SpentNonces;
use super::write_record::{Size, WriteRecord};

/// How long a session is remembered after its last write. Clients stop retrying after half of this.
const SESSION_TTL_MS: u64 = 10 * 60 * 1000;
/// A sweep visits every session, so it is rare. Expired sessions add at most 5% to the memory meanwhile.
const SWEEP_INTERVAL_MS: u64 = 30 * 1000;
/// Bounds the memory of a region and the size of its snapshots. Past it, new sessions are refused until others expire.
const MAX_SESSIONS: usize = 500_000;
/// Likewise for what the sessions hold. This is room for over 20 million mutations. Past it, a write is refused unless it
/// replaces one that is as large.
pub(super) const MAX_SESSION_BYTES: usize = 256 << 20;
/// From cluster version 2, results are dropped once they take more, until they take half as much. That half still has
/// room for some 40,000 increments, and a retry needs only its own.
const MAX_RESULT_BYTES: usize = 32 << 20;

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
    spent: SpentNonces,
    now_ms: u64,
    /// Of the records in `sessions`. It includes the expired ones, so only the leader may act on it.
    size: Size,
}

/// A record that is being changed. Dropping this counts its new size.
pub(super) struct OpenRecord<'a> {
    record: &'a mut WriteRecord,
    total: &'a mut Size,
}

impl Deref for OpenRecord<'_> {
    type Target = WriteRecord;

    fn deref(&self) -> &WriteRecord {
        self.record
    }
}

impl DerefMut for OpenRecord<'_> {
    fn deref_mut(&mut self) -> &mut WriteRecord {
        self.record
    }
}

impl Drop for OpenRecord<'_> {
    fn drop(&mut self) {
        *self.total += self.record.size();
    }
}

impl Sessions {
    pub fn load(stored: Vec<cluster::Session>) -> Result<Self> {
        let load = |stored: cluster::Session| {
            let id = parse_session(&stored.id).ok_or_else(|| Error::corrupt("a remembered session is malformed"))?;
            let (sequence, expires_ms) = (stored.sequence, stored.remaining_ms.min(SESSION_TTL_MS));
            Ok((id, Session { sequence, record: WriteRecord::load(stored), expires_ms }))
        };
        let (stored, nonces): (Vec<_>, Vec<_>) = stored.into_iter().partition(|stored| stored.spent_nonces.is_empty());
        let mut sessions = Self { sessions: stored.into_iter().map(load).collect::<Result<_>>()?, ..Self::default() };
        nonces.iter().try_for_each(|stored| sessions.spent.load(stored))?;
        sessions.sweep();
        Ok(sessions)
    }

    pub fn save(&self) -> Vec<cluster::Session> {
        let live = self.sessions.iter().filter(|(_, session)| session.expires_ms > self.now_ms);
        let save = |(id, session): (&u128, &Session)| cluster::Session {
            id: Bytes::copy_from_slice(&id.to_le_bytes()),
            sequence: session.sequence,
            remaining_ms: session.expires_ms - self.now_ms,
            ..session.record.save()
        };
        live.map(save).chain(self.spent.save(self.now_ms)).collect()
    }

    pub fn advance_time(&mut self, elapsed_ms: u64) {
        let before = self.now_ms;
        self.now_ms += elapsed_ms.min(SESSION_TTL_MS);
        if self.now_ms / SWEEP_INTERVAL_MS > before / SWEEP_INTERVAL_MS {
            self.spent.sweep(self.now_ms);
            self.sweep();
        }
    }

    /// Removes the expired sessions, and counts the size of the others anew.
    fn sweep(&mut self) {
        self.sessions.retain(|_, session| session.expires_ms > self.now_ms);
        self.sessions.shrink_to(2 * self.sessions.len());
        self.size = Size::default();
        self.sessions.values().for_each(|session| self.size += session.record.size());
    }

    pub fn bytes(&self) -> usize {
        self.size.bytes + self.spent.bytes()
    }

    /// Whether the leader should have every replica [drop results](Self::drop_results).
    pub fn has_too_many_results(&self) -> bool {
        self.size.result_bytes > MAX_RESULT_BYTES
    }

    /// Drops the results that have the highest product of size and age, since a retry seldom comes late. Every replica
    /// drops the same.
    pub fn drop_results(&mut self) {
        self.sweep();
        let now_ms = self.now_ms;
        let mut sessions = Vec::from_iter(self.sessions.iter_mut().filter(|(_, it)| it.record.size().result_bytes > 0));
        sessions.sort_by_cached_key(|(id, session)| {
            let age_s = (SESSION_TTL_MS - (session.expires_ms - now_ms)) / 1000;
            (Reverse(session.record.size().result_bytes as u64 * (1 + age_s)), session.expires_ms, **id)
        });
        let mut spent = Vec::new();
        for (id, Session { sequence, record, expires_ms }) in sessions {
            if self.size.result_bytes <= MAX_RESULT_BYTES / 2 {
                break;
            }
            self.size -= record.size();
            if *sequence == NONCE_SEQUENCE && record.is_one_success() {
                self.spent.insert(*id, *expires_ms, now_ms);
                spent.push(*id);
            } else {
                record.forget_results();
                self.size += record.size();
            }
        }
        for id in spent {
            self.sessions.remove(&id);
        }
    }

    /// Whether some writes are refused. Nonces are the first, since they leave a quarter of each limit to other sessions.
    pub fn is_full(&self) -> bool {
        self.sessions.len() >= MAX_SESSIONS / 4 * 3 || self.bytes() >= MAX_SESSION_BYTES / 4 * 3
    }

    fn is_spent(&self, id: WriteId) -> bool {
        id.sequence == NONCE_SEQUENCE && self.spent.contains(id.session, self.now_ms)
    }

    /// Fails if there is no room to remember `bytes` more of a write.
    pub fn admit(&self, id: WriteId, bytes: usize) -> Result<()> {
        let session = self.sessions.get(&id.session);
        if id.sequence == NONCE_SEQUENCE && self.is_full() {
            return Err(Error::unavailable(
                "the region is at its limit for remembering HBase's increments and appends of the last ten minutes: split it",
            ));
        }
        if session.is_none() && self.sessions.len() >= MAX_SESSIONS {
            return Err(Error::unavailable(format!(
                "the region is at its limit of {MAX_SESSIONS} recent client sessions"
            )));
        }
        let frees_room = |session: &Session| session.sequence < id.sequence && session.record.size().bytes >= bytes;
        if self.bytes() >= MAX_SESSION_BYTES && !session.is_some_and(frees_room) {
            return Err(Error::unavailable(format!(
                "the region is at its limit of {} MiB for remembering recent writes: use fewer clients, each for longer",
                MAX_SESSION_BYTES >> 20
            )));
        }
        Ok(())
    }

    /// What has been applied of a write. Fails if the write must not be proposed.
    pub fn lookup(&self, id: WriteId) -> Result<WriteRecord> {
        match self.sessions.get(&id.session).filter(|session| session.expires_ms > self.now_ms) {
            Some(session) if session.sequence > id.sequence => {
                Err(Error::invalid("the session has gone on to a later write"))
            }
            Some(session) if session.sequence == id.sequence => Ok(session.record.clone()),
            _ => {
                let mut record = WriteRecord::default();
                if self.is_spent(id) {
                    record.add_part(0, fingerprint::NONE, None);
                }
                Ok(record)
            }
        }
    }

    /// The record of a write that is being applied, or `None` if its session has gone on to a later one or is spent.
    pub fn begin_write(&mut self, id: WriteId) -> Option<OpenRecord<'_>> {
        if self.is_spent(id) {
            return None;
        }
        let fresh = || Session { sequence: id.sequence, record: WriteRecord::default(), expires_ms: 0 };
        let session = self.sessions.entry(id.session).or_insert_with(fresh);
        if session.expires_ms <= self.now_ms || session.sequence < id.sequence {
            session.sequence = id.sequence;
            self.size -= session.record.size();
            session.record.clear();
        }
        session.expires_ms = self.now_ms + SESSION_TTL_MS;
        if session.sequence != id.sequence {
            return None;
        }
        self.size -= session.record.size();
        Some(OpenRecord { record: &mut session.record, total: &mut self.size })
    }

    /// Adds the sessions of a merged region. `other` must come straight from [`Self::load`], so that its time is 0.
    pub fn absorb(&mut self, other: Self) {
        self.sweep();
        self.spent.absorb(other.spent, self.now_ms);
        for (id, mut theirs) in other.sessions {
            theirs.expires_ms += self.now_ms;
            match self.sessions.entry(id) {
                Entry::Occupied(ours) if ours.get().sequence > theirs.sequence => {}
                Entry::Occupied(mut ours) if ours.get().sequence == theirs.sequence => {
                    terrace_env::rare_state("a merge unites two records of one write");
                    let ours = ours.get_mut();
                    ours.expires_ms = ours.expires_ms.max(theirs.expires_ms);
                    ours.record.absorb(theirs.record);
                }
                entry => drop(entry.insert_entry(theirs)),
            }
        }
        self.sweep();
    }
}

#[cfg(test)]
mod tests {
    use terrace_common::{ErrorKind, KeyRange, Outcome};
    use terrace_proto::cluster::RememberedResult;

    use super::*;
    use crate::machine::nonces::NONCE_BYTES;

    fn applies(sessions: &mut Sessions, sequence: u64, part: u32) -> bool {
        sessions
            .begin_write(WriteId { session: 7, sequence })
            .is_some_and(|mut record| record.add_part(part, 100 + part, None))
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

    /// Applies a write whose part 0 plainly succeeds, and whose part 1 has a result of about this size.
    fn write_with_result(sessions: &mut Sessions, session: u128, bytes: usize) -> WriteId {
        let id = WriteId { session, sequence: 1 };
        let result = Some(Err(Error::invalid("x".repeat(bytes))).into());
        let mut record = sessions.begin_write(id).unwrap();
        assert!(record.add_part(0, 1, None));
        assert!(record.add_part(1, 1, Some(RememberedResult { result, without_values: false })));
        id
    }

    fn retried(sessions: &Sessions, id: WriteId, part: u32) -> Result<Outcome> {
        sessions.lookup(id).unwrap().result(part).unwrap().result.unwrap_or_default().into()
    }

    #[test]
    fn replicas_drop_the_same_results_and_apply_none_of_those_writes_again() {
        let mut leader = Sessions::default();
        write_with_result(&mut leader, 1000, 1 << 20);
        leader.advance_time(SESSION_TTL_MS - 10_000);
        let small = write_with_result(&mut leader, 0, 10);
        leader.advance_time(5000);
        // The follower has started from a snapshot, so it sweeps at other times.
        let mut follower = Sessions::load(leader.save()).unwrap();
        let mut large = Vec::new();
        for sessions in [&mut leader, &mut follower] {
            sessions.advance_time(6000);
            large = Vec::from_iter((1..=40).map(|session| write_with_result(sessions, session, 1 << 20)));
            assert!(sessions.has_too_many_results());
            sessions.drop_results();
            assert!((MAX_RESULT_BYTES / 4..=MAX_RESULT_BYTES / 2).contains(&sessions.bytes()));
        }
        let sorted = |sessions: &Sessions| {
            let mut saved = sessions.save();
            saved.sort_by_key(|session| session.id.clone());
            saved
        };
        assert!(sorted(&leader) == sorted(&follower));

        let mut merged = Sessions::default();
        merged.begin_write(large[0]).unwrap().add_part(2, 1, None);
        merged.absorb(Sessions::load(leader.save()).unwrap());
        assert_eq!(retried(&merged, small, 1).unwrap_err().kind(), ErrorKind::Invalid);
        assert_eq!(retried(&merged, large[0], 1).unwrap_err().kind(), ErrorKind::OutcomeUnknown);
        assert!(retried(&merged, large[0], 0).unwrap().applied);
        assert!(!merged.begin_write(large[0]).unwrap().add_part(1, 1, None));
    }

    #[test]
    fn a_nonce_outlives_its_result_in_little_memory_unless_its_mutation_failed() {
        let (mut sessions, nonce) = (Sessions::default(), |session| WriteId { session, sequence: NONCE_SEQUENCE });
        let counter = terrace_common::Cell::new("f".into(), "q".into(), 1, vec![0; 8].into());
        for (session, applied) in [(1, true), (2, false)] {
            let result = Some(Ok(Outcome::new(applied, vec![counter.clone()])).into());
            let remembered = RememberedResult { result, without_values: false };
            assert!(sessions.begin_write(nonce(session)).unwrap().add_part(0, 7, Some(remembered)));
        }
        sessions.advance_time(SESSION_TTL_MS - 15_000);
        // Their age makes the small results go before these.
        let large = Vec::from_iter((10..310).map(|session| write_with_result(&mut sessions, session, 120_000)));
        sessions.drop_results();
        assert!(retried(&sessions, large[0], 0).is_ok() && sessions.spent.bytes() == NONCE_BYTES);

        let mut merged = Sessions::default();
        merged.advance_time(1234);
        merged.absorb(Sessions::load(sessions.save()).unwrap());
        merged.advance_time(14_999);
        assert_eq!(retried(&merged, nonce(1), 0), Ok(Outcome::new(true, Vec::new())));
        assert_eq!(retried(&merged, nonce(2), 0).unwrap_err().kind(), ErrorKind::OutcomeUnknown);
        assert!(merged.begin_write(nonce(1)).is_none());
        merged.advance_time(10_000);
        assert!(merged.begin_write(nonce(1)).is_some());
    }

    #[test]
    fn nonces_leave_room_for_other_sessions() {
        let mut sessions = Sessions::default();
        let keys = KeyRange::new(vec![1; MAX_SESSION_BYTES / 4 * 3], "");
        sessions.begin_write(WriteId { session: 1, sequence: 1 }).unwrap().add_delete(&keys);
        assert!(sessions.admit(WriteId { session: 2, sequence: NONCE_SEQUENCE }, 12).is_err() && sessions.is_full());
        assert!(sessions.admit(WriteId { session: 2, sequence: 1 }, 12).is_ok());
    }

    #[test]
    fn full_sessions_admit_only_a_write_that_frees_its_room_until_some_expire() {
        let mut sessions = Sessions::default();
        let first = write_with_result(&mut sessions, 0, 1000);
        let keys = KeyRange::new(vec![1; MAX_SESSION_BYTES / 8], "");
        for session in 1..=8 {
            assert!(sessions.admit(WriteId { session, sequence: 1 }, 12).is_ok());
            sessions.begin_write(WriteId { session, sequence: 1 }).unwrap().add_delete(&keys);
        }
        let (next, other) = (WriteId { sequence: 2, ..first }, WriteId { session: 99, sequence: 1 });
        assert!(sessions.is_full() && sessions.admit(next, 1000).is_ok());
        for (id, bytes) in [(first, 12), (next, 2000), (other, 12)] {
            assert_eq!(sessions.admit(id, bytes).unwrap_err().kind(), ErrorKind::Unavailable);
        }
        sessions.begin_write(WriteId { session: 1, sequence: 2 });
        assert!(sessions.admit(other, 12).is_ok());
        sessions.advance_time(SESSION_TTL_MS);
        assert_eq!(sessions.bytes(), 0);
    }

    #[test]
    fn a_merge_remembers_the_parts_of_both_regions() {
        let (mut lower, mut upper) = (Sessions::default(), Sessions::default());
        assert!(applies(&mut lower, 4, 0) && applies(&mut upper, 4, 1));
        lower.absorb(Sessions::load(upper.save()).unwrap());
        assert!(!applies(&mut lower, 4, 0) && !applies(&mut lower, 4, 1) && applies(&mut lower, 4, 2));
    }
}
