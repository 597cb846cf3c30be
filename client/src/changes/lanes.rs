//! Where each key range of a stream stands, and which ranges to read next.
//!
//! A *lane* is a key range with one position. The lanes cover the stream's keys without overlap, and each has at most one
//! call under way, which keeps every row's changes in order.
//!
//! A server divides a lane where its keys went to different regions. After a merge, two lanes would read the same region
//! for ever. So among neighbours in one region, the one that is ahead waits, the other reads only up to it, and then they
//! are joined. Any division into lanes is correct: joining only saves calls, and keeps tokens short.

use bytes::Bytes;
use terrace_proto::{key_range, v1};

use super::token::Place;
use crate::KeyRange;

/// How many lanes catch up at once, each with a large page. Those that are up to date wait with small pages, all at once.
const MAX_CATCHING_UP: usize = 8;
const LARGE_PAGE_BYTES: u32 = 3 << 20;
const SMALL_PAGE_BYTES: u32 = 64 << 10;
/// How long a call waits for a change, and so how often an idle table's watermark moves. It fits into a first attempt.
const WAIT_MS: u32 = 1000;

/// What the client last heard of a key's region.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct KnownRegion {
    pub id: u64,
    pub epoch: u64,
    pub end: Bytes,
}

#[derive(Debug, Clone)]
struct Lane {
    range: KeyRange,
    place: Place,
    watermark_ms: u64,
    skip_before_ms: u64,
    /// For a stream that does not follow: the first head that a server named, at which the lane is finished.
    goal: Option<u64>,
    is_behind: bool,
    is_busy: bool,
}

impl Lane {
    fn new(position: v1::ChangePosition, goal: Option<u64>) -> Self {
        let v1::ChangePosition { range, sequence, index, watermark_ms, skip_before_ms } = position;
        let (range, place) = (key_range(&range), Place { sequence, index });
        Self { range, place, watermark_ms, skip_before_ms, goal, is_behind: true, is_busy: false }
    }

    fn position(&self) -> v1::ChangePosition {
        v1::ChangePosition {
            range: Some(self.range.clone().into()),
            sequence: self.place.sequence,
            index: self.place.index,
            watermark_ms: self.watermark_ms,
            skip_before_ms: self.skip_before_ms,
        }
    }

    fn is_finished(&self) -> bool {
        self.skip_before_ms == 0 && self.goal.is_some_and(|goal| self.place.sequence >= goal)
    }
}

#[derive(Debug)]
pub(super) struct Lanes {
    /// In key order. There is at least one.
    lanes: Vec<Lane>,
    follow: bool,
}

impl Lanes {
    /// `None` without positions.
    pub fn new(positions: Vec<v1::ChangePosition>, follow: bool) -> Option<Self> {
        let lanes: Vec<_> = positions.into_iter().map(|position| Lane::new(position, None)).collect();
        (!lanes.is_empty()).then_some(Self { lanes, follow })
    }

    /// Whether a lane has yet to find the stream's start. Until then there is no token, so nothing else is read.
    pub fn is_seeking(&self) -> bool {
        self.lanes.iter().any(|lane| lane.skip_before_ms > 0)
    }

    pub fn watermark_ms(&self) -> u64 {
        self.lanes.iter().map(|lane| lane.watermark_ms).min().unwrap_or(0)
    }

    /// Each lane's first key and place, and where the last lane ends.
    pub fn spans(&self) -> (Vec<(Bytes, Place)>, Bytes) {
        let end = self.lanes.last().map(|lane| lane.range.end.clone()).unwrap_or_default();
        (self.lanes.iter().map(|lane| (lane.range.start.clone(), lane.place)).collect(), end)
    }

    /// The calls to send now, without their table.
    pub fn next_calls(&mut self, region_of: impl Fn(&[u8]) -> Option<KnownRegion>) -> Vec<v1::ReadChanges> {
        self.divide(&region_of);
        let is_seeking = self.is_seeking();
        let share_region = |a: &Lane, b: &Lane| {
            let are_active = !is_seeking && !a.is_finished() && !b.is_finished();
            are_active && region_of(&a.range.start).is_some_and(|region| region_of(&b.range.start) == Some(region))
        };
        self.lanes.dedup_by(|upper, lower| {
            let joins = !lower.is_busy && !upper.is_busy && lower.place == upper.place && share_region(lower, upper);
            if joins {
                lower.range.end = upper.range.end.clone();
                lower.watermark_ms = lower.watermark_ms.min(upper.watermark_ms);
                lower.goal = lower.goal.zip(upper.goal).map(|(a, b)| a.max(b));
            }
            joins
        });

        let mut ready = Vec::new();
        for (at, lane) in self.lanes.iter().enumerate() {
            if lane.is_busy || lane.is_finished() || is_seeking && lane.skip_before_ms == 0 {
                continue;
            }
            let neighbours = [at.wrapping_sub(1), at + 1].into_iter().filter_map(|at| self.lanes.get(at));
            let lowest = neighbours.filter(|other| share_region(lane, other)).map(|other| other.place).min();
            if lowest.is_none_or(|lowest| lane.place < lowest) {
                ready.push((lane.watermark_ms, at, lowest.map(|place| place.sequence)));
            }
        }
        // The lanes that are furthest behind go first, since they hold the watermark back.
        ready.sort_unstable();
        let mut catching_up = self.lanes.iter().filter(|lane| lane.is_busy && lane.is_behind).count();
        let mut calls = Vec::new();
        for (_, at, until_sequence) in ready {
            let lane = &mut self.lanes[at];
            if lane.is_behind && catching_up >= MAX_CATCHING_UP {
                continue;
            }
            catching_up += usize::from(lane.is_behind);
            lane.is_busy = true;
            calls.push(v1::ReadChanges {
                position: Some(lane.position()),
                wait_ms: if self.follow && !lane.is_behind { WAIT_MS } else { 0 },
                max_bytes: if lane.is_behind { LARGE_PAGE_BYTES } else { SMALL_PAGE_BYTES },
                until_sequence,
                ..Default::default()
            });
        }
        calls
    }

    /// Moves the lane that begins at `start` to where a reply says. Returns its index, or `None` if the reply does not fit.
    pub fn advance(&mut self, start: &[u8], reply: &v1::ReadChangesReply) -> Option<usize> {
        let at = self.index_of(start)?;
        let old = &self.lanes[at];
        let goal = if self.follow { None } else { old.goal.or(reply.head) };
        let mut moved = Lane::new(reply.position.clone()?, goal);
        moved.is_behind = reply.head.is_none_or(|head| moved.place.sequence < head);
        let rest = reply.rest.clone().map(|rest| Lane::new(rest, old.goal));
        let covers = moved.range.start == old.range.start
            && rest.as_ref().is_none_or(|rest| rest.range.start == moved.range.end)
            && rest.as_ref().unwrap_or(&moved).range.end == old.range.end;
        if !covers {
            return None;
        }
        self.lanes.splice(at..=at, [moved].into_iter().chain(rest));
        Some(at)
    }

    /// Lets the lane that begins at `start` be read again, after its call has failed.
    pub fn release(&mut self, start: &[u8]) {
        if let Some(at) = self.index_of(start) {
            self.lanes[at].is_busy = false;
        }
    }

    /// Divides lanes where the servers are certain to, which would take them one call after another: after a region that
    /// has never been split or merged, and for a start from now after any region. Elsewhere the keys may share a history,
    /// which each part would then read again.
    fn divide(&mut self, region_of: impl Fn(&[u8]) -> Option<KnownRegion>) {
        let mut at = 0;
        while let Some(lane) = self.lanes.get_mut(at) {
            at += 1;
            if !lane.is_busy
                && let Some(KnownRegion { epoch, end, .. }) = region_of(&lane.range.start)
                && (epoch == 1 || lane.skip_before_ms == u64::MAX)
                && end > lane.range.start
                && lane.range.ends_after(&end)
            {
                let range = KeyRange { start: end.clone(), end: std::mem::replace(&mut lane.range.end, end) };
                let rest = Lane { range, ..lane.clone() };
                self.lanes.insert(at, rest);
            }
        }
    }

    fn index_of(&self, start: &[u8]) -> Option<usize> {
        self.lanes.binary_search_by(|lane| lane.range.start[..].cmp(start)).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn position(start: &str, end: &str, sequence: u64) -> v1::ChangePosition {
        v1::ChangePosition { range: Some(KeyRange::new(start, end).into()), sequence, ..Default::default() }
    }

    fn answer(lanes: &mut Lanes, position: v1::ChangePosition, rest: Option<v1::ChangePosition>, head: u64) {
        let start = key_range(&position.range).start;
        let reply = v1::ReadChangesReply { position: Some(position), rest, head: Some(head), changes: Vec::new() };
        lanes.advance(&start, &reply).unwrap();
    }

    fn asked(calls: Vec<v1::ReadChanges>) -> Vec<(v1::ChangePosition, Option<u64>)> {
        calls.into_iter().map(|call| (call.position.unwrap(), call.until_sequence)).collect()
    }

    fn divided_at_m(epoch: u64) -> impl Fn(&[u8]) -> Option<KnownRegion> + Copy {
        move |key| {
            let (id, end) = if key < &b"m"[..] { (1, "m") } else { (2, "") };
            Some(KnownRegion { id, epoch, end: end.into() })
        }
    }

    #[test]
    fn regions_that_have_always_been_apart_are_read_at_once() {
        let mut lanes = Lanes::new(vec![position("", "", 3)], true).unwrap();
        let calls = lanes.next_calls(divided_at_m(1));
        assert_eq!(asked(calls), [(position("", "m", 3), None), (position("m", "", 3), None)]);
    }

    #[test]
    fn neighbours_in_one_region_meet_and_are_joined() {
        let mut lanes = Lanes::new(vec![position("", "m", 9), position("m", "", 4)], true).unwrap();
        let merged = |_: &[u8]| Some(KnownRegion { id: 1, epoch: 2, end: Bytes::new() });
        assert_eq!(asked(lanes.next_calls(merged)), [(position("m", "", 4), Some(9))]);
        answer(&mut lanes, position("m", "", 12), None, 20);
        assert_eq!(asked(lanes.next_calls(merged)), [(position("", "m", 9), Some(12))]);
        answer(&mut lanes, position("", "m", 12), None, 20);
        assert_eq!(asked(lanes.next_calls(merged)), [(position("", "", 12), None)]);
    }

    #[test]
    fn a_stream_that_does_not_follow_ends_at_the_first_head_of_each_region() {
        let mut lanes = Lanes::new(vec![position("", "", 0)], false).unwrap();
        let split = divided_at_m(2);
        assert_eq!(lanes.next_calls(split).len(), 1);
        answer(&mut lanes, position("", "m", 3), Some(position("m", "", 0)), 5);
        assert_eq!(asked(lanes.next_calls(split)), [(position("", "m", 3), None), (position("m", "", 0), None)]);
        answer(&mut lanes, position("", "m", 6), None, 100);
        answer(&mut lanes, position("m", "", 0), None, 0);
        assert!(lanes.next_calls(split).is_empty());
    }

    #[test]
    fn only_some_lanes_catch_up_at_once_and_the_oldest_go_first() {
        let key = |at: u64| format!("{at:02}");
        let lane = |at| v1::ChangePosition { watermark_ms: 100 - at, ..position(&key(at), &key(at + 1), at) };
        let mut lanes = Lanes::new((0..40).map(lane).collect(), true).unwrap();
        let calls = lanes.next_calls(|_| None);
        assert_eq!((calls.len(), calls[0].position.clone()), (MAX_CATCHING_UP, Some(lane(39))));
        answer(&mut lanes, lane(39), None, 39);
        assert_eq!(Vec::from_iter(lanes.next_calls(|_| None).iter().map(|call| call.wait_ms)), [WAIT_MS, 0]);
    }
}
