//! The versions of one column while a mutation changes them. Each change takes logarithmic time.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeMap;

use terrace_store::manifest::Retention;

use crate::fragment::{CellVersion, Floor, Prune};

#[derive(Debug)]
pub(super) struct Value<'a> {
    pub bytes: Cow<'a, [u8]>,
    /// Whether the delta must carry this value, as opposed to leaving it in older fragments.
    pub is_new: bool,
}

impl AsRef<[u8]> for Value<'_> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

type Version<'a> = CellVersion<Value<'a>>;

#[derive(Debug)]
pub(super) struct Versions<'a> {
    now_ms: u64,
    /// Both are by timestamp. They are apart so that finding the newest live version skips no expired ones.
    live: BTreeMap<u64, Version<'a>>,
    expired: BTreeMap<u64, Version<'a>>,
}

impl<'a> Versions<'a> {
    pub fn new(now_ms: u64) -> Self {
        Self { now_ms, live: BTreeMap::new(), expired: BTreeMap::new() }
    }

    pub fn reset(&mut self, versions: impl Iterator<Item = Version<'a>> + Clone) {
        let having = |is_live: bool| {
            let chosen = versions.clone().filter(|version| version.is_live(self.now_ms) == is_live);
            chosen.map(|version| (version.timestamp, version)).collect()
        };
        (self.live, self.expired) = (having(true), having(false));
    }

    pub fn newest_live(&self) -> Option<&Version<'a>> {
        self.live.values().next_back()
    }

    pub fn highest_timestamp(&self) -> Option<u64> {
        self.live.keys().next_back().max(self.expired.keys().next_back()).copied()
    }

    /// Replaces any version with the same timestamp, and then drops those that the limits do not keep.
    pub fn insert(&mut self, version: Version<'a>, retention: Retention) {
        let now_ms = self.now_ms;
        self.remove(version.timestamp);
        let map = if version.is_live(now_ms) { &mut self.live } else { &mut self.expired };
        map.insert(version.timestamp, version);
        self.drop_oldest_while(|timestamp, newer| !retention.keeps(timestamp, newer, now_ms));
    }

    pub fn remove(&mut self, timestamp: u64) {
        self.live.remove(&timestamp);
        self.expired.remove(&timestamp);
    }

    pub fn hide(&mut self, floor: Floor) {
        self.drop_oldest_while(|timestamp, _| floor.hides(timestamp));
    }

    /// `is_dropped` gets the oldest version's timestamp, and the number of newer versions.
    fn drop_oldest_while(&mut self, is_dropped: impl Fn(u64, u64) -> bool) {
        while let Some(&oldest) = self.live.keys().next().into_iter().chain(self.expired.keys().next()).min()
            && is_dropped(oldest, (self.live.len() + self.expired.len() - 1) as u64)
        {
            self.remove(oldest);
        }
    }

    /// Empties the column, and returns the versions that the delta must carry, newest first.
    pub fn take_new(&mut self) -> Vec<Version<'a>> {
        let all = std::mem::take(&mut self.live).into_values().chain(std::mem::take(&mut self.expired).into_values());
        let mut new = Vec::from_iter(all.filter(|version| version.value.is_new));
        new.sort_by_key(|version| Reverse(version.timestamp));
        new
    }
}
