//! An LRU map, for the block cache and for open bucket files.

use std::hash::Hash;

use terrace_common::IdMap;

/// A map that tracks the order in which its entries were used, and their total cost.
#[derive(Debug)]
pub(super) struct Lru<K, V> {
    positions: IdMap<K, usize>,
    /// A circular doubly linked list, by indexes into this vector, which has no holes. The oldest entry follows the
    /// newest.
    nodes: Vec<Node<K, V>>,
    oldest: usize,
    cost: usize,
}

#[derive(Debug)]
struct Node<K, V> {
    key: K,
    value: V,
    cost: usize,
    older: usize,
    newer: usize,
}

impl<K, V> Default for Lru<K, V> {
    fn default() -> Self {
        Self { positions: IdMap::default(), nodes: Vec::new(), oldest: 0, cost: 0 }
    }
}

impl<K: Copy + Eq + Hash, V> Lru<K, V> {
    pub fn cost(&self) -> usize {
        self.cost
    }

    /// Looks an entry up, and makes it the newest.
    pub fn get(&mut self, key: &K) -> Option<&mut V> {
        let at = *self.positions.get(key)?;
        self.unlink(at);
        self.link_newest(at);
        Some(&mut self.nodes[at].value)
    }

    /// Looks an entry up, and leaves it in its place.
    pub fn peek(&mut self, key: &K) -> Option<&mut V> {
        Some(&mut self.nodes[*self.positions.get(key)?].value)
    }

    pub fn make_oldest(&mut self, key: &K) {
        // The list is a circle, so the newest entry lies just before the oldest.
        if self.get(key).is_some() {
            self.oldest = self.nodes[self.oldest].older;
        }
    }

    /// Adds an entry as the newest, unless the key is present.
    pub fn insert(&mut self, key: K, value: V, cost: usize) {
        let at = self.nodes.len();
        if *self.positions.entry(key).or_insert(at) == at {
            self.nodes.push(Node { key, value, cost, older: at, newer: at });
            self.cost += cost;
            self.link_newest(at);
        }
    }

    /// Drops the oldest entry, and returns its key and cost.
    pub fn pop_oldest(&mut self) -> Option<(K, usize)> {
        (!self.nodes.is_empty()).then(|| self.remove_at(self.oldest))
    }

    pub fn remove(&mut self, key: &K) {
        if let Some(&at) = self.positions.get(key) {
            self.remove_at(at);
        }
    }

    fn remove_at(&mut self, at: usize) -> (K, usize) {
        self.unlink(at);
        let dropped = self.nodes.swap_remove(at);
        self.positions.remove(&dropped.key);
        self.cost -= dropped.cost;
        // The last node has moved into the gap.
        let from = self.nodes.len();
        let moved = |position| if position == from { at } else { position };
        self.oldest = moved(self.oldest);
        if let Some(&Node { key, older, newer, .. }) = self.nodes.get(at) {
            self.positions.insert(key, at);
            self.nodes[moved(older)].newer = at;
            self.nodes[moved(newer)].older = at;
        }
        // Free the containers' memory when the cache shrinks.
        if self.nodes.len() < self.nodes.capacity() / 4 {
            self.nodes.shrink_to(self.nodes.len() * 2);
            self.positions.shrink_to_fit();
        }
        (dropped.key, dropped.cost)
    }

    fn unlink(&mut self, at: usize) {
        let Node { older, newer, .. } = self.nodes[at];
        self.nodes[older].newer = newer;
        self.nodes[newer].older = older;
        if self.oldest == at {
            self.oldest = newer;
        }
    }

    fn link_newest(&mut self, at: usize) {
        let (oldest, newest) = (self.oldest, self.nodes[self.oldest].older);
        (self.nodes[at].older, self.nodes[at].newer) = (newest, oldest);
        self.nodes[newest].newer = at;
        self.nodes[oldest].older = at;
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn evicts_in_the_same_order_as_a_plain_list() {
        let mut random = SmallRng::seed_from_u64(terrace_env::sim::test_seed());
        let (mut lru, mut list) = (Lru::default(), Vec::<u64>::new());
        for _ in 0..5000 {
            let key = random.random_range(0..12);
            let known = list.iter().position(|&used| used == key).map(|at| list.remove(at));
            assert_eq!(lru.get(&key).copied(), known);
            lru.insert(key, key, 1);
            list.push(key);
            let other = random.random_range(0..12);
            match random.random_range(0..8) {
                0 => assert_eq!(lru.pop_oldest(), Some((list.remove(0), 1))),
                1 => {
                    lru.make_oldest(&other);
                    list.sort_by_key(|&used| used != other);
                }
                2 => {
                    lru.remove(&other);
                    list.retain(|&used| used != other);
                }
                _ => {}
            }
            assert_eq!(lru.cost(), list.len());
        }
    }
}
