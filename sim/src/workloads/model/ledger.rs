//! Every state that each row of a table has had, according to the reference model.
//!
//! The model needs the time of each operation, of which a client knows only a *window*: from its call to its reply, and
//! wider by the error of the servers' clocks. Where a version expires within the window of a write, and that changes what
//! the write leaves, the row's state is *unknown*. It is not checked until the writer has deleted it.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use terrace_client::{Bytes, Cell, Family, KeyRange, Mutation};
use terrace_common::text::quote;
use terrace_model::RowModel;

/// How many of a row's latest changes a failure lists.
const SHOWN_CHANGES: usize = 25;

/// From a call to its reply, in simulated time.
pub(super) type Span = Range<Duration>;

/// The state that one change has left. A read may see it from the start of its span to the end of the next entry's.
struct Entry {
    span: Span,
    mutation: Option<Mutation>,
    note: String,
    families: Arc<[Family]>,
    /// `None` if it is unknown.
    state: Option<RowModel>,
}

pub(super) struct Ledger {
    /// The true wall clock when the simulation began.
    epoch_ms: u64,
    /// The most by which a server's time may have been wrong so far.
    pub clock_error: Duration,
    pub families: Arc<[Family]>,
    rows: BTreeMap<Bytes, Vec<Entry>>,
}

/// What a read may find in a row, before its selection and its filter apply.
pub(super) struct Views {
    /// Each is the visible versions of each column.
    pub possible: Vec<Vec<Vec<Cell>>>,
    /// Whether nothing else is possible.
    pub is_complete: bool,
}

/// The start of `window`, and those of `times` that lie in the rest of it.
fn cuts(window: &RangeInclusive<u64>, mut times: Vec<u64>) -> Vec<u64> {
    times.retain(|time| window.contains(time));
    times.push(*window.start());
    times.sort_unstable();
    times.dedup();
    times
}

/// Applies `change` at the start of `window`. Returns `None` if that would have another result after any of
/// `expiry_times`. The new state has the settings `families`.
pub(super) fn at_any_time<T: PartialEq>(
    before: &RowModel,
    families: &[Family],
    window: &RangeInclusive<u64>,
    expiry_times: Vec<u64>,
    change: impl Fn(&mut RowModel, u64) -> T,
) -> Option<(RowModel, T)> {
    let apply = |now| {
        let mut state = before.clone();
        let result = change(&mut state, now);
        (state, result)
    };
    let at_end = |mut state: RowModel| {
        state.expire(families, *window.end());
        state
    };
    let (state, result) = apply(*window.start());
    let is_same = |now| {
        let (other_state, other_result) = apply(now);
        other_result == result && at_end(other_state) == at_end(state.clone())
    };
    cuts(window, expiry_times).into_iter().skip(1).all(is_same).then_some((state, result))
}

impl Ledger {
    pub fn new(epoch_ms: u64, families: Vec<Family>) -> Self {
        Self { epoch_ms, clock_error: Duration::ZERO, families: families.into(), rows: BTreeMap::new() }
    }

    pub fn true_time_ms(&self, at: Duration) -> u64 {
        self.epoch_ms + at.as_millis() as u64
    }

    /// The times that a server may have used during `span`. Its clock may round either way.
    pub fn window(&self, span: &Span) -> RangeInclusive<u64> {
        let error_ms = self.clock_error.as_millis() as u64 + 2;
        self.true_time_ms(span.start) - error_ms..=self.true_time_ms(span.end) + error_ms
    }

    /// The keys in `range` that have ever been written, in ascending order.
    pub fn keys(&self, range: &KeyRange) -> Vec<Bytes> {
        let keys = self.rows.range(range.start.clone()..).map(|(key, _)| key);
        keys.take_while(|key| range.contains(key)).cloned().collect()
    }

    /// The row's latest state, unless that is unknown.
    pub fn state(&self, key: &[u8]) -> Option<RowModel> {
        self.rows.get(key).map_or_else(|| Some(RowModel::default()), |entries| entries.last()?.state.clone())
    }

    pub fn push(
        &mut self,
        key: &Bytes,
        span: &Span,
        mutation: Option<&Mutation>,
        note: String,
        state: Option<RowModel>,
    ) {
        let entries = self.rows.entry(key.clone()).or_default();
        let families = self.families.clone();
        if entries.is_empty() {
            let (span, state) = (Span::default(), Some(RowModel::default()));
            entries.push(Entry { span, mutation: None, note: "empty".into(), families: families.clone(), state });
        }
        entries.push(Entry { span: span.clone(), mutation: mutation.cloned(), note, families, state });
    }

    pub fn delete_range(&mut self, range: &KeyRange, span: &Span) {
        for key in self.keys(range) {
            self.push(&key, span, None, format!("delete of {range:?}"), Some(RowModel::default()));
        }
    }

    /// A family that is not in `kept` loses its data.
    pub fn alter(&mut self, families: Vec<Family>, kept: &[String], span: &Span) {
        let note = format!("alter that keeps {kept:?}, to {}", describe_families(&families));
        let (old, window) = (std::mem::replace(&mut self.families, families.into()), self.window(span));
        for key in self.keys(&KeyRange::all()) {
            let state = self.state(&key).and_then(|before| {
                let alter = |state: &mut RowModel, now| state.alter(&old, kept, now);
                at_any_time(&before, &self.families, &window, before.expiry_times(&old), alter)
            });
            self.push(&key, span, None, note.clone(), state.map(|(state, ())| state));
        }
    }

    /// What a read finds in `state` if it expires cells at some time in `span`.
    pub fn views_of(&self, state: &RowModel, families: &[Family], time_range: &Range<u64>, span: &Span) -> Views {
        let times = cuts(&self.window(span), state.expiry_times(families));
        // A compaction by a clock that is ahead may have dropped a version, while another that expired before it is still
        // visible by the reader's clock.
        let is_complete = times.len() <= 2 || self.clock_error.is_zero();
        Views { possible: times.into_iter().map(|now| state.visible(families, time_range, now)).collect(), is_complete }
    }

    /// What a read finds in a row as it was at some time in `as_of`, if it expires cells at some time in `span`.
    pub fn views(&self, key: &[u8], time_range: &Range<u64>, as_of: &Span, span: &Span) -> Views {
        let Some(entries) = self.rows.get(key) else { return Views { possible: vec![Vec::new()], is_complete: true } };
        let first = entries.partition_point(|entry| entry.span.end <= as_of.start) - 1;
        let mut all = Views { possible: Vec::new(), is_complete: true };
        for entry in entries[first..].iter().take_while(|entry| entry.span.start < as_of.end) {
            let views = entry.state.as_ref().map(|state| self.views_of(state, &entry.families, time_range, span));
            all.is_complete &= views.as_ref().is_some_and(|views| views.is_complete);
            all.possible.extend(views.into_iter().flat_map(|views| views.possible));
        }
        all.possible.dedup();
        all
    }

    /// The row's latest changes that began before `until`, for a failure's message.
    pub fn history(&self, key: &[u8], until: Duration) -> String {
        let entries = self.rows.get(key).map_or(&[][..], Vec::as_slice);
        let entries = &entries[..entries.partition_point(|entry| entry.span.start <= until)];
        let families = describe_families(entries.last().map_or(&self.families, |entry| &entry.families));
        let mut text = format!(
            "The families are {families}. Second 0 is timestamp {}, and clocks are within {:?}. The row's history:",
            self.epoch_ms, self.clock_error
        );
        for Entry { span, mutation, note, state, .. } in &entries[entries.len().saturating_sub(SHOWN_CHANGES)..] {
            write!(text, "\n  {}: {note}", describe_span(span)).unwrap();
            if let Some(mutation) = mutation {
                let conditions: Vec<_> = mutation.conditions().collect();
                write!(text, ": {:?} if {conditions:?}, ttl {:?}", mutation.ops, mutation.ttl).unwrap();
            }
            text += if state.is_none() { " (the state is unknown)" } else { "" };
        }
        text
    }
}

pub(super) fn describe_span(span: &Span) -> String {
    format!("{:.6} to {:.6}", span.start.as_secs_f64(), span.end.as_secs_f64())
}

pub(super) fn describe_cells(cells: &[Cell]) -> String {
    let cell = |it: &Cell| format!("{}:{}@{}={}", it.family, quote(&it.qualifier), it.timestamp, quote(&it.value));
    format!("[{}]", cells.iter().map(cell).collect::<Vec<_>>().join(", "))
}

fn describe_families(families: &[Family]) -> String {
    let family = |it: &Family| format!("{} (versions {}..{}, ttl {:?})", it.name, it.min_versions, it.versions, it.ttl);
    families.iter().map(family).collect::<Vec<_>>().join(", ")
}
