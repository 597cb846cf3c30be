//! The open scanners by id.
//!
//! Scanners belong to the gateway and not to a connection, because a client with a pool may fetch through any of its
//! connections. So a scanner is removed only when it is closed or has been idle too long.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use terrace_client::{Error, Result};
use terrace_env::time::Instant;

/// Each scanner may hold a page of rows outside the memory pool, so this bounds that memory.
const MAX_SCANNERS: usize = 1024;
/// How long a scanner may go unused. It is generous, since an idle scanner costs the cluster nothing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
/// The idle time after which a scanner is closed to make room for a new one. This is HBase's default scanner lease.
const IDLE_TIMEOUT_WHEN_FULL: Duration = Duration::from_secs(60);

pub struct Registry<T> {
    /// Each scanner with the time of its last use. A scanner is in use while its `Arc` has a clone.
    open: HashMap<i32, (Arc<T>, Instant)>,
    last_id: i32,
}

impl<T> Registry<T> {
    /// Ids count up from `last_id`. If that is random, an id from before a restart is unlikely to name another client's
    /// scanner.
    pub fn new(last_id: i32) -> Self {
        Self { open: HashMap::new(), last_id }
    }

    pub fn insert(&mut self, scanner: T, now: Instant) -> Result<i32> {
        if self.open.len() == MAX_SCANNERS {
            let oldest = self.open.iter().filter(|(_, entry)| is_idle(entry, IDLE_TIMEOUT_WHEN_FULL, now));
            let Some((&id, _)) = oldest.min_by_key(|(_, (_, used))| *used) else {
                let message = format!("the gateway is at its limit of {MAX_SCANNERS} open scanners: close some");
                return Err(Error::unavailable(message));
            };
            self.open.remove(&id);
        }
        loop {
            self.last_id = self.last_id.checked_add(1).unwrap_or(1).max(1);
            if !self.open.contains_key(&self.last_id) {
                self.open.insert(self.last_id, (Arc::new(scanner), now));
                return Ok(self.last_id);
            }
        }
    }

    /// Returns a scanner, and restarts its idle time.
    pub fn renew(&mut self, id: i32, now: Instant) -> Result<Arc<T>> {
        let (scanner, used) = self.open.get_mut(&id).ok_or_else(|| unknown(id))?;
        *used = now;
        Ok(scanner.clone())
    }

    pub fn remove(&mut self, id: i32) -> Result<()> {
        self.open.remove(&id).map(drop).ok_or_else(|| unknown(id))
    }

    pub fn remove_idle(&mut self, now: Instant) {
        self.open.retain(|_, entry| !is_idle(entry, IDLE_TIMEOUT, now));
    }
}

fn is_idle<T>((scanner, used): &(Arc<T>, Instant), timeout: Duration, now: Instant) -> bool {
    Arc::strong_count(scanner) == 1 && now.duration_since(*used) >= timeout
}

fn unknown(id: i32) -> Error {
    Error::invalid(format!("there is no scanner {id}: it was closed, was idle too long, or is another gateway's"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scanner_expires_unless_it_is_renewed_or_in_use() {
        let (mut registry, start) = (Registry::new(0), Instant::now());
        let [idle, renewed, busy] = [(); 3].map(|()| registry.insert((), start).unwrap());
        let _fetching = registry.renew(busy, start).unwrap();
        registry.renew(renewed, start + IDLE_TIMEOUT / 2).unwrap();
        registry.remove_idle(start + IDLE_TIMEOUT);
        assert_eq!([idle, renewed, busy].map(|id| registry.remove(id).is_ok()), [false, true, true]);
    }

    #[test]
    fn a_full_registry_gives_up_only_its_longest_abandoned_scanner() {
        let (mut registry, start) = (Registry::new(0), Instant::now());
        let opened = (0..MAX_SCANNERS as u64).map(|n| registry.insert((), start + Duration::from_millis(n)).unwrap());
        let ids: Vec<_> = opened.collect();
        assert!(registry.insert((), start + IDLE_TIMEOUT_WHEN_FULL / 2).is_err());
        registry.insert((), start + 2 * IDLE_TIMEOUT_WHEN_FULL).unwrap();
        assert_eq!(Vec::from_iter(ids.iter().filter(|id| registry.remove(**id).is_err())), [&ids[0]]);
    }

    #[test]
    fn ids_are_positive_and_wrap_around_those_that_are_open() {
        let (mut registry, now) = (Registry::new(-9), Instant::now());
        assert_eq!(registry.insert((), now), Ok(1));
        registry.last_id = i32::MAX - 1;
        assert_eq!([(); 2].map(|()| registry.insert((), now).unwrap()), [i32::MAX, 2]);
    }
}
