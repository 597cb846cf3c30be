//! A semaphore whose size can change while its permits are in use.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

/// Grants permits first in, first out.
pub(crate) struct Limiter {
    free: Semaphore,
    size: Mutex<Size>,
}

struct Size {
    limit: usize,
    /// Permits that were in use when the limit fell below them. They are not handed out again when they come back.
    excess: usize,
}

/// Gives its permits back when it is dropped.
pub(crate) struct Permit {
    limiter: Arc<Limiter>,
    count: usize,
}

impl Limiter {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { free: Semaphore::new(limit), size: Mutex::new(Size { limit, excess: 0 }) })
    }

    pub async fn acquire(self: &Arc<Self>, count: usize) -> Permit {
        self.free.acquire_many(count as u32).await.expect("the semaphore is never closed").forget();
        Permit { limiter: self.clone(), count }
    }

    pub fn limit(&self) -> usize {
        self.size.lock().limit
    }

    pub fn has_free(&self) -> bool {
        self.free.available_permits() > 0
    }

    pub fn in_use(&self) -> usize {
        let size = self.size.lock();
        (size.limit + size.excess).saturating_sub(self.free.available_permits())
    }

    pub fn resize(&self, limit: usize) {
        let mut size = self.size.lock();
        let old = std::mem::replace(&mut size.limit, limit);
        match old.checked_sub(limit) {
            Some(fewer) => size.excess += fewer - self.free.forget_permits(fewer),
            None => self.release(&mut size, limit - old),
        }
    }

    fn release(&self, size: &mut Size, count: usize) {
        let withheld = count.min(size.excess);
        size.excess -= withheld;
        self.free.add_permits(count - withheld);
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.limiter.release(&mut self.limiter.size.lock(), self.count);
    }
}

#[test]
fn a_lower_limit_takes_effect_as_permits_come_back_and_a_higher_one_at_once() {
    use futures::FutureExt;

    let limiter = Limiter::new(10);
    let take_all = || Vec::from_iter(std::iter::from_fn(|| limiter.acquire(1).now_or_never()));
    let mut held = take_all();
    limiter.resize(4);
    held.truncate(5);
    assert_eq!((take_all().len(), limiter.in_use()), (0, 5));
    limiter.resize(7);
    assert_eq!(take_all().len(), 2);
    held.clear();
    assert_eq!((limiter.in_use(), take_all().len()), (0, 7));
}
