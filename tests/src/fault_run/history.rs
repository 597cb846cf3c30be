//! The history of one register, and the check that it is linearizable.

use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

/// The check is exponential in the worst case, so it needs a limit.
const CHECK_TIMEOUT: Duration = Duration::from_secs(60);
/// The return time of a call whose outcome is unknown. The checker may then order it after all others, which is the
/// same as its never taking effect.
pub(super) const NEVER: i64 = i64::MAX;

/// A call, with its answer unless that is unknown.
#[derive(Debug, Clone, Copy)]
pub(super) enum Call {
    Read(Option<i64>),
    /// A put, or with no value a delete.
    Write(Option<i64>),
    Increment {
        by: i64,
        result: Option<i64>,
    },
    CompareAndSet {
        expected: Option<i64>,
        new: i64,
        applied: Option<bool>,
    },
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Event {
    /// The operation's name in the report.
    pub kind: &'static str,
    pub call: Call,
    pub called_us: i64,
    pub returned_us: i64,
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Option<i64>;
    type Op = Call;
    type Metadata = ();

    fn init() -> Option<i64> {
        None
    }

    fn step(&state: &Option<i64>, call: &Call) -> (bool, Option<i64>) {
        match *call {
            Call::Read(value) => (value == state, state),
            Call::Write(value) => (true, value),
            Call::Increment { by, result } => {
                let sum = state.unwrap_or(0) + by;
                (result.is_none_or(|result| result == sum), Some(sum))
            }
            Call::CompareAndSet { expected, new, applied } => {
                let holds = state == expected;
                (applied.is_none_or(|applied| applied == holds), if holds { Some(new) } else { state })
            }
        }
    }
}

fn check_linearizable(events: &[Event]) -> CheckResult {
    let operation = |event: &Event| Operation::<Register> {
        client_id: None,
        call_time: event.called_us,
        return_time: event.returned_us,
        op: event.call,
        metadata: None,
    };
    check_operations_timeout(&events.iter().map(operation).collect::<Vec<_>>(), CHECK_TIMEOUT)
}

/// A history that is too hard to decide does not pass.
pub(super) fn check(events: &[Event]) -> Result<(), String> {
    match check_linearizable(events) {
        CheckResult::Ok => Ok(()),
        CheckResult::Unknown => Err(format!("its {} calls could not be checked in time", events.len())),
        CheckResult::Illegal => Err(format!("it is not linearizable, by the end of these calls:\n{}", excerpt(events))),
    }
}

/// The last calls before the first answer that cannot be explained.
fn excerpt(events: &[Event]) -> String {
    // The history as it stood at `time`: reads still in flight are dropped, and writes still in flight are in doubt.
    let known_at = |time: i64| {
        let mut known: Vec<_> = events.iter().copied().filter(|event| event.called_us <= time).collect();
        known.retain(|event| event.returned_us <= time || !matches!(event.call, Call::Read(_)));
        for event in known.iter_mut().filter(|event| event.returned_us > time) {
            event.returned_us = NEVER;
            match &mut event.call {
                Call::Increment { result, .. } => *result = None,
                Call::CompareAndSet { applied, .. } => *applied = None,
                Call::Read(_) | Call::Write(_) => {}
            }
        }
        known.sort_by_key(|event| event.returned_us);
        known
    };
    let mut times: Vec<_> = events.iter().map(|event| event.returned_us).collect();
    times.sort_unstable();
    let first = times.partition_point(|time| check_linearizable(&known_at(*time)) == CheckResult::Ok);
    let known = known_at(times[first.min(times.len() - 1)]);
    let answered = known.partition_point(|event| event.returned_us < NEVER);
    known[answered.saturating_sub(8)..].iter().map(|event| format!("    {event:?}\n")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(calls: &[(Call, i64, i64)]) -> bool {
        let event = |&(call, called_us, returned_us)| Event { kind: "", call, called_us, returned_us };
        check(&calls.iter().map(event).collect::<Vec<_>>()).is_ok()
    }

    #[test]
    fn a_write_in_doubt_takes_effect_once_or_never() {
        let doubtful = (Call::Increment { by: 1, result: None }, 0, NEVER);
        let read = |value, at| (Call::Read(value), at, at + 1);
        assert!(passes(&[doubtful, read(None, 10), read(None, 20)]));
        assert!(passes(&[doubtful, read(None, 10), read(Some(1), 20)]));
        assert!(!passes(&[doubtful, read(Some(1), 10), read(None, 20)]));
        assert!(!passes(&[doubtful, read(Some(1), 10), read(Some(2), 20)]));
    }
}
