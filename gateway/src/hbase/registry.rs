//! The open scanners by id.
//!
//! Scanners belong to the gateway and not to a connection, because a client with a pool may fetch through any of its
//! connections. So the end of a connection does not close its scanners, but makes them the first to give way to new ones.
//! Of a scanner that has returned its last row only the id is kept, since many clients never close one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use terrace_budget::Account;
use terrace_client::{Error, Result};
use terrace_env::time::Instant;

/// A scanner's position has no reservation, nor has its request unless that is a large one. This bounds that memory.
const MAX_SCANNERS: usize = 1024;
/// A finished scanner takes a few bytes. This many give a client minutes to close one, even on a busy gateway.
const MAX_FINISHED: usize = 1 << 18;
/// How long a scanner may go unused. It is generous, since an idle scanner costs the cluster nothing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
/// The idle time after which a scanner is closed to make room for a new one. This is HBase's default scanner lease.
const IDLE_TIMEOUT_WHEN_FULL: Duration = Duration::from_secs(60);

pub struct Registry<T> {
    open: BTreeMap<i32, Entry<T>>,
    finished: BTreeSet<i32>,
    last_id: i32,
}

struct Entry<T> {
    /// A scanner is in use while this has a clone.
    scanner: Arc<T>,
    /// When it was last used, and through which connection.
    used: Instant,
    connection: Account,
}

impl<T> Registry<T> {
    /// Ids count up from `last_id`. If that is random, an id from before a restart is unlikely to name another client's
    /// scanner.
    pub fn new(last_id: i32) -> Self {
        Self { open: BTreeMap::new(), finished: BTreeSet::new(), last_id }
    }

    pub fn insert(&mut self, scanner: T, connection: &Account, now: Instant) -> Result<i32> {
        if self.open.len() == MAX_SCANNERS && !self.make_room(connection, now) {
            let message = format!("the gateway is at its limit of {MAX_SCANNERS} open scanners: close some");
            return Err(Error::unavailable(message));
        }
        loop {
            self.last_id = self.last_id.checked_add(1).unwrap_or(1).max(1);
            if !self.open.contains_key(&self.last_id) && !self.finished.contains(&self.last_id) {
                let entry = Entry { scanner: Arc::new(scanner), used: now, connection: connection.clone() };
                self.open.insert(self.last_id, entry);
                return Ok(self.last_id);
            }
        }
    }

    /// Returns a scanner, or `None` if it has finished, and restarts its idle time.
    pub fn renew(&mut self, id: i32, connection: &Account, now: Instant) -> Result<Option<Arc<T>>> {
        let Some(entry) = self.open.get_mut(&id) else {
            return if self.finished.contains(&id) { Ok(None) } else { Err(unknown(id)) };
        };
        (entry.used, entry.connection) = (now, connection.clone());
        Ok(Some(entry.scanner.clone()))
    }

    /// Frees a scanner that has no more rows. It can still be fetched from, and closed.
    pub fn finish(&mut self, id: i32) {
        if self.open.remove(&id).is_some() && self.finished.insert(id) && self.finished.len() > MAX_FINISHED {
            // Ids wrap around, so the oldest is the next one after the newest.
            let oldest = self.finished.range(self.last_id..).find(|id| **id != self.last_id).or(self.finished.first());
            self.finished.remove(&oldest.copied().unwrap_or(id));
        }
    }

    pub fn remove(&mut self, id: i32) -> Result<()> {
        if self.open.remove(&id).is_some() || self.finished.remove(&id) { Ok(()) } else { Err(unknown(id)) }
    }

    pub fn remove_idle(&mut self, now: Instant) {
        self.open.retain(|_, entry| entry.is_in_use() || now.duration_since(entry.used) < IDLE_TIMEOUT);
    }

    /// Closes the scanner that has been idle longest among those that are `eligible`. Returns false if there is none.
    pub fn remove_oldest(&mut self, eligible: impl Fn(&T) -> bool) -> bool {
        self.remove_oldest_entry(|entry| eligible(&entry.scanner))
    }

    /// Closes a scanner that has been abandoned, or else one of another connection that has more than half of them.
    fn make_room(&mut self, newcomer: &Account, now: Instant) -> bool {
        let is_abandoned =
            |entry: &Entry<T>| entry.connection.is_closed() || now.duration_since(entry.used) >= IDLE_TIMEOUT_WHEN_FULL;
        self.remove_oldest_entry(is_abandoned)
            || self
                .majority_owner()
                .is_some_and(|owner| owner != *newcomer && self.remove_oldest_entry(|entry| entry.connection == owner))
    }

    fn remove_oldest_entry(&mut self, eligible: impl Fn(&Entry<T>) -> bool) -> bool {
        let candidates = self.open.iter().filter(|(_, entry)| !entry.is_in_use() && eligible(entry));
        let oldest = candidates.min_by_key(|(_, entry)| entry.used).map(|(id, _)| *id);
        oldest.is_some_and(|id| self.open.remove(&id).is_some())
    }

    /// The connection that has more than half of the scanners, found by Boyer and Moore's majority vote.
    fn majority_owner(&self) -> Option<Account> {
        let connections = self.open.values().map(|entry| &entry.connection);
        let (mut candidate, mut lead) = (connections.clone().next()?, 0);
        for connection in connections.clone() {
            if lead == 0 {
                candidate = connection;
            }
            lead += if connection == candidate { 1 } else { -1 };
        }
        let count = connections.filter(|connection| *connection == candidate).count();
        (2 * count > self.open.len()).then(|| candidate.clone())
    }
}

impl<T> Entry<T> {
    fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.scanner) > 1
    }
}

fn unknown(id: i32) -> Error {
    Error::invalid(format!("there is no scanner {id}: it was closed, was idle too long, or is another gateway's"))
}

#[cfg(test)]
mod tests {
    use terrace_budget::RequestMemory;

    use super::*;

    fn connection() -> Account {
        RequestMemory::new(0).account()
    }

    /// A registry that is full, of scanners that `owners` have opened in turn, a millisecond apart from `start`.
    fn full(owners: &[&Account], start: Instant) -> (Registry<()>, Vec<i32>) {
        let mut registry = Registry::new(0);
        let open = |n: usize| registry.insert((), owners[n % owners.len()], start + Duration::from_millis(n as u64));
        let ids = (0..MAX_SCANNERS).map(open).collect::<Result<_>>().unwrap();
        (registry, ids)
    }

    fn closed(registry: &mut Registry<()>, ids: &[i32]) -> Vec<i32> {
        ids.iter().copied().filter(|id| registry.remove(*id).is_err()).collect()
    }

    #[test]
    fn a_scanner_expires_unless_it_is_renewed_or_in_use() {
        let (mut registry, start, client) = (Registry::new(0), Instant::now(), &connection());
        let [idle, renewed, busy] = [(); 3].map(|()| registry.insert((), client, start).unwrap());
        let _fetching = registry.renew(busy, client, start).unwrap();
        registry.renew(renewed, client, start + IDLE_TIMEOUT / 2).unwrap();
        registry.remove_idle(start + IDLE_TIMEOUT);
        assert_eq!(closed(&mut registry, &[idle, renewed, busy]), [idle]);
    }

    #[test]
    fn a_full_registry_gives_up_only_its_longest_abandoned_scanner() {
        let (start, client) = (Instant::now(), &connection());
        let (mut registry, ids) = full(&[client], start);
        assert!(registry.insert((), client, start + IDLE_TIMEOUT_WHEN_FULL / 2).is_err());
        registry.insert((), client, start + 2 * IDLE_TIMEOUT_WHEN_FULL).unwrap();
        assert_eq!(closed(&mut registry, &ids), [ids[0]]);
    }

    #[test]
    fn the_scanners_of_a_closed_connection_give_way_unless_another_has_taken_them_up() {
        let (start, [staying, leaving, newcomer]) = (Instant::now(), &[(); 3].map(|()| connection()));
        let (mut registry, ids) = full(&[staying, leaving], start);
        assert!(registry.insert((), newcomer, start).is_err());
        leaving.close();
        assert!(registry.renew(ids[1], staying, start).unwrap().is_some());
        registry.insert((), newcomer, start).unwrap();
        assert_eq!(closed(&mut registry, &ids), [ids[3]]);
    }

    #[test]
    fn a_connection_that_hoards_scanners_loses_them_to_others() {
        let (start, [modest, hoarder]) = (Instant::now(), &[(); 2].map(|()| connection()));
        let (mut registry, ids) = full(&[modest, hoarder, hoarder], start);
        assert!(registry.insert((), hoarder, start).is_err());
        registry.insert((), modest, start).unwrap();
        assert_eq!(closed(&mut registry, &ids), [ids[1]]);
    }

    #[test]
    fn a_finished_scanner_takes_no_place_and_can_be_fetched_from_and_closed() {
        let (start, client) = (Instant::now(), &connection());
        let (mut registry, ids) = full(&[client], start);
        registry.finish(ids[5]);
        registry.insert((), client, start).unwrap();
        assert_eq!(registry.renew(ids[5], &connection(), start), Ok(None));
        assert_eq!(closed(&mut registry, &[ids[0], ids[5], ids[5]]), [ids[5]]);
    }

    #[test]
    fn the_oldest_finished_scanner_is_forgotten() {
        let (mut registry, client) = (Registry::new(0), &connection());
        let oldest = i32::MAX - MAX_FINISHED as i32 + 1;
        registry.finished.extend(oldest..=i32::MAX);
        let newest = registry.insert((), client, Instant::now()).unwrap();
        registry.finish(newest);
        assert_eq!(closed(&mut registry, &[oldest, oldest + 1, newest]), [oldest]);
    }

    #[test]
    fn ids_are_positive_and_wrap_around_those_that_are_open() {
        let (mut registry, now, client) = (Registry::new(-9), Instant::now(), &connection());
        assert_eq!(registry.insert((), client, now), Ok(1));
        registry.last_id = i32::MAX - 1;
        assert_eq!([(); 2].map(|()| registry.insert((), client, now).unwrap()), [i32::MAX, 2]);
    }
}
