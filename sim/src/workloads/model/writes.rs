//! Enters one call's mutations of a row in the ledger, and checks their replies.
//!
//! A reply does not say which timestamp the leader gave to a put. So a mutation that lets the leader choose one ends with
//! a *marker*: a put of a unique value to a family of its own, which the writer then reads back.

use std::ops::RangeInclusive;

use terrace_client::{Bytes, Cell, ErrorKind, Mutation, Outcome, Result};
use terrace_common::Op;
use terrace_model::RowModel;

use super::ledger::{Ledger, Span, at_any_time, describe_cells, describe_span};

pub(super) const MARKER_FAMILY: &str = "m";
/// The reply to a retried append of over 1 KiB may have later values. This leaves room for the rest of the reply.
const MAX_EXACT_RESULT_BYTES: usize = 900;

pub(super) struct Write {
    pub mutation: Mutation,
    pub result: Result<Outcome>,
}

/// All the versions of a row, as read once no write to it could take effect any more.
pub(super) struct ReadBack {
    pub cells: Vec<Cell>,
    pub span: Span,
}

pub(super) fn needs_marker(mutation: &Mutation) -> bool {
    let is_stamped = |op: &Op| matches!(op, Op::Put { timestamp: None, .. } | Op::Increment { .. } | Op::Append { .. });
    mutation.ops.iter().any(is_stamped)
}

pub(super) fn with_marker(mutation: Mutation, serial: u64) -> Mutation {
    mutation.put(MARKER_FAMILY, "", serial.to_string())
}

impl Write {
    fn has_failed_as(&self, kind: ErrorKind) -> bool {
        self.result.as_ref().is_err_and(|error| error.kind() == kind)
    }

    pub fn is_in_doubt(&self) -> bool {
        self.has_failed_as(ErrorKind::OutcomeUnknown)
    }

    pub fn needs_read_back(&self) -> bool {
        self.is_in_doubt() || self.marker().is_some()
    }

    fn marker(&self) -> Option<&Bytes> {
        match self.mutation.ops.last()? {
            Op::Put { family, value, .. } if family == MARKER_FAMILY => Some(value),
            _ => None,
        }
    }

    /// Whether the reply is the model's `expected`, in which `None` is a refusal.
    fn has_reply(&self, expected: Option<&Outcome>) -> bool {
        let (Ok(seen), Some(expected)) = (&self.result, expected) else {
            return self.is_in_doubt() || (expected.is_none() && self.has_failed_as(ErrorKind::Invalid));
        };
        if expected.cells.iter().map(Cell::size).sum::<usize>() <= MAX_EXACT_RESULT_BYTES {
            return seen == expected;
        }
        let name = |cell: &Cell| (cell.family.clone(), cell.qualifier.clone(), cell.timestamp);
        seen.applied && seen.cells.iter().map(name).eq(expected.cells.iter().map(name))
    }

    fn note(&self) -> String {
        match &self.result {
            Ok(Outcome { applied: true, cells, .. }) => format!("applied with {}", describe_cells(cells)),
            Ok(_) => "condition failed".into(),
            Err(error) => format!("{:?} ({error})", error.kind()),
        }
    }
}

/// One call's mutations of one row. Only the last may have a marker.
pub(super) struct RowWrites<'a> {
    pub writes: &'a [Write],
    /// It ends when none of them can take effect any more.
    pub span: Span,
    /// It is there if any of them [needs it](Write::needs_read_back).
    pub read_back: Option<&'a ReadBack>,
}

impl RowWrites<'_> {
    pub fn enter(&self, ledger: &mut Ledger) -> Result<(), String> {
        let key = &self.writes[0].mutation.row;
        let states = match self.writes.iter().any(Write::is_in_doubt) {
            // The states between the mutations stay unknown.
            true => self.settle(ledger).map(|last| [vec![None; self.writes.len() - 1], vec![last]].concat()),
            false => self.replay(ledger, |_| true),
        };
        for (at, write) in self.writes.iter().enumerate() {
            let state = states.as_ref().ok().and_then(|states| states[at].clone());
            ledger.push(key, &self.span, Some(&write.mutation), write.note(), state);
        }
        states.map(drop).map_err(|wrong| format!("{wrong}\n{}", ledger.history(key, self.span.end)))
    }

    /// Tries each choice of the writes in doubt. Returns the state that fits the replies and the read, if only one does.
    fn settle(&self, ledger: &Ledger) -> Result<Option<RowModel>, String> {
        let read_back = self.read_back.expect("a write in doubt is read back");
        let (mut fitting, mut expected) = (Vec::new(), Vec::new());
        for choice in 0..1u32 << self.writes.len() {
            let takes_effect = |at: usize| choice >> at & 1 == 1;
            if self.writes.iter().enumerate().any(|(at, write)| !write.is_in_doubt() && !takes_effect(at)) {
                continue;
            }
            let Ok(mut states) = self.replay(ledger, takes_effect).map_err(|wrong| expected.push(wrong)) else {
                continue;
            };
            let Some(state) = states.pop().flatten() else { return Ok(None) };
            let views = ledger.views_of(&state, &ledger.families, &(0..u64::MAX), &read_back.span);
            if !views.is_complete || views.possible.iter().any(|columns| columns.concat() == read_back.cells) {
                fitting.push(state);
            } else {
                expected.push(describe_cells(&views.possible[0].concat()));
            }
        }
        fitting.iter_mut().for_each(|state| state.expire(&ledger.families, *ledger.window(&self.span).start()));
        fitting.dedup();
        if fitting.is_empty() {
            let (span, seen) = (describe_span(&read_back.span), describe_cells(&read_back.cells));
            return Err(format!(
                "after writes in doubt, a get at {span} has seen\n  {seen}\nExpected\n  {}",
                expected.join("\nor\n  ")
            ));
        }
        Ok(fitting.pop().filter(|_| fitting.is_empty()))
    }

    /// The state after each write, if those that were refused and those that do not `take_effect` are left out.
    fn replay(&self, ledger: &Ledger, takes_effect: impl Fn(usize) -> bool) -> Result<Vec<Option<RowModel>>, String> {
        let (mut state, mut states) = (ledger.state(&self.writes[0].mutation.row), Vec::new());
        for (at, write) in self.writes.iter().enumerate() {
            if let Some(before) =
                state.as_ref().filter(|_| takes_effect(at) && !write.has_failed_as(ErrorKind::Unavailable))
            {
                state = self.apply(ledger, before, write)?;
            }
            states.push(state.clone());
        }
        Ok(states)
    }

    fn apply(&self, ledger: &Ledger, before: &RowModel, write: &Write) -> Result<Option<RowModel>, String> {
        let (mutation, families, window) = (&write.mutation, &*ledger.families, ledger.window(&self.span));
        let stamp = self.marker_timestamp(write, &window)?;
        if write.marker().is_some() && stamp.is_none() {
            // Whether an increment finds a counter can depend on the timestamp of an earlier step, which nobody has seen.
            let has_increment = mutation.ops.iter().skip(1).any(|op| matches!(op, Op::Increment { .. }));
            if has_increment && write.has_failed_as(ErrorKind::Invalid) {
                return Ok(Some(before.clone()));
            }
            let read_until = *ledger.window(&self.read_back.expect("a marker is read back").span).end();
            let may_have_expired =
                mutation.ttl.is_some_and(|ttl| window.start() + ttl.as_millis() as u64 <= read_until);
            if may_have_expired && (write.is_in_doubt() || write.result.as_ref().is_ok_and(|outcome| outcome.applied)) {
                return Ok(None);
            }
        }
        // Without its marker, an applied mutation fails the check of the read, whatever timestamp it gets here.
        let stamp = stamp.unwrap_or(*window.end());
        let mutate = |state: &mut RowModel, now| state.mutate(families, mutation, stamp, now);
        let mut after = before.clone();
        mutate(&mut after, *window.start());
        let mut expiry_times = [before.expiry_times(families), after.expiry_times(families)].concat();
        // A version may matter to a later step of its mutation, and be gone at the end.
        for op in &mutation.ops {
            let timestamp = if let Op::Put { timestamp: Some(timestamp), .. } = op { *timestamp } else { stamp };
            let family_ttl = families.iter().find(|family| Some(&*family.name) == op.family()).and_then(|it| it.ttl);
            expiry_times
                .extend(family_ttl.into_iter().chain(mutation.ttl).map(|ttl| timestamp + ttl.as_millis() as u64));
        }
        let Some((after, expected)) = at_any_time(before, families, &window, expiry_times, mutate) else {
            return Ok(None);
        };
        if !write.has_reply(expected.as_ref()) {
            let span = describe_span(&self.span);
            return Err(format!("a mutation at {span} has the reply\n  {:?}\nExpected\n  {expected:?}", write.result));
        }
        Ok(Some(after))
    }

    fn marker_timestamp(&self, write: &Write, window: &RangeInclusive<u64>) -> Result<Option<u64>, String> {
        let is_marker = |cell: &&Cell| *cell.family == *MARKER_FAMILY && Some(&cell.value) == write.marker();
        match self.read_back.and_then(|read| read.cells.iter().find(is_marker)).map(|cell| cell.timestamp) {
            Some(stamp) if !window.contains(&stamp) => {
                Err(format!("a put has the timestamp {stamp}. Expected {window:?}"))
            }
            stamp => Ok(stamp),
        }
    }
}
