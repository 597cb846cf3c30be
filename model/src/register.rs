//! Registers, in Jepsen's sense: rows that many clients read and change at once.
//!
//! A register holds a number, and a *trail* of appended letters. The number is in the families `f` and `g`, and every
//! write of it changes both, so a read that finds them unequal has seen half a write.

use terrace_common::{Cell, Condition, Mutation, Outcome, Row, Select};

/// The reply to a retried append of over 1 KiB may have a later value. This leaves room for the rest of the reply.
const MAX_EXACT_TRAIL_BYTES: usize = 900;

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct State {
    pub number: Option<i64>,
    pub trail: String,
}

/// A call, with its answer unless that is unknown.
#[derive(Debug, Clone)]
pub enum Call {
    Read(State),
    /// A put of the number, or with no value a delete of the row.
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
    Append {
        letter: char,
        result: Option<String>,
    },
}

/// The columns that hold a register.
pub fn columns() -> Select {
    Select::new().column("f", "n").column("f", "trail").column("g", "n")
}

fn text(cell: &Cell) -> String {
    String::from_utf8_lossy(&cell.value).into_owned()
}

impl State {
    /// The state that a read has found. An error describes a row that no sequence of calls can leave.
    pub fn of(row: Option<&Row>) -> Result<Self, String> {
        let Some(row) = row else { return Ok(Self::default()) };
        if row.value("f", "n") != row.value("g", "n") {
            return Err(format!("half a write: {row:?}"));
        }
        let number = row.cell("f", "n").map(|cell| cell.counter().ok_or_else(|| format!("no number in {row:?}")));
        Ok(Self { number: number.transpose()?, trail: row.cell("f", "trail").map(text).unwrap_or_default() })
    }
}

impl Call {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Read(_) => "read",
            Self::Write(Some(_)) => "put",
            Self::Write(None) => "delete",
            Self::Increment { .. } => "increment",
            Self::CompareAndSet { .. } => "check-and-mutate",
            Self::Append { .. } => "append",
        }
    }

    pub fn mutation(&self, key: &[u8]) -> Mutation {
        let row = Mutation::new(key);
        let put = |row: Mutation, value: i64| row.put("f", "n", value.to_be_bytes()).put("g", "n", value.to_be_bytes());
        match *self {
            Self::Write(Some(value)) => put(row, value),
            Self::Write(None) => row.delete_row(),
            Self::Increment { by, .. } => row.increment("f", "n", by).increment("g", "n", by),
            Self::CompareAndSet { expected, new, .. } => {
                let equals = |value: i64| Condition::equals("g", "n", value.to_be_bytes());
                put(row, new).when(expected.map_or_else(|| Condition::absent("f", "n"), equals))
            }
            Self::Append { letter, .. } => row.append("f", "trail", letter.to_string()),
            Self::Read(_) => unreachable!("it is no write"),
        }
    }

    /// Records the reply to [`Self::mutation`], unless that has the wrong form.
    pub fn answer(&mut self, outcome: &Outcome) -> Result<(), String> {
        match (&mut *self, outcome.applied, &outcome.cells[..]) {
            (Self::Write(_), true, []) => {}
            (Self::CompareAndSet { applied, .. }, _, []) => *applied = Some(outcome.applied),
            (Self::Increment { result, .. }, true, [f, g]) if f.value == g.value && f.counter().is_some() => {
                *result = f.counter();
            }
            (Self::Append { result, .. }, true, [trail]) => {
                *result = Some(text(trail)).filter(|trail| trail.len() <= MAX_EXACT_TRAIL_BYTES);
            }
            _ => return Err(format!("{self:?} cannot have the reply {outcome:?}")),
        }
        Ok(())
    }

    /// The number that an answered call has seen or left, if it shows that.
    pub fn number_left(&self) -> Option<i64> {
        match *self {
            Self::Read(State { number, .. }) | Self::Write(number) | Self::Increment { result: number, .. } => number,
            Self::CompareAndSet { new, applied, .. } => (applied == Some(true)).then_some(new),
            Self::Append { .. } => None,
        }
    }

    /// Whether the call is known to have changed nothing.
    pub(crate) fn only_reads(&self) -> bool {
        matches!(self, Self::Read(_) | Self::CompareAndSet { applied: Some(false), .. })
    }

    /// The state after the call, or `None` if its answer shows that it did not begin in `state`.
    pub(crate) fn step(&self, state: &State) -> Option<State> {
        let with_number = |number| State { number, trail: state.trail.clone() };
        match self {
            Self::Read(seen) => (seen == state).then(|| state.clone()),
            Self::Write(None) => Some(State::default()),
            Self::Write(number) => Some(with_number(*number)),
            Self::Increment { by, result } => {
                let sum = state.number.unwrap_or(0) + by;
                result.is_none_or(|result| result == sum).then(|| with_number(Some(sum)))
            }
            Self::CompareAndSet { expected, new, applied } => {
                let holds = state.number == *expected;
                let number = if holds { Some(*new) } else { state.number };
                applied.is_none_or(|applied| applied == holds).then(|| with_number(number))
            }
            Self::Append { letter, result } => {
                let trail = format!("{}{letter}", state.trail);
                result.as_ref().is_none_or(|result| *result == trail).then_some(State { number: state.number, trail })
            }
        }
    }
}
