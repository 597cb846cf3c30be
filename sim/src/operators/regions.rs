//! Reshapes the regions of all tables. None of this may change the answer to a read.

use std::time::Duration;

use rand::Rng;
use terrace_client::{Alter, Compression, Placement, RegionInfo, Table, TableInfo};
use terrace_env::sim::CrashPoint;
use terrace_env::time::{sleep, timeout};

use super::operator::{NEEDS_VERSION_2, NO_TABLE, Operator, TOO_FEW_SERVERS, USUAL_REPLICAS};

/// Each region costs every fault an election, so a table with this many is split no further.
const MAX_REGIONS: usize = 5;
/// A stall keeps two regions from serving for ten seconds.
const SHARE_OF_SEEDS_WITH_STALLS: f64 = 0.1;
/// Longer than a region may pause its writes.
const STALL_TIME: Duration = Duration::from_secs(12);
const NO_REGION: &str = "there is no region";
/// The workloads change the families of these tables themselves.
const MODEL_PREFIX: &str = "model";

#[derive(Debug, Clone, Copy)]
enum Action {
    Split,
    SplitAll,
    Merge,
    /// Merges, and splits at once, so that a follower that is away misses both.
    MergeAndSplit,
    /// Stalls the lower region just before it would commit, until the master aborts the merge.
    StallMerge,
    MoveLeader,
    MoveReplica,
    Flush,
    Compact,
    AlterFamily,
    AlterReplicas,
}

const ACTIONS: &[Action] = {
    use Action::*;
    &[
        Split,
        Split,
        SplitAll,
        Merge,
        Merge,
        MergeAndSplit,
        MoveLeader,
        MoveReplica,
        MoveReplica,
        Flush,
        Compact,
        AlterFamily,
        AlterReplicas,
    ]
};

pub(super) async fn run(mut operator: Operator) {
    let mut actions = operator.draw_actions(ACTIONS);
    actions.extend(operator.random.random_bool(SHARE_OF_SEEDS_WITH_STALLS).then_some(Action::StallMerge));
    let share = operator.pick(&[0.1, 0.4, 0.9]).unwrap();
    while operator.next_turn(share).await {
        act(&mut operator, &actions).await;
    }
}

/// Returns `None` if the chosen action does not apply, or a call has failed.
async fn act(operator: &mut Operator, actions: &[Action]) -> Option<()> {
    let (action, client) = (operator.pick(actions)?, operator.client.clone());
    let info = operator.pick(&client.list_tables().await.ok()?)?;
    let table = client.table(&info.name);
    let regions = table.regions().await.ok()?;
    let region = operator.pick(&regions)?;
    let maintenance = [NO_TABLE, "is disabled"];
    match action {
        Action::Split | Action::SplitAll if regions.len() >= MAX_REGIONS => merge(operator, &regions).await.map(drop),
        Action::Split => split(operator, &info, &table, &region).await,
        Action::SplitAll => {
            let races = [NO_TABLE, "nothing can be split"];
            operator.call("split all", &info.name, &races, client.split_table(&info.name)).await.done().map(drop)
        }
        Action::Merge => merge(operator, &regions).await.map(drop),
        Action::MergeAndSplit => {
            let upper = merge(operator, &regions).await?;
            split(operator, &info, &table, &upper).await
        }
        Action::StallMerge => {
            let point = CrashPoint::arm("merge.proposing", None);
            tokio::spawn(timeout(STALL_TIME, async move {
                let _held = point.reached().await;
                sleep(STALL_TIME).await;
            }));
            merge(operator, &regions).await.map(drop)
        }
        Action::MoveLeader => {
            let to = operator.pick(&region.replicas)?;
            move_region(operator, "move a leader", &region, &to, None).await
        }
        Action::MoveReplica => {
            let servers = client.list_servers().await.ok()?.into_iter().map(|server| server.address);
            let to = operator.pick(&Vec::from_iter(servers.filter(|server| !region.replicas.contains(server))))?;
            let from = operator.pick(&region.replicas).filter(|_| operator.random.random_ratio(2, 3));
            move_region(operator, "move a replica", &region, &to, from.as_deref()).await
        }
        Action::Flush => operator.call("flush", &info.name, &maintenance, table.flush()).await.done(),
        Action::Compact => operator.call("compact", &info.name, &maintenance, table.compact()).await.done(),
        Action::AlterFamily => alter_family(operator, &info).await,
        Action::AlterReplicas => alter_replicas(operator, &info).await,
    }
}

/// Splits at a row of the region, or just after one, or in a region with no rows just after its start.
async fn split(operator: &mut Operator, info: &TableInfo, table: &Table, region: &RegionInfo) -> Option<()> {
    let limit = operator.random.random_range(1..20);
    let mut rows = table.scan(terrace_client::Scan::new().range(region.range.clone()).limit(limit));
    let mut key = region.range.start.to_vec();
    while let Some(row) = rows.next().await {
        key = row.ok()?.key.to_vec();
    }
    if key == region.range.start || operator.random.random_ratio(1, 4) {
        key.push(operator.random.random());
    }
    // Most keys inside a row group give way to its start. The others must be refused.
    if let Some(groups) = info.row_groups.filter(|_| operator.random.random_ratio(3, 4)) {
        key.truncate(groups.group_of(&key).len());
    }
    let subject = format!("{} at {}", table.name(), key.escape_ascii());
    let races = [NO_TABLE, NO_REGION, " already", "would divide the row group"];
    operator.call("split", &subject, &races, operator.client.split_table_at(table.name(), &key)).await.done().map(drop)
}

/// Returns the region that has been absorbed.
async fn merge(operator: &mut Operator, regions: &[RegionInfo]) -> Option<RegionInfo> {
    let [lower, upper] = operator.pick(&Vec::from_iter(regions.array_windows()))?;
    let (subject, races) = (format!("{} and {}", lower.id, upper.id), [NO_REGION, "are not neighbours"]);
    let merged = operator.call("merge", &subject, &races, operator.client.merge_regions(lower.id, upper.id)).await;
    assert_eq!(merged.done()?, lower.id, "a merge keeps the lower region");
    Some(upper.clone())
}

async fn move_region(operator: &Operator, kind: &str, region: &RegionInfo, to: &str, from: Option<&str>) -> Option<()> {
    let subject = format!("region {} to {to} from {from:?}", region.id);
    let races = [NO_REGION, "there is no server", "cannot move region"];
    operator.call(kind, &subject, &races, operator.client.move_region(region.id, to, from)).await.done()
}

async fn alter_family(operator: &mut Operator, info: &TableInfo) -> Option<()> {
    let family = operator.pick(&info.families).filter(|_| !info.name.starts_with(MODEL_PREFIX))?;
    let family = family
        .compression(operator.pick(&[Compression::None, Compression::Lz4, Compression::Zstd])?)
        .placement(operator.pick(&[Placement::Auto, Placement::Auto, Placement::Fast, Placement::Slow])?)
        .prefix_bytes(operator.pick(&[0, 1, 3])?);
    let subject = format!("{}: {family:?}", info.name);
    let altered = operator.client.alter_table(&info.name, Alter::new().set_family(family));
    operator.call("alter a family", &subject, &[NO_TABLE], altered).await.done().map(drop)
}

async fn alter_replicas(operator: &mut Operator, info: &TableInfo) -> Option<()> {
    let servers = Some(operator.context.plan.region_servers as u32).filter(|servers| *servers > USUAL_REPLICAS)?;
    let replicas = operator.random.random_range(USUAL_REPLICAS..=servers);
    let subject = format!("{} to {replicas}", info.name);
    let races = [NO_TABLE, NEEDS_VERSION_2, TOO_FEW_SERVERS, "another call has"];
    let altered = operator.client.alter_table(&info.name, Alter::new().replicas(replicas));
    operator.call("alter the replicas", &subject, &races, altered).await.done().map(drop)
}
