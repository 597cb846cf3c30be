//! The time by which a server assigns timestamps and expires cells.
//!
//! The system clock can be wrong from the start, or jump. A time in the future would expire cells for good, so a server
//! uses its system clock only while that agrees with the time that the [`agreement`] has settled on. Otherwise it counts on
//! from that time with its monotonic clock.

mod agreement;

use std::sync::atomic::{AtomicI64, AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, NodeId, Result};

use crate::time::{uptime_ms, wall_clock_ms};
pub use agreement::MAX_SKEW_MS;
use agreement::{Agreement, Confidence, PeerClock};

/// One node's clocks at one instant, in milliseconds since the Unix epoch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reading {
    pub system_ms: u64,
    /// The system clock without its unconfirmed jumps.
    pub steady_ms: u64,
    /// Whether the steady clock has been *vetted*: it has agreed with most other nodes' since the process started.
    pub is_vetted: bool,
    /// The time that the node uses, if it has taken that from others.
    pub adopted_ms: Option<u64>,
}

/// A server's clock. Reading it takes no lock, and changes nothing.
#[derive(Debug)]
pub struct Clock {
    /// Copies of the agreement's outcome: the time in use minus the uptime, and a [`Confidence`].
    offset_ms: AtomicI64,
    confidence: AtomicU8,
    agreement: Mutex<Agreement>,
}

fn offset(time_ms: u64, uptime_ms: u64) -> i64 {
    // Readings come from the wire, and sums of two must not overflow.
    time_ms.min(1 << 60) as i64 - uptime_ms as i64
}

fn system_offset() -> i64 {
    offset(wall_clock_ms(), uptime_ms())
}

impl Default for Clock {
    fn default() -> Self {
        let offset_ms = system_offset();
        Self {
            offset_ms: offset_ms.into(),
            confidence: (Confidence::Settled as u8).into(),
            agreement: Agreement::new(offset_ms).into(),
        }
    }
}

impl Clock {
    /// The time in milliseconds since the Unix epoch, or `None` while it is unchecked or disputed.
    pub fn now_ms(&self) -> Option<u64> {
        (self.has(Confidence::Settled) || self.has(Confidence::Unconfirmed)).then(|| self.guess_ms())
    }

    /// As [`Self::now_ms`], but also `None` on a node that has peers and has yet to hear from any. Work that cannot be
    /// undone, such as a compaction that drops expired cells, uses this time.
    pub fn confirmed_ms(&self) -> Option<u64> {
        self.has(Confidence::Settled).then(|| self.guess_ms())
    }

    /// The node's best estimate of the time, even while that is disputed. No data may depend on it: it is for labels such
    /// as when a snapshot was taken.
    pub fn guess_ms(&self) -> u64 {
        let (system_ms, counted_ms) = (wall_clock_ms(), self.counted_ms());
        if system_ms.abs_diff(counted_ms) <= MAX_SKEW_MS { system_ms } else { counted_ms }
    }

    /// Whether the node has just started, and is waiting for a first reading of another node's clock.
    pub fn is_unchecked(&self) -> bool {
        self.has(Confidence::Unchecked)
    }

    /// How far the system clock is ahead of the time in use. Negative if it is behind.
    pub fn error_ms(&self) -> i64 {
        system_offset() - self.offset_ms.load(Relaxed)
    }

    /// What is wrong, as the rest of a sentence that begins with the node's name. Such a node should not lead.
    pub fn problem(&self) -> Option<String> {
        if self.has(Confidence::Disputed) {
            return Some(
                "has a clock that disagrees with as many servers as it agrees with, so it takes no writes and expires \
                 nothing: correct the clocks that are wrong"
                    .into(),
            );
        }
        let error_ms = Some(self.error_ms()).filter(|error_ms| error_ms.unsigned_abs() > MAX_SKEW_MS)?;
        let direction = if error_ms > 0 { "ahead" } else { "behind" };
        Some(format!(
            "has a system clock that is {} {direction}, and does not use it: correct the clock, or if it is right run \
             'terrace clock accept'",
            describe_gap(error_ms.unsigned_abs())
        ))
    }

    pub fn reading(&self) -> Reading {
        let agreement = self.agreement.lock();
        let time_ms = |offset| uptime_ms().saturating_add_signed(offset);
        Reading {
            system_ms: wall_clock_ms(),
            steady_ms: time_ms(agreement.steady_offset),
            is_vetted: agreement.is_vetted,
            adopted_ms: agreement.adopted_offset().map(time_ms),
        }
    }

    /// Withholds the time until another node's reading has been counted, or until [`Self::stop_waiting`].
    pub fn wait_for_others(&self) {
        self.change(|agreement| agreement.confidence = Confidence::Unchecked);
    }

    /// Goes by the node's own clock if no other node has answered.
    pub fn stop_waiting(&self) {
        self.change(|agreement| {
            if agreement.confidence == Confidence::Unchecked {
                agreement.confidence = Confidence::Unconfirmed;
            }
        });
    }

    /// Records a reading that another node has made just now. Returns true if there was no recent reading of that node.
    pub fn hear(&self, node: NodeId, reading: Reading) -> bool {
        let heard_ms = uptime_ms();
        let peer = PeerClock {
            system_offset: offset(reading.system_ms, heard_ms),
            steady_offset: offset(reading.steady_ms, heard_ms),
            is_vetted: reading.is_vetted,
            adopted_offset: reading.adopted_ms.map(|time_ms| offset(time_ms, heard_ms)),
            heard_ms,
        };
        self.agreement.lock().record(node, peer)
    }

    /// Chooses the time again from the recorded readings, and follows the system clock's small steps. The server calls
    /// this about once a second.
    pub fn update(&self) {
        self.change(|agreement| agreement.count(system_offset(), uptime_ms()));
    }

    /// Takes an operator's word that the system clock is right. Returns how far the time has moved.
    pub fn accept(&self) -> Result<i64> {
        let moved_ms = self.error_ms();
        if self.change(|agreement| agreement.accept(system_offset(), uptime_ms())) {
            return Ok(moved_ms);
        }
        Err(Error::invalid("the other servers' clocks disagree with this one's: correct the clocks that are wrong"))
    }

    fn has(&self, confidence: Confidence) -> bool {
        self.confidence.load(Relaxed) == confidence as u8
    }

    fn counted_ms(&self) -> u64 {
        uptime_ms().saturating_add_signed(self.offset_ms.load(Relaxed))
    }

    fn change<T>(&self, change: impl FnOnce(&mut Agreement) -> T) -> T {
        let mut agreement = self.agreement.lock();
        let result = change(&mut agreement);
        self.offset_ms.store(agreement.used_offset, Relaxed);
        self.confidence.store(agreement.confidence as u8, Relaxed);
        result
    }
}

/// The distance between two clocks, rounded to one unit so that it reads the same from one second to the next.
pub fn describe_gap(ms: u64) -> String {
    let units =
        [(Duration::from_hours(24), "days"), (Duration::from_hours(1), "hours"), (Duration::from_mins(1), "minutes")];
    let mut units = units.into_iter().map(|(unit, name)| (unit.as_millis() as u64, name));
    let (unit_ms, name) = units.find(|(unit_ms, _)| ms >= 2 * unit_ms).unwrap_or((1000, "seconds"));
    format!("{} {name}", ms.saturating_add(unit_ms / 2) / unit_ms)
}
