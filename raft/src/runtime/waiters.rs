//! The tasks that wait on a channel.

use std::task::Waker;

/// At most one waker for each key. Few channels have more than two waiters, so those are stored inline.
#[derive(Default)]
pub struct Waiters {
    inline: [Option<(u64, Waker)>; 2],
    more: Vec<(u64, Waker)>,
}

impl Waiters {
    pub fn register(&mut self, key: u64, waker: &Waker) {
        let mut all = self.inline.iter_mut().flatten().chain(&mut self.more);
        if let Some((_, registered)) = all.find(|(other, _)| *other == key) {
            return registered.clone_from(waker);
        }
        match self.inline.iter_mut().find(|slot| slot.is_none()) {
            Some(slot) => *slot = Some((key, waker.clone())),
            None => self.more.push((key, waker.clone())),
        }
    }

    pub fn remove(&mut self, key: u64) {
        for slot in &mut self.inline {
            slot.take_if(|(other, _)| *other == key);
        }
        self.more.retain(|(other, _)| *other != key);
    }

    /// The caller takes the waiters out from under its lock first, since a wake-up can be a system call.
    pub fn wake_all(self) {
        self.inline.into_iter().flatten().chain(self.more).for_each(|(_, waker)| waker.wake());
    }
}
