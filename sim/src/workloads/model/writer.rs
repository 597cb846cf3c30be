//! The one client that changes a table's rows and families.
//!
//! It has one call in flight at a time, so all its writes use one session, and a region refuses a write of a session once
//! it has applied a later one. So after an unknown outcome, the writer repeats a *fence*, which is a write that changes
//! nothing, until that is acknowledged. The write in doubt has then taken effect or never will, and a get shows which.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;
use terrace_client::{Bytes, ErrorKind, KeyRange, Mutation, Result, Scan, Select, Table};
use terrace_common::Op;
use terrace_env::sim::now;
use terrace_env::time::sleep;
use terrace_model::{Generator, RowModel};

use super::reads::{Answer, Read};
use super::table::ModelTable;
use super::writes::{MARKER_FAMILY, ReadBack, RowWrites, Write, needs_marker, with_marker};
use super::{alter, bulk};
use crate::workloads::client::{Caller, expect_unavailable};

const BATCH_MUTATIONS: usize = 8;
const LOADED_MUTATIONS: usize = 30;
/// Settling writes in doubt tries every subset of them.
const MAX_WRITES_PER_ROW: usize = 3;
/// The generator's longest values have this many bytes. Some seeds make them longer.
const LONG_VALUE_BYTES: usize = 90;
/// The timeout of the calls that the writer repeats until they succeed.
const RETRY_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const STEP_NAMES: [&str; 8] =
    ["put", "put at", "delete row", "delete family", "delete column", "delete version", "increment", "append"];

fn step_name(op: &Op) -> &'static str {
    match op {
        Op::Put { timestamp: None, .. } => "put",
        Op::Put { .. } => "put at",
        Op::DeleteRow { .. } => "delete row",
        Op::DeleteFamily { .. } => "delete family",
        Op::DeleteColumn { .. } => "delete column",
        Op::DeleteVersion { .. } => "delete version",
        Op::Increment { .. } => "increment",
        Op::Append { .. } => "append",
    }
}

#[derive(Clone, Copy)]
enum Operation {
    Mutation,
    Batch,
    RangeDelete,
    Alter,
    BulkLoad,
}

pub(super) struct Writer {
    model: Arc<ModelTable>,
    caller: Caller,
    generator: Generator,
    /// The table, with [`RETRY_TIMEOUT`].
    patient: Table,
    /// The steps of mutations that this seed does not use.
    left_out: Vec<&'static str>,
    long_value_repeats: usize,
    markers: u64,
}

impl Writer {
    pub fn new(model: Arc<ModelTable>, mut caller: Caller, generator: Generator) -> Self {
        let patient = caller.client.with_timeout(RETRY_TIMEOUT).table(model.table);
        let mut left_out: Vec<_> = STEP_NAMES.into_iter().filter(|_| caller.random.random_ratio(1, 4)).collect();
        if left_out.contains(&"put at") {
            left_out.retain(|name| *name != "put");
        }
        let long_value_repeats = *[1, 8, 60].choose(&mut caller.random).unwrap();
        Self { model, caller, generator, patient, left_out, long_value_repeats, markers: 0 }
    }

    pub async fn run(mut self) {
        let mut operations = [[Operation::Mutation; 35].as_slice(), &[Operation::Batch; 15]].concat();
        for rare in [Operation::RangeDelete, Operation::Alter, Operation::BulkLoad] {
            operations.extend(std::iter::repeat_n(rare, *[0, 1, 3].choose(&mut self.caller.random).unwrap()));
        }
        while self.caller.next_turn().await && !self.model.is_abandoned() {
            self.model.prepare(&mut self.generator);
            self.model.begin_change();
            match *operations.choose(&mut self.caller.random).unwrap() {
                Operation::Mutation => self.mutate(1).await,
                Operation::Batch => self.mutate(BATCH_MUTATIONS).await,
                Operation::RangeDelete => self.delete_range().await,
                Operation::Alter => alter::alter(&self.model, &self.caller.client, &mut self.generator).await,
                Operation::BulkLoad => self.load().await,
            }
            self.model.end_change();
        }
    }

    /// Up to `count` mutations, of which only the last of each row may need a marker.
    fn random_mutations(&mut self, count: usize) -> Vec<Mutation> {
        let mut mutations: Vec<Mutation> = Vec::new();
        for _ in 0..count {
            let mut mutation = self.generator.mutation();
            mutation.ops.retain(|op| !self.left_out.contains(&step_name(op)));
            let earlier: Vec<_> = mutations.iter().filter(|other| other.row == mutation.row).collect();
            if mutation.ops.is_empty() || earlier.len() == MAX_WRITES_PER_ROW || earlier.into_iter().any(needs_marker) {
                continue;
            }
            for op in &mut mutation.ops {
                self.caller.context.count(&format!("model step {}", step_name(op)));
                if let Op::Put { value, .. } = op
                    && value.len() == LONG_VALUE_BYTES
                {
                    *value = value.repeat(self.long_value_repeats).into();
                }
            }
            self.markers += 1;
            mutations.push(if needs_marker(&mutation) { with_marker(mutation, self.markers) } else { mutation });
        }
        mutations
    }

    async fn mutate(&mut self, count: usize) {
        let mutations = self.random_mutations(count);
        for mutation in &mutations {
            self.delete_if_unknown(&mutation.row).await;
        }
        let bytes: usize = mutations.iter().map(Mutation::size).sum();
        self.caller.context.largest_write_bytes.fetch_max(bytes as u64, Relaxed);
        let (table, called) = (self.caller.client.table(self.model.table), now());
        let (kind, results) = match &mutations[..] {
            [] => return,
            [only] => ("op.model.mutation", vec![table.mutate(only.clone()).await]),
            _ => ("op.model.batch", table.batch(mutations.clone()).await),
        };
        self.caller.context.count(kind);
        let mut rows: BTreeMap<Bytes, Vec<Write>> = BTreeMap::new();
        for (mutation, result) in mutations.into_iter().zip(results) {
            match &result {
                Err(error) if error.kind() == ErrorKind::OutcomeUnknown => self.caller.context.count("writes in doubt"),
                // The model says whether an increment must be refused.
                Err(error) if error.kind() != ErrorKind::Invalid => {
                    expect_unavailable(&self.caller.context, "a mutation", error)
                }
                _ => {}
            }
            rows.entry(mutation.row.clone()).or_default().push(Write { mutation, result });
        }
        self.enter(rows, called).await;
    }

    async fn load(&mut self) {
        let mut mutations: Vec<Mutation> = Vec::new();
        for _ in 0..LOADED_MUTATIONS {
            let puts = bulk::only_puts(&self.generator.mutation(), self.generator.now);
            let earlier = mutations.iter().filter(|other| other.row == puts.row).count();
            mutations.extend(Some(puts).filter(|puts| !puts.ops.is_empty() && earlier < MAX_WRITES_PER_ROW));
        }
        let called = now();
        let result = bulk::load(&self.model, &self.caller.client, &mutations).await;
        let mut rows: BTreeMap<Bytes, Vec<Write>> = BTreeMap::new();
        for mutation in mutations {
            rows.entry(mutation.row.clone()).or_default().push(Write { mutation, result: result.clone() });
        }
        self.enter(rows, called).await;
    }

    /// Fences the writes in doubt, reads back the rows that need it, and enters all writes in the ledger.
    async fn enter(&self, rows: BTreeMap<Bytes, Vec<Write>>, called: Duration) {
        let replied = now();
        for (key, _) in rows.iter().filter(|(_, writes)| writes.iter().any(Write::is_in_doubt)) {
            let fence = Mutation::new(key).delete_column(MARKER_FAMILY, "fence");
            self.repeat("a fence", || self.patient.mutate(fence.clone())).await;
        }
        let fenced = now();
        let select = Select::new().versions(u32::MAX);
        let keys =
            rows.iter().filter(|(_, writes)| writes.iter().any(Write::needs_read_back)).map(|(key, _)| key.clone());
        let keys: Vec<_> = keys.collect();
        let get_all = || async { self.patient.get_many(keys.clone(), &select).await.into_iter().collect() };
        let found: Vec<_> = self.repeat("a get", get_all).await;
        let mut found: BTreeMap<_, _> = keys.into_iter().zip(found).collect();
        if self.model.is_abandoned() {
            return;
        }
        for (key, writes) in &rows {
            let row = found.remove(key);
            let cells = row.as_ref().map(|row| row.as_ref().map(|row| row.cells.clone()).unwrap_or_default());
            let read_back = cells.map(|cells| ReadBack { cells, span: fenced..now() });
            let span = called..if writes.iter().any(Write::is_in_doubt) { fenced } else { replied };
            let entered = RowWrites { writes, span, read_back: read_back.as_ref() }.enter(&mut self.model.ledger());
            entered.unwrap_or_else(|wrong| self.model.fail(key, &wrong));
            if let Some(row) = row {
                let scan = Scan::new().range(KeyRange::only(key)).select(select.clone());
                let answer = Answer::Rows(row.into_iter().collect());
                self.model.check(Read { kind: "get", scan, as_of: fenced..now(), returned: now(), answer });
            }
        }
    }

    /// Gives a row a known state again.
    async fn delete_if_unknown(&self, key: &Bytes) {
        if self.model.ledger().state(key).is_some() {
            return;
        }
        let called = now();
        self.repeat("a delete", || self.patient.delete(key)).await;
        self.model.ledger().push(key, &(called..now()), None, "delete of the row".into(), Some(RowModel::default()));
        self.caller.context.count("model rows deleted as unknown");
    }

    async fn delete_range(&mut self) {
        let (table, called) = (self.caller.client.table(self.model.table), now());
        let range = if self.generator.one_in(5) { KeyRange::all() } else { self.generator.row_range() };
        if range.is_empty() {
            return;
        }
        let (kind, result) = match range == KeyRange::all() {
            true => ("op.model.truncate", table.truncate().await),
            false => ("op.model.range delete", table.delete_range(range.clone()).await),
        };
        match result {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {
                self.repeat("a range delete", || self.patient.delete_range(range.clone())).await;
            }
            Err(error) => return expect_unavailable(&self.caller.context, "a range delete", &error),
        }
        self.caller.context.count(kind);
        self.model.ledger().delete_range(&range, &(called..now()));
    }

    /// Repeats an idempotent call until it succeeds.
    async fn repeat<T, F: Future<Output = Result<T>>>(&self, what: &str, call: impl Fn() -> F) -> T {
        loop {
            match call().await {
                Ok(answer) => return answer,
                Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {}
                Err(error) => expect_unavailable(&self.caller.context, what, &error),
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}
