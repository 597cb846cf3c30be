//! A directory's names, and the changes to them that are not durable yet.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::SmallRng;

use super::contents::Contents;

/// Older changes become durable without a sync, as a file system's journal would make them. That frees the memory of
/// deleted files in a directory that is never synced.
pub(super) const MAX_UNSYNCED_CHANGES: usize = 64;

pub(super) type Inode = Arc<Mutex<Contents>>;

#[derive(Debug, Clone)]
pub(super) enum Entry {
    File(Inode),
    /// An index into the disk's directories.
    Directory(usize),
}

/// Sets or removes some names atomically. A rename has two.
type Change = Vec<(String, Option<Entry>)>;
type Names = BTreeMap<String, Entry>;

#[derive(Debug, Default, Clone)]
pub(super) struct Directory {
    names: Names,
    synced: Names,
    unsynced: VecDeque<Change>,
}

fn apply(names: &mut Names, change: Change) {
    for (name, entry) in change {
        match entry {
            Some(entry) => names.insert(name, entry),
            None => names.remove(&name),
        };
    }
}

impl Directory {
    pub fn names(&self) -> &Names {
        &self.names
    }

    pub fn change(&mut self, change: Change) {
        apply(&mut self.names, change.clone());
        self.unsynced.push_back(change);
        if self.unsynced.len() > MAX_UNSYNCED_CHANGES {
            apply(&mut self.synced, self.unsynced.pop_front().expect("it is not empty"));
        }
    }

    pub fn sync(&mut self) {
        self.unsynced.drain(..).for_each(|change| apply(&mut self.synced, change));
    }

    /// Keeps or loses each unsynced change at random, and so for the unsynced sectors of each file.
    pub fn lose_power(&mut self, random: &mut SmallRng) {
        self.unsynced.retain(|_| random.random());
        self.sync();
        self.names = self.synced.clone();
        for entry in self.names.values() {
            if let Entry::File(file) = entry {
                file.lock().lose_power(random);
            }
        }
    }

    /// Replaces every file that this refers to.
    pub fn replace_files(&mut self, mut replacement: impl FnMut(&Inode) -> Inode) {
        let unsynced = self.unsynced.iter_mut().flatten().filter_map(|(_, entry)| entry.as_mut());
        for entry in self.names.values_mut().chain(self.synced.values_mut()).chain(unsynced) {
            if let Entry::File(file) = entry {
                *file = replacement(file);
            }
        }
    }
}
