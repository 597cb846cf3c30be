//! What the writer and the readers of one table share.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use terrace_client::{Row, Scan, Select};
use terrace_common::text::quote;
use terrace_env::clock::MAX_SKEW_MS;
use terrace_env::sim::now;
use terrace_model::Generator;

use super::ledger::{Ledger, Span};
use super::reads::{Answer, Read};
use super::writes::MARKER_FAMILY;
use crate::run::Context;

/// Two servers that each agree with a third are at most this far apart. A larger error means that a jump may have become
/// the cluster's time, and that timestamps may be reset, which the model does not follow.
const MAX_CLOCK_ERROR: Duration = Duration::from_millis(2 * MAX_SKEW_MS);

pub(in crate::workloads) struct ModelTable {
    pub table: &'static str,
    pub(super) context: Arc<Context>,
    pub(super) is_descending: bool,
    ledger: Mutex<Ledger>,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// Whether the writer is making a change that is not in the ledger yet. Reads wait for that to be checked.
    is_changing: bool,
    waiting_reads: Vec<Read>,
    /// When the latest change of the families ended. `Duration::MAX` during one.
    altered: Duration,
    /// Whether the ledger can no longer follow the table, so that nothing more is checked.
    is_abandoned: bool,
}

impl ModelTable {
    pub(super) fn new(context: Arc<Context>, table: &'static str, is_descending: bool, ledger: Ledger) -> Self {
        Self { table, context, is_descending, ledger: Mutex::new(ledger), progress: Mutex::default() }
    }

    pub(super) fn ledger(&self) -> MutexGuard<'_, Ledger> {
        let mut ledger = self.ledger.lock();
        ledger.clock_error = self.context.clock_error().min(MAX_CLOCK_ERROR);
        ledger
    }

    /// Tells a generator the time and the families.
    pub(super) fn prepare(&self, generator: &mut Generator) {
        let ledger = self.ledger();
        generator.now = ledger.true_time_ms(now()).next_multiple_of(generator.step_ms);
        let names = ledger.families.iter().map(|family| family.name.clone());
        generator.families = names.filter(|name| name != MARKER_FAMILY).collect();
    }

    pub(super) fn begin_change(&self) {
        self.progress.lock().is_changing = true;
    }

    pub(super) fn end_change(&self) {
        self.progress.lock().is_changing = false;
        let reads = std::mem::take(&mut self.progress.lock().waiting_reads);
        reads.into_iter().for_each(|read| self.check(read));
    }

    pub(super) fn set_altered(&self, at: Duration) {
        self.progress.lock().altered = at;
    }

    pub(super) fn was_altered_since(&self, time: Duration) -> bool {
        self.progress.lock().altered >= time
    }

    pub(super) fn abandon(&self, why: &str) {
        if !std::mem::replace(&mut self.progress.lock().is_abandoned, true) {
            crate::trace::record(format_args!("table {} is no longer checked: {why}", self.table));
            self.context.count(&format!("model abandoned: {why}"));
        }
    }

    pub(super) fn is_abandoned(&self) -> bool {
        if self.context.clock_error() > MAX_CLOCK_ERROR {
            self.abandon("the time may have jumped");
        }
        self.progress.lock().is_abandoned
    }

    /// Checks a read now, or once the writer's change is in the ledger.
    pub(super) fn check(&self, read: Read) {
        if self.is_abandoned() {
            return;
        }
        if self.progress.lock().is_changing {
            return self.progress.lock().waiting_reads.push(read);
        }
        let coverage = read.check(&self.ledger()).unwrap_or_else(|(key, wrong)| self.fail(&key, &wrong));
        self.context.add("model rows checked", coverage.checked);
        self.context.add("model rows unchecked", coverage.unchecked);
    }

    /// Checks all the versions of all rows, given in ascending order.
    pub fn check_all(&self, kind: &'static str, rows: Vec<Row>, as_of: Span) {
        let scan = Scan::new().select(Select::new().versions(u32::MAX));
        self.check(Read { kind, scan, as_of, returned: now(), answer: Answer::Rows(rows) });
    }

    pub(super) fn fail(&self, key: &[u8], wrong: &str) -> ! {
        panic!("row {} of table {}: {wrong}", quote(key), self.table)
    }
}
