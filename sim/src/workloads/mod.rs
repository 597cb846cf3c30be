//! Clients' row operations, and the checks of what they saw. Each seed draws which workloads run, and how.
//!
//! | Table | Workload | Check |
//! | --- | --- | --- |
//! | `registers` | Several clients race on a few rows | Each row's history is linearizable |
//! | `archive` | Ever new rows push old ones to the slow levels, where a moving hot set is read and overwritten | The same, so no acknowledged row is lost |
//! | `model0`, `model1` | One writer uses the whole data model, while others read | Each answer is the reference model's |
//! | `bank` | Several clients make transfers within a few row groups | Each total is right, and each group's history is serializable |
//! | `streamed` | Two writers change a table with history, while others follow its change stream | The stream rebuilds the table |

mod bank;
mod client;
mod model;
mod registers;
mod streamed;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::Rng;
use terrace_client::{Result, Scan, Select, Table};
use terrace_env::sim::{now, random_source, shared};

use self::bank::Bank;
use self::client::{Clients, expect_unavailable, read_all};
use self::model::ModelTable;
pub use self::model::bulk_load;
use self::registers::Registers;
use self::streamed::Streamed;
use crate::eventually;
use crate::run::Context;

/// A table, with the record of what its clients have done and seen.
#[derive(Clone)]
enum Workload {
    Registers(Arc<Registers>),
    Model(Arc<ModelTable>),
    Bank(Arc<Bank>),
}

impl Workload {
    fn table(&self) -> &str {
        match self {
            Self::Registers(registers) => registers.table,
            Self::Model(model) => model.table,
            Self::Bank(_) => bank::TABLE,
        }
    }

    /// Reads all of `table`, each row of which must be as it was at some time in `as_of`.
    async fn check(&self, kind: &'static str, table: &Table, as_of: Range<Duration>) -> Result<()> {
        let rows = || read_all(table, Scan::new().ascending().select(Select::new().versions(u32::MAX)));
        let until_now = || as_of.start..as_of.end.min(now());
        match self {
            Self::Registers(registers) => registers.check_all(kind, &rows().await?, until_now()),
            Self::Model(model) => model.check_all(kind, rows().await?, until_now()),
            Self::Bank(bank) => bank.check(kind, table, as_of.clone()).await?,
        }
        Ok(())
    }
}

/// The run's workloads, for [`check_copy`].
#[derive(Default)]
struct Started(Mutex<Vec<Workload>>);

pub struct Workloads {
    context: Arc<Context>,
    clients: Clients,
    streamed: Option<Arc<Streamed>>,
}

/// Creates the tables, and starts their clients.
pub async fn start(context: &Arc<Context>) -> Workloads {
    let mut random = random_source("workloads");
    let mut clients = Clients::new(context);
    let mut workloads = Vec::new();
    // Each bit chooses a workload, and at least one is set.
    let chosen = random.random_range(1..8) | random.random_range(0..8);
    if chosen & 1 != 0 {
        workloads.push(Workload::Registers(registers::racing::start(context, &mut clients).await));
    }
    if chosen & 2 != 0 {
        workloads.push(Workload::Registers(registers::archive::start(context, &mut clients).await));
    }
    if chosen & 4 != 0 {
        // The model gets a second table, with other settings, if it has the run to itself.
        for table in ["model0", "model1"].into_iter().take(if chosen == 4 { 2 } else { 1 }) {
            workloads.push(Workload::Model(model::start(context, &mut clients, table).await));
        }
    }
    if random.random() && context.plan.cluster_version >= 2 {
        workloads.push(Workload::Bank(bank::start(context, &mut clients).await));
    }
    *shared::<Started>().0.lock() = workloads;
    let streamed = streamed::start(context, &mut clients).await;
    Workloads { context: context.clone(), clients, streamed }
}

impl Workloads {
    /// Waits for the clients, which end once the run stops. Then reads every table, and checks all that was seen.
    pub async fn finish(self) {
        self.clients.join().await;
        if let Some(streamed) = &self.streamed {
            streamed.finish().await;
        }
        let workloads = shared::<Started>().0.lock().clone();
        for workload in workloads {
            let table = self.context.cluster.client().table(workload.table());
            eventually(&format!("the last scan of {}", workload.table()), async || {
                let checked = workload.check("last scan", &table, now()..Duration::MAX).await;
                checked
                    .inspect_err(|error| expect_unavailable(&self.context, "the last scan", error))
                    .map_err(|error| error.to_string())
            })
            .await;
        }
    }
}

/// The names of the workloads' tables.
pub(crate) fn tables() -> Vec<String> {
    shared::<Started>().0.lock().iter().map(|workload| workload.table().to_owned()).collect()
}

/// Fails the run unless each row of `copy` is as it was in the table `source` at some simulated time in `as_of`. So the
/// copy has every write that was acknowledged before `as_of` began. A table of no workload passes.
///
/// An error means that the copy could not be read.
pub async fn check_copy(context: &Context, source: &str, copy: &Table, as_of: Range<Duration>) -> Result<()> {
    let workload = shared::<Started>().0.lock().iter().find(|workload| workload.table() == source).cloned();
    if let Some(workload) = workload {
        workload.check("scan of a copy", copy, as_of).await?;
        context.count("copies checked");
    }
    Ok(())
}

/// Whether a workload checks this table.
pub fn is_checked(table: &str) -> bool {
    shared::<Started>().0.lock().iter().any(|workload| workload.table() == table)
}

/// Fails the run unless `restored` has every write to the table `source` that was acknowledged before `moment` began, and
/// none that began after its end. Unlike a read, it may have a write that took effect only later.
///
/// An error means that it could not be read.
pub async fn check_restored(source: &str, restored: &Table, moment: Range<Duration>) -> Result<()> {
    let workload = shared::<Started>().0.lock().iter().find(|workload| workload.table() == source).cloned();
    match workload.expect("the source is checked") {
        Workload::Registers(registers) => {
            let rows = read_all(restored, Scan::new()).await?;
            registers.until(moment.end).check_all("scan of a restore", &rows, moment);
            Ok(())
        }
        // The model lets a read see any write that has begun.
        model => model.check("scan of a restore", restored, moment).await,
    }
}
