//! The clients and operators that use one table, and the checks of what they have seen.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_client::{Client, NewTable, Placement};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::context::RunContext;
use super::lists::Lists;
use super::registers::{self, Registers};
use super::report::Report;
use super::reshaper;
use super::snapshots::Snapshots;
use super::time::log_line;
use crate::WAIT_TIMEOUT;

/// One table, with the record of what its clients have done and seen.
pub(super) struct Workload {
    pub table: String,
    registers: Registers,
    lists: Lists,
    snapshots: Snapshots,
}

impl Workload {
    pub async fn create(context: &RunContext) -> Self {
        let table = format!("t{}", context.report.lock().rounds);
        let families =
            NewTable::new(&table).family(context.family("f")).family(context.family("g").placement(Placement::Slow));
        context.cluster.client().create_table(families.split("5").split("a")).await.unwrap();
        Self { table, registers: Registers::new(), lists: Lists::default(), snapshots: Snapshots::default() }
    }

    /// Runs the clients for as long as the faults go on.
    pub async fn run_during(
        self: &Arc<Self>,
        context: &Arc<RunContext>,
        clients: &[Client],
        faults: impl Future<Output = ()>,
        random: &mut SmallRng,
    ) {
        context.is_ending.store(false, SeqCst);
        let mut tasks = JoinSet::new();
        let mut task_inputs = |client: &Client| {
            (self.clone(), context.clone(), client.table(&self.table), SmallRng::seed_from_u64(random.random()))
        };
        for (at, lane) in (0..clients.len()).flat_map(|at| (0..registers::LANES).map(move |lane| (at, lane))) {
            // The first client only reads. No failed write sends it to a new leader, so it keeps asking a deposed one.
            let (workload, context, table, random) = task_inputs(&clients[at]);
            tasks.spawn(async move { workload.registers.exercise(&context, &table, lane, at > 0, random).await });
        }
        for client in &clients[1..] {
            let (workload, context, table, random) = task_inputs(client);
            tasks.spawn(async move { workload.lists.extend(&context, &table, random).await });
        }
        let (workload, own_context, table, random) = task_inputs(&clients[3]);
        tasks.spawn(async move { workload.lists.read_hot_rows(&own_context, &table, random).await });
        let [(_, _, table, first), (_, _, _, second)] = [0; 2].map(|_| task_inputs(context.cluster.client()));
        tokio::select! {
            () = faults => context.is_ending.store(true, SeqCst),
            () = reshaper::reshape(context, &table, first) => {}
            () = reshaper::reshape(context, &table, second) => {}
            () = self.snapshots.snapshot_loop(context, &self.table, &self.lists) => {}
        }
        tasks.join_all().await;
    }

    /// Checks the table after a round. Once one step has found a violation, the later ones are skipped, since they
    /// might wait long for a broken cluster.
    pub async fn check(&self, context: &RunContext) {
        let (client, table) = (context.cluster.client(), context.cluster.client().table(&self.table));
        self.registers.check(context);
        if context.has_failed() {
            return;
        }
        if !context.await_recovery().await {
            return log_line(&format!("the regions are {:?}", table.regions().await));
        }
        self.lists.check(context, &table).await;
        self.registers.read_all(context, &table).await;
        self.registers.check(context);
        self.snapshots.check(context, &self.lists).await;
        let started = Instant::now();
        while !context.has_failed() {
            let findings = match client.verify_table(&self.table).await {
                Ok(verification) => verification.findings,
                Err(error) => return context.fail(format!("the table cannot be verified: {error}")),
            };
            // Faults damage only local copies, which must all be repaired. A replica that has just been moved may be
            // out of reach, so that finding is retried.
            let mut wrong = findings.iter().filter(|it| it.server.is_none() || !it.repaired).peekable();
            let Some(first) = wrong.peek().copied() else { return };
            if started.elapsed() > WAIT_TIMEOUT || wrong.any(|it| !it.problem.contains("cannot be checked")) {
                context.fail(format!("the verification has found {first:?}"));
            }
            sleep(Duration::from_millis(200)).await;
        }
    }

    pub fn count(&self, report: &mut Report) {
        self.registers.count(report);
        report.links += self.lists.len() as u64;
    }
}
