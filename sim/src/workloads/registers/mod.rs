//! A table of [registers](terrace_model::register), the calls to them, and their histories.

pub(super) mod archive;
pub(super) mod racing;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, RngCore, SeedableRng};
use terrace_client::{Bytes, Compression, Error, ErrorKind, Family, KeyRange, NewTable, Placement, Row, Scan, Select};
use terrace_common::text::quote;
use terrace_env::sim::now;
use terrace_env::time::timeout;
use terrace_model::history::{self, Event};
use terrace_model::register::{Call, State, columns};

use super::client::{Caller, expect_unavailable, new_table};
use crate::run::Context;

/// A register with this many writes in doubt gets no further ones, since each may double the work of its check.
const MAX_DOUBTS: usize = 4;
/// The kind of a write that was refused. The check leaves it out, and so fails if it took effect after all.
const REFUSED: &str = "refused";

pub(super) struct Registers {
    pub table: &'static str,
    /// Each put also writes this many bytes, which depend on its number. A table with ballast takes no increments.
    ballast_bytes: usize,
    /// By key. A register is here from before its first call.
    histories: Mutex<BTreeMap<Bytes, Vec<Event>>>,
}

/// The key of the register with this index. Neighbouring indexes are far apart.
fn key(index: usize) -> Bytes {
    format!("{:02x}-{index}", index * 157 % 256).into()
}

impl Registers {
    async fn create(context: &Context, table: &'static str, ballast_bytes: usize, random: &mut SmallRng) -> Arc<Self> {
        let mut new = new_table(context, table);
        for name in ["f", "g"] {
            let family = Family::new(name)
                .versions(*[1, 1, 3].choose(random).unwrap())
                .compression(*[Compression::None, Compression::Lz4, Compression::Zstd].choose(random).unwrap())
                .placement(*[Placement::Auto, Placement::Auto, Placement::Slow].choose(random).unwrap())
                .prefix_bytes(random.random_range(0..3));
            new = new.family(family);
        }
        let splits: &[&str] = [&[][..], &["8"], &["5", "a"]].choose(random).unwrap();
        context.cluster.client().create_table(splits.iter().fold(new, NewTable::split)).await.unwrap();
        Arc::new(Self { table, ballast_bytes, histories: Mutex::default() })
    }

    /// Half of the bytes are incompressible.
    fn ballast(&self, number: i64) -> Vec<u8> {
        let mut bytes = vec![0; self.ballast_bytes];
        SmallRng::seed_from_u64(number as u64).fill_bytes(&mut bytes[..self.ballast_bytes / 2]);
        bytes
    }

    fn takes_writes(&self, key: &Bytes) -> bool {
        let is_in_doubt = |event: &&Event| event.returned.is_none();
        self.histories.lock().get(key).is_none_or(|events| events.iter().filter(is_in_doubt).count() < MAX_DOUBTS)
    }

    /// The number that the register's latest call has seen or left.
    fn last_number(&self, key: &Bytes) -> Option<i64> {
        self.histories.lock().get(key)?.iter().rev().find(|event| event.returned.is_some())?.call.number_left()
    }

    /// Makes one write, or a batch. Now and then the caller drops the call, which leaves its writes in doubt.
    async fn write(&self, caller: &mut Caller, calls: Vec<(Bytes, Call)>) {
        let (table, called) = (caller.client.table(self.table), now());
        let mut mutations = Vec::new();
        // A write counts as in doubt until its reply, so that a history can be checked at any time.
        let mut positions = Vec::new();
        for (key, call) in &calls {
            mutations.push(match call {
                Call::Write(Some(number)) | Call::CompareAndSet { new: number, .. } if self.ballast_bytes > 0 => {
                    call.mutation(key).put("f", "ballast", self.ballast(*number))
                }
                _ => call.mutation(key),
            });
            let mut histories = self.histories.lock();
            let events = histories.entry(key.clone()).or_default();
            positions.push(events.len());
            events.push(Event { kind: call.name(), call: call.clone(), called, returned: None });
        }
        let send = async {
            match <[_; 1]>::try_from(mutations) {
                Ok([only]) => vec![table.mutate(only).await],
                Err(mutations) => {
                    caller.context.count("op.batch");
                    table.batch(mutations).await
                }
            }
        };
        let results = if caller.random.random_ratio(1, 50) {
            let dropped = vec![Err(Error::new(ErrorKind::OutcomeUnknown, "the call was dropped")); calls.len()];
            timeout(Duration::from_millis(caller.random.random_range(1..5)), send).await.unwrap_or(dropped)
        } else {
            send.await
        };
        let mut histories = self.histories.lock();
        for (((key, call), at), result) in calls.iter().zip(positions).zip(results) {
            let event = &mut histories.get_mut(key).unwrap()[at];
            match result {
                Ok(outcome) => {
                    event.call.answer(&outcome).unwrap_or_else(|wrong| self.fail(key, &wrong));
                    event.returned = Some(now());
                    caller.context.count(&format!("op.{}", call.name()));
                }
                Err(error) if error.kind() == ErrorKind::OutcomeUnknown => caller.context.count("writes in doubt"),
                Err(error) => {
                    expect_unavailable(&caller.context, &format!("a write to {}", self.table), &error);
                    *event = Event { kind: REFUSED, returned: Some(now()), ..event.clone() };
                }
            }
        }
    }

    /// The columns to read, and the earliest time whose state the read may show.
    fn select(&self, caller: &mut Caller, is_stale: bool) -> (Select, Duration) {
        let named = if self.ballast_bytes > 0 { columns().column("f", "ballast") } else { columns() };
        let select = if caller.random.random() { named } else { Select::new() };
        if !is_stale {
            return (select, now());
        }
        let bound = caller.staleness();
        (select.max_staleness(bound), now().saturating_sub(bound))
    }

    async fn get(&self, caller: &mut Caller, keys: &[Bytes], is_stale: bool) {
        let (table, (select, called)) = (caller.client.table(self.table), self.select(caller, is_stale));
        let (kind, results) = match keys {
            [key] => ("get", vec![table.get_with(key, &select).await]),
            _ => ("multi-get", table.get_many(keys.to_vec(), &select).await),
        };
        let kind = if is_stale { "stale get" } else { kind };
        caller.context.count(&format!("op.{kind}"));
        for (key, result) in keys.iter().zip(results) {
            match result {
                Ok(row) => self.record_read(kind, key, row.as_ref(), called..now()),
                Err(error) => expect_unavailable(&caller.context, &format!("a get from {}", self.table), &error),
            }
        }
    }

    async fn scan(&self, caller: &mut Caller, range: KeyRange, is_stale: bool) {
        let (table, (select, called)) = (caller.client.table(self.table), self.select(caller, is_stale));
        let (scan, reverse) = (Scan::new().range(range.clone()).select(select), caller.random.random());
        let (mut rows, result) = caller.scan(&table, if reverse { scan.reverse() } else { scan }).await;
        if let Err(error) = result {
            return expect_unavailable(&caller.context, &format!("a scan of {}", self.table), &error);
        }
        if reverse {
            rows.reverse();
        }
        let kind = if is_stale { "stale scan" } else { "scan" };
        caller.context.count(&format!("op.{kind}"));
        self.record_scan(kind, &range, &rows, called..now());
    }

    /// Records a read of every register in `range`, given its rows in ascending order.
    fn record_scan(&self, kind: &'static str, range: &KeyRange, rows: &[Row], span: Range<Duration>) {
        let keys: Vec<_> = self.histories.lock().keys().filter(|key| range.contains(key)).cloned().collect();
        let mut rows = rows.iter().peekable();
        for key in &keys {
            self.record_read(kind, key, rows.next_if(|row| row.key == key), span.clone());
        }
        if let Some(row) = rows.next() {
            self.fail(&row.key, &format!("a {kind} of {range:?} has returned it out of order, or out of nowhere"));
        }
    }

    fn record_read(&self, kind: &'static str, key: &Bytes, row: Option<&Row>, span: Range<Duration>) {
        let state = State::of(row).unwrap_or_else(|wrong| self.fail(key, &format!("a {kind} has seen {wrong}")));
        let ballast = state.number.filter(|_| self.ballast_bytes > 0).map(|number| self.ballast(number));
        if row.is_some_and(|row| row.key != key || row.value("f", "ballast") != ballast.as_deref()) {
            self.fail(key, &format!("a {kind} has seen the wrong key, or another put's ballast: {row:?}"));
        }
        let event = Event { kind, call: Call::Read(state), called: span.start, returned: Some(span.end) };
        self.histories.lock().entry(key.clone()).or_default().push(event);
    }

    /// The histories as they stood at `end`, when the writes that were under way were still in doubt.
    pub fn until(&self, end: Duration) -> Self {
        let as_known_then = |event: &Event| match event.returned {
            _ if event.called >= end => None,
            Some(returned) if returned > end && event.kind != REFUSED => {
                (!matches!(event.call, Call::Read(_))).then(|| Event { returned: None, ..event.clone() })
            }
            _ => Some(event.clone()),
        };
        let histories = self.histories.lock();
        let known =
            histories.iter().map(|(key, events)| (key.clone(), events.iter().filter_map(as_known_then).collect()));
        Self { table: self.table, ballast_bytes: self.ballast_bytes, histories: Mutex::new(known.collect()) }
    }

    /// Records a scan of the whole table, and checks every history.
    pub fn check_all(&self, kind: &'static str, rows: &[Row], as_of: Range<Duration>) {
        self.record_scan(kind, &KeyRange::all(), rows, as_of);
        for (key, events) in &*self.histories.lock() {
            let (refused, events): (Vec<_>, Vec<_>) = events.iter().cloned().partition(|event| event.kind == REFUSED);
            if let Err(wrong) = history::check(&events) {
                let refused: String = refused.iter().map(|event| format!("\n    {event}")).collect();
                self.fail(key, &format!("{wrong}{refused}"));
            }
        }
    }

    fn fail(&self, key: &[u8], wrong: &str) -> ! {
        panic!("row {} of table {}: {wrong}", quote(key), self.table)
    }
}
