//! Random gets, scans and counts.

use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;
use terrace_client::{Error, ErrorKind, KeyRange, Scan, Select};
use terrace_env::sim::now;
use terrace_model::Generator;

use super::reads::{Answer, Read};
use super::table::ModelTable;
use crate::workloads::client::{Caller, draw_mix, expect_unavailable};

#[derive(Clone, Copy)]
enum Operation {
    Get,
    MultiGet,
    Scan,
    Count,
}

pub(super) struct Reader {
    model: Arc<ModelTable>,
    caller: Caller,
    generator: Generator,
}

impl Reader {
    pub fn new(model: Arc<ModelTable>, caller: Caller, generator: Generator) -> Self {
        Self { model, caller, generator }
    }

    pub async fn run(mut self) {
        let all = [Operation::Get, Operation::MultiGet, Operation::Scan, Operation::Scan, Operation::Count];
        let operations = draw_mix(&all, &mut self.caller.random);
        let stale_share = *[0.0, 0.1, 0.5].choose(&mut self.caller.random).unwrap();
        while self.caller.next_turn().await && !self.model.is_abandoned() {
            self.model.prepare(&mut self.generator);
            let mut select =
                if self.generator.one_in(3) { Select::new().versions(u32::MAX) } else { self.generator.select() };
            if self.caller.random.random_bool(stale_share) {
                select = select.max_staleness(self.caller.staleness());
                self.caller.context.count("op.model.stale read");
            }
            if select.filter.is_some() {
                self.caller.context.count("op.model.filtered read");
            }
            let since = now().saturating_sub(select.max_staleness.unwrap_or_default());
            match *operations.choose(&mut self.caller.random).unwrap() {
                Operation::Get => self.get(select, 1, since).await,
                Operation::MultiGet => self.get(select, 5, since).await,
                Operation::Scan => self.scan(select, since).await,
                Operation::Count => self.count(select, since).await,
            }
        }
    }

    async fn get(&mut self, select: Select, rows: usize, since: Duration) {
        let table = self.caller.client.table(self.model.table);
        let keys: Vec<_> = (0..rows).map(|_| self.generator.row()).collect();
        let (kind, results) = match &keys[..] {
            [key] => ("get", vec![table.get_with(key, &select).await]),
            _ => ("multi-get", table.get_many(keys.clone(), &select).await),
        };
        self.caller.context.count(&format!("op.model.{kind}"));
        for (key, result) in keys.iter().zip(results) {
            let scan = Scan::new().range(KeyRange::only(key)).select(select.clone()).ascending();
            match result {
                Ok(row) => self.check(kind, scan, since, Answer::Rows(row.into_iter().collect())),
                Err(error) => self.expect_explained(kind, since, &error),
            }
        }
    }

    fn random_scan(&mut self, select: Select) -> Scan {
        let generator = &mut self.generator;
        let mut scan = match generator.random.random_range(0..6) {
            0 => Scan::new(),
            1 => Scan::new().prefix(&generator.row()[..1]),
            2 => Scan::new().start(generator.row()).stop(generator.row()),
            _ => Scan::new().range(generator.row_range()),
        };
        scan.reverse = generator.one_in(2);
        scan.limit = generator.one_in(3).then(|| generator.random.random_range(1..10));
        scan.max_cells = generator.one_in(4).then(|| generator.random.random_range(1..10));
        scan.select(select)
    }

    async fn scan(&mut self, select: Select, since: Duration) {
        let (table, scan) = (self.caller.client.table(self.model.table), self.random_scan(select));
        self.caller.context.count(if scan.reverse { "op.model.reverse scan" } else { "op.model.scan" });
        let answer = match self.caller.scan(&table, scan.clone()).await {
            (rows, Ok(())) => Answer::Rows(rows),
            (rows, Err(error)) => {
                self.expect_explained("scan", since, &error);
                Answer::FirstRows(rows)
            }
        };
        self.check("scan", scan, since, answer);
    }

    async fn count(&mut self, select: Select, since: Duration) {
        let (table, scan) = (self.caller.client.table(self.model.table), self.random_scan(select));
        self.caller.context.count("op.model.count");
        match table.count(scan.clone()).await {
            Ok(count) => self.check("count", scan, since, Answer::Count(count)),
            Err(error) => self.expect_explained("count", since, &error),
        }
    }

    fn check(&self, kind: &'static str, scan: Scan, since: Duration, answer: Answer) {
        // A scan of no keys takes no time, and a span must not be empty.
        let as_of = since..now() + Duration::from_nanos(1);
        self.model.check(Read { kind, scan: scan.in_table(self.model.is_descending), as_of, returned: now(), answer });
    }

    fn expect_explained(&self, kind: &str, since: Duration, error: &Error) {
        // Some filters need cluster version 2, and an operator raises the version at any time.
        if self.caller.context.plan.cluster_version == 1 && error.message().contains("needs cluster version 2") {
            return;
        }
        // The read may name a family that the writer has just dropped, or that a follower does not have yet.
        if !(error.kind() == ErrorKind::NotFound && self.model.was_altered_since(since)) {
            expect_unavailable(&self.caller.context, &format!("a {kind} of {}", self.model.table), error);
        }
    }
}
