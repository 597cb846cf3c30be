//! Loses more than the cluster survives by itself, follows the runbook in `docs/operations.md`, and checks that all is back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use futures::future::join_all;
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use terrace_client::{Client, ErrorKind, Result, Row, SnapshotInfo, TableInfo};
use terrace_env::sim::{Host, random_source};
use terrace_env::time::sleep;
use terrace_master::{MasterRecovery, Recovery, RecoveryOptions};
use terrace_server::ScratchReplayer;
use terrace_store::Store;
use terrace_store::sim::StoreFault;

use super::operator::Operator;
use crate::checks::{self, all_rows, assert_same_rows, within};
use crate::run::Context;
use crate::{Server, trace};

/// Written just before the loss, and not flushed unless the runbook needs that.
const TABLE: &str = "op-last";
/// The time within which an acknowledged write is in the log archive.
const ARCHIVE_DEADLINE: Duration = Duration::from_secs(10);
/// A recovery takes a little over 4 s, so an attempt that is killed within this time has done any part of its work.
const MAX_INTERRUPTED_TIME: Duration = Duration::from_millis(4300);
/// The new servers take about this long to form a cluster and to start its regions.
const MAX_KILL_DELAY: Duration = Duration::from_millis(1500);
/// For how long problems may remain while no further region is salvaged. The total has no limit of its own, since a
/// run can have a hundred regions, and each takes seconds with a slow store.
const STALL_TIMEOUT: Duration = Duration::from_mins(3);

#[derive(Debug, Clone, Copy)]
enum Loss {
    AllDisks,
    /// The servers are first stopped cleanly, which must put every write into the store if they are given the time.
    AllDisksAfterStop,
    Masters,
    /// All region servers but one, so that most regions have one survivor or none.
    MostReplicas,
    AllReplicas,
}

/// What must be the same before and after.
struct Contents {
    tables: Vec<TableInfo>,
    snapshots: Vec<SnapshotInfo>,
    rows: BTreeMap<String, Vec<Row>>,
}

impl Contents {
    async fn read(client: &Client) -> Self {
        let (mut tables, snapshots) = (client.list_tables().await.unwrap(), client.list_snapshots().await.unwrap());
        for table in &mut tables {
            // It moves with the time.
            table.history_start = table.history_start.and(Some(UNIX_EPOCH));
        }
        Self { tables, snapshots, rows: all_rows().await }
    }
}

/// In about half of all seeds. No client may be writing, and no fault may be in force.
pub async fn recover(context: &Arc<Context>) {
    let mut random = random_source("recovery");
    let mut losses = vec![Loss::AllDisks, Loss::AllDisksAfterStop];
    if !context.plan.is_standalone() {
        losses.extend([Loss::Masters, Loss::Masters, Loss::AllReplicas]);
    }
    losses.extend((context.plan.region_servers > 1).then_some(Loss::MostReplicas));
    let Some(&loss) = losses.choose(&mut random).filter(|_| random.random()) else { return };
    trace::record(format_args!("losing {loss:?}"));
    let (cluster, client) = (&context.cluster, context.cluster.client());

    // The catalog's checkpoint then lacks the last table, which the new masters must learn of from its regions.
    let cut_off = if matches!(loss, Loss::Masters) && random.random() { cluster.masters() } else { Vec::new() };
    let faults =
        Vec::from_iter(cut_off.iter().map(|it| cluster.objects().begin(Some(&it.host), StoreFault::Fail, 1.0)));
    // A table with history does not start until the masters have put its first base into the store.
    let table = Operator::new(context, client, "recovery").new_table(TABLE).history(Duration::ZERO);
    client.create_table(table.split("m")).await.unwrap();
    write_last_rows(client, "before").await;
    if needs_store(context, loss) {
        let has_archive = client.status().await.unwrap().cluster_version > 1;
        if has_archive && random.random_ratio(3, 4) {
            sleep(ARCHIVE_DEADLINE).await;
        } else {
            for table in client.list_tables().await.unwrap() {
                client.table(&table.name).flush().await.unwrap();
            }
        }
    }
    let before = Contents::read(client).await;

    let mut lost = match loss {
        Loss::AllDisks | Loss::AllDisksAfterStop => cluster.all(),
        Loss::Masters => cluster.masters(),
        Loss::MostReplicas | Loss::AllReplicas => cluster.region_servers(),
    };
    lost.shuffle(&mut random);
    match loss {
        Loss::MostReplicas => drop(lost.pop()),
        Loss::AllDisksAfterStop if random.random() => drop(join_all(lost.iter().map(|server| server.stop())).await),
        Loss::AllDisksAfterStop => stop_in_turn(&lost).await,
        _ => {}
    }
    for server in &lost {
        server.lose_power();
        server.wipe_disk();
    }
    drop(faults);
    if !matches!(loss, Loss::MostReplicas | Loss::AllReplicas) {
        run_recover(cluster.store(), matches!(loss, Loss::Masters), &mut random).await;
    }
    start_with_kills(&lost, &mut random).await;
    if matches!(loss, Loss::MostReplicas | Loss::AllReplicas) {
        salvage_lost_regions(context).await;
    }
    checks::heal(context).await;

    let after = Contents::read(client).await;
    assert_eq!((after.tables, after.snapshots), (before.tables, before.snapshots), "after losing {loss:?}");
    assert!(after.rows.keys().eq(before.rows.keys()), "the regions of a table are missing after losing {loss:?}");
    for (table, rows) in &after.rows {
        assert_same_rows(&format!("table {table} after losing {loss:?}"), rows, &before.rows[table]);
    }
    write_last_rows(client, "after").await;
    checks::after_recovery(context).await;
    context.count(&format!("operator: recover from losing {loss:?}"));
}

/// Whether the writes that are not in the store may be gone after this loss.
fn needs_store(context: &Context, loss: Loss) -> bool {
    match loss {
        Loss::AllDisks | Loss::MostReplicas | Loss::AllReplicas => true,
        // A server exits after this time even if it has not flushed, and warns that its data directory must be kept.
        Loss::AllDisksAfterStop => context.plan.setting("shutdown.timeout") == Some("500ms"),
        Loss::Masters => false,
    }
}

async fn write_last_rows(client: &Client, value: &str) {
    let table = client.table(TABLE);
    for key in ["a", "z"] {
        table.put(key, "f", "", value).await.unwrap();
        assert_eq!(table.get(key).await.unwrap().unwrap().value("f", ""), Some(value.as_bytes()));
    }
}

async fn stop_in_turn(servers: &[Arc<Server>]) {
    for server in servers {
        server.stop().await;
    }
}

/// As `terrace recover --yes`, which is sometimes killed and run again.
async fn run_recover(url: &str, only_masters: bool, random: &mut SmallRng) {
    let host = Host::new("recover");
    let options = RecoveryOptions { quick: random.random(), ..RecoveryOptions::default() };
    if random.random_ratio(1, 3) {
        let process = host.start();
        process.spawn(prepare_store(url.to_owned(), only_masters, options));
        sleep(random.random_range(Duration::ZERO..MAX_INTERRUPTED_TIME)).await;
        process.kill();
    }
    let process = host.start();
    process.spawn(prepare_store(url.to_owned(), only_masters, options)).await.unwrap().expect("the recovery succeeds");
    process.kill();
}

async fn prepare_store(url: String, only_masters: bool, options: RecoveryOptions) -> Result<()> {
    let store = Store::open(&url)?;
    let (is_prepared, damage) = if only_masters {
        let mut recovery = MasterRecovery::read(store, false).await?;
        (recovery.prepare().await?, recovery.damage)
    } else {
        let mut recovery = Recovery::read(store.clone(), options).await?;
        let replayer = ScratchReplayer::open(store, "/scratch".into()).await?;
        (recovery.prepare(&replayer).await?, recovery.damage)
    };
    assert!(is_prepared && damage.is_empty(), "the recovery has found damage: {damage:?}");
    Ok(())
}

/// Starts servers, and cuts the power of up to two while they form the cluster.
async fn start_with_kills(servers: &[Arc<Server>], random: &mut SmallRng) {
    servers.iter().for_each(|server| server.spawn());
    for _ in 0..random.random_range(0..=2) {
        sleep(random.random_range(Duration::ZERO..MAX_KILL_DELAY)).await;
        let server = servers.choose(random).unwrap();
        assert_eq!(server.take_exit(), None, "{:?} has exited", server.host);
        server.lose_power();
        server.spawn();
    }
    for server in servers {
        server.ready().await;
    }
}

/// Salvages the regions that `terrace status` names, until it reports no problem.
async fn salvage_lost_regions(context: &Context) {
    let client = context.cluster.client();
    let mut salvaged = BTreeSet::new();
    loop {
        let attempt = async || {
            let problems = client.status().await.map_err(|error| error.to_string())?.problems;
            let before = salvaged.len();
            for region in lost_regions(&problems) {
                let outcome = client.salvage_region(region).await;
                trace::record(format_args!("salvaging region {region}: {outcome:?}"));
                match outcome {
                    Ok(salvage) => {
                        assert_eq!(salvage.lost_ranges, [], "region {region} has lost files");
                        salvaged.insert(region);
                    }
                    Err(error) => assert_ne!(error.kind(), ErrorKind::Corrupt, "{error}"),
                }
            }
            if problems.is_empty() || salvaged.len() > before { Ok(problems) } else { Err(problems.join("; ")) }
        };
        if within(STALL_TIMEOUT, "the salvage of all regions", attempt).await.is_empty() {
            return;
        }
    }
}

/// The regions that these problems name as lost. A long list ends with a count, as in "4, 5 and 24 more".
fn lost_regions(problems: &[String]) -> Vec<u64> {
    let lists = problems.iter().filter_map(|problem| problem.split_once("most replicas of region"));
    let words = lists.flat_map(|(_, list)| list.split([' ', ',']).take_while(|word| *word != "and"));
    words.filter_map(|word| word.parse().ok()).collect()
}
