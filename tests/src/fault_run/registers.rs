//! The clients of [registers](terrace_model::register).

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::SmallRng;
use terrace_client::{ErrorKind, Row, Scan, Table};
use terrace_model::history::{self, Event};
use terrace_model::register::{Call, State, columns};
use tokio::time::sleep;

use super::context::RunContext;
use super::report::{Report, tally};

const REGISTER_COUNT: usize = 64;
/// One register in this many is busy, and these take most of the writes. The others have time to be demoted to the slow
/// levels.
const BUSY_EVERY: usize = 8;
/// The registers are divided into this many ranges, or *lanes*, and each client has a task for each. So a region that
/// is down stalls only some tasks.
pub(super) const LANES: usize = 4;
const SCANNED_REGISTERS: usize = 3;
const MAX_STALENESS: Duration = Duration::from_millis(500);
const PAUSE_MS: std::ops::Range<u64> = 50..400;

pub(super) struct Registers {
    start: Instant,
    histories: Vec<Mutex<Vec<Event>>>,
}

/// The registers' keys are spread evenly among those of the lists, so that every region has both.
fn key(register: usize) -> String {
    format!("{:02x}-register", register * 256 / REGISTER_COUNT)
}

fn choose(lane: usize, busy_share: f64, random: &mut SmallRng) -> usize {
    let any = (lane * REGISTER_COUNT + random.random_range(0..REGISTER_COUNT)) / LANES;
    if random.random_bool(busy_share) { any - any % BUSY_EVERY } else { any }
}

fn change(last_seen: Option<i64>, random: &mut SmallRng) -> Call {
    let new = random.random_range(1..1 << 40);
    match random.random_range(0..10) {
        0 => Call::Write(None),
        1..3 => Call::Write(Some(new)),
        3..6 => Call::CompareAndSet { expected: last_seen, new, applied: None },
        _ => Call::Increment { by: new % 1000 + 1, result: None },
    }
}

impl Registers {
    pub fn new() -> Self {
        Self { start: Instant::now(), histories: (0..REGISTER_COUNT).map(|_| Mutex::default()).collect() }
    }

    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    /// One client's calls in one lane, until the round ends.
    pub async fn exercise(&self, context: &RunContext, table: &Table, lane: usize, writes: bool, mut random: SmallRng) {
        let mut seen = [None; REGISTER_COUNT];
        while context.is_running() {
            sleep(Duration::from_millis(random.random_range(PAUSE_MS))).await;
            let is_write = writes && random.random_bool(0.6);
            let at = choose(lane, if is_write { 0.9 } else { 0.6 }, &mut random);
            match (is_write, random.random_range(0..10)) {
                // A batch with one register of each lane. The client must split it again whenever the regions change.
                (true, 0) => {
                    let registers: Vec<_> = (0..LANES).map(|lane| choose(lane, 0.9, &mut random)).collect();
                    let calls = registers.into_iter().map(|at| (at, change(seen[at], &mut random))).collect();
                    self.write(context, table, calls, &mut seen).await;
                }
                (true, _) => self.write(context, table, vec![(at, change(seen[at], &mut random))], &mut seen).await,
                (false, 0..2) => {
                    _ = self.scan(context, table, at..REGISTER_COUNT.min(at + SCANNED_REGISTERS), random.random()).await
                }
                (false, choice) => seen[at] = self.get(context, table, at, choice == 2).await.unwrap_or(seen[at]),
            }
        }
    }

    async fn get(&self, context: &RunContext, table: &Table, at: usize, is_stale: bool) -> Option<Option<i64>> {
        // A stale read must be right as of some moment within its bound.
        let (kind, select, called) = match is_stale {
            true => ("stale get", columns().max_staleness(MAX_STALENESS), self.now().saturating_sub(MAX_STALENESS)),
            false => ("get", columns(), self.now()),
        };
        let row = table.get_with(key(at), &select).await.inspect_err(|error| context.expect_retryable("a get", error));
        Some(self.record_read(context, at, kind, called, row.ok()?.as_ref()))
    }

    /// Returns whether it succeeded.
    async fn scan(
        &self,
        context: &RunContext,
        table: &Table,
        registers: std::ops::Range<usize>,
        reverse: bool,
    ) -> bool {
        let range = terrace_client::KeyRange::new(key(registers.start), key(registers.end - 1) + "!");
        let (scan, called) = (Scan::new().range(range).select(columns()), self.now());
        let (mut stream, mut rows) = (table.scan(if reverse { scan.reverse() } else { scan }), Vec::new());
        while let Some(row) = stream.next().await {
            let Ok(row) = row.inspect_err(|error| context.expect_retryable("a scan", error)) else { return false };
            rows.push(row);
        }
        if !rows.is_sorted_by(|a, b| a.key != b.key && (a.key > b.key) == reverse) {
            context.fail(format!("a scan has returned rows out of order: {rows:?}"));
        }
        for at in registers {
            self.record_read(context, at, "scanned row", called, rows.iter().find(|row| row.key == key(at)));
        }
        true
    }

    fn record_read(
        &self,
        context: &RunContext,
        at: usize,
        kind: &'static str,
        called: Duration,
        row: Option<&Row>,
    ) -> Option<i64> {
        row.inspect(|row| context.check_timestamps(row));
        let state = State::of(row).unwrap_or_else(|wrong| {
            context.fail(format!("a {kind} has seen {wrong}"));
            State::default()
        });
        let number = state.number;
        self.histories[at].lock().push(Event { kind, call: Call::Read(state), called, returned: Some(self.now()) });
        number
    }

    /// Makes the calls, and records in `seen` the values that they have left.
    async fn write(&self, context: &RunContext, table: &Table, calls: Vec<(usize, Call)>, seen: &mut [Option<i64>]) {
        let mutations: Vec<_> = calls.iter().map(|(at, call)| call.mutation(key(*at).as_bytes())).collect();
        let called = self.now();
        let results = match &mutations[..] {
            [only] => vec![table.mutate(only.clone()).await],
            _ => table.batch(mutations).await,
        };
        for ((at, mut call), result) in calls.into_iter().zip(results) {
            let returned = match result {
                Err(error) if error.kind() == ErrorKind::OutcomeUnknown => None,
                // A refused write is left out of the history. If it took effect after all, the history is not
                // linearizable.
                Err(error) => {
                    context.expect_retryable("a write", &error);
                    continue;
                }
                Ok(outcome) => {
                    call.answer(&outcome).unwrap_or_else(|wrong| context.fail(wrong));
                    seen[at] = call.number_left();
                    Some(self.now())
                }
            };
            self.histories[at].lock().push(Event { kind: call.name(), call, called, returned });
        }
    }

    /// Reads every register, so that the last write to each is checked too.
    pub async fn read_all(&self, context: &RunContext, table: &Table) {
        if !context.has_failed() && !self.scan(context, table, 0..REGISTER_COUNT, false).await {
            context.fail("the registers cannot be read after the recovery".into());
        }
    }

    pub fn check(&self, context: &RunContext) {
        let check = |(at, events): (usize, &Mutex<Vec<Event>>)| Some((at, history::check(&events.lock()).err()?));
        if let Some((at, wrong)) = self.histories.iter().enumerate().find_map(check) {
            context.fail(format!("the history of row {}: {wrong}", key(at)));
        }
    }

    pub fn count(&self, report: &mut Report) {
        for event in self.histories.iter().flat_map(|events| events.lock().clone()) {
            tally(&mut report.operations, event.kind);
            report.in_doubt += u64::from(event.returned.is_none());
        }
    }
}
