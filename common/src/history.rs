//! How far back a table's changes are kept.

use std::time::Duration;

use crate::{Error, Result};

/// A table's history setting. The default is off.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct History {
    /// For how long a change is kept. 0 if history is off.
    pub length_ms: u64,
    /// Changes from before this time may be missing, however recent they are: the table did not have its id yet, or its
    /// history was off or shorter.
    pub since_ms: u64,
}

impl History {
    /// A shorter history would be over before a change has reached the archive.
    const MIN_LENGTH: Duration = Duration::from_secs(1);
    /// Keeps sums of times far from overflow.
    const MAX_LENGTH: Duration = Duration::from_hours(36_500 * 24);

    pub fn is_on(self) -> bool {
        self.length_ms != 0
    }

    /// The earliest moment after which every change is kept, or `None` if history is off.
    pub fn earliest_ms(self, now_ms: u64) -> Option<u64> {
        self.is_on().then(|| self.since_ms.max(now_ms.saturating_sub(self.length_ms)))
    }

    /// The setting after its length has been changed at `now_ms`. A longer history brings nothing back.
    #[must_use]
    pub fn with_length(self, length_ms: u64, now_ms: u64) -> Self {
        match length_ms {
            0 => Self::default(),
            _ if length_ms == self.length_ms => self,
            _ => Self { length_ms, since_ms: self.earliest_ms(now_ms).unwrap_or(now_ms) },
        }
    }

    /// Refuses a length that a history cannot have, and returns it in milliseconds.
    pub fn check_length(length: Duration) -> Result<u64> {
        if length.is_zero() || (Self::MIN_LENGTH..=Self::MAX_LENGTH).contains(&length) {
            return Ok(length.as_millis() as u64);
        }
        Err(Error::invalid("a history must be from 1s to 36500d long, or 0 for none"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_history_begins_when_it_is_turned_on_and_a_longer_one_brings_nothing_back() {
        assert_eq!(History::default().earliest_ms(500), None);
        let short = History::default().with_length(100, 500);
        assert_eq!([550, 700].map(|now| short.earliest_ms(now)), [Some(500), Some(600)]);
        let long = short.with_length(1000, 700);
        assert_eq!([700, 2000].map(|now| long.earliest_ms(now)), [Some(600), Some(1000)]);
        assert_eq!(long.with_length(1000, 9000), long);
        assert_eq!(long.with_length(0, 9000), History::default());
    }
}
