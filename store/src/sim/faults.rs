//! Decides what goes wrong with a request to a simulated store.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::SmallRng;
use terrace_env::sim::{Host, after};

/// What can happen to a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StoreFault {
    /// It has no effect, and gets a 500.
    Fail,
    /// It has no effect, and is never answered.
    Hang,
    /// It is held until the fault ends, and then goes on.
    Stall,
    /// It has no effect, and gets a 503 SlowDown.
    Throttle,
    /// It takes up to this much longer.
    Slow(Duration),
    /// It takes effect, and the connection breaks before the reply.
    LoseReply,
    /// The connection breaks at once, and the request takes effect this much later.
    Late(Duration),
    /// After this many more requests, the sender of the next is killed. This happens once.
    Kill { after: u64, is_applied: bool },
}

/// A fault that is on. Dropping this ends it.
#[must_use = "the fault ends when this is dropped"]
pub struct ActiveFault(Arc<Rule>);

pub(super) struct Rule {
    pub fault: StoreFault,
    host: Option<Host>,
    share: f64,
    /// How many requests it has drawn.
    drawn: AtomicU64,
    stalled: Mutex<Vec<Box<dyn FnOnce() + Send>>>,
}

#[derive(Default)]
pub(super) struct Faults(Vec<Weak<Rule>>);

impl Faults {
    pub fn begin(&mut self, host: Option<&Host>, fault: StoreFault, share: f64) -> ActiveFault {
        let rule = Arc::new(Rule { fault, host: host.cloned(), share, drawn: 0.into(), stalled: Mutex::default() });
        self.0.retain(|rule| rule.strong_count() > 0);
        self.0.push(Arc::downgrade(&rule));
        ActiveFault(rule)
    }

    /// The fault that strikes a request from `sender`. Newer faults draw first.
    pub fn draw(&self, sender: &Host, random: &mut SmallRng) -> Option<Arc<Rule>> {
        self.0.iter().rev().filter_map(Weak::upgrade).find(|rule| {
            if rule.host.as_ref().is_some_and(|host| host != sender) || !random.random_bool(rule.share) {
                return false;
            }
            let earlier = rule.drawn.fetch_add(1, Relaxed);
            !matches!(rule.fault, StoreFault::Kill { after, .. } if after != earlier)
        })
    }
}

impl Rule {
    pub fn when_ended(&self, resume: impl FnOnce() + Send + 'static) {
        self.stalled.lock().push(Box::new(resume));
    }
}

impl ActiveFault {
    /// How many requests it has struck.
    pub fn hits(&self) -> u64 {
        let drawn = self.0.drawn.load(Relaxed);
        if let StoreFault::Kill { after, .. } = self.0.fault { (drawn > after).into() } else { drawn }
    }
}

impl Drop for ActiveFault {
    fn drop(&mut self) {
        self.0.stalled.lock().drain(..).for_each(|resume| after(Duration::ZERO, resume));
    }
}
