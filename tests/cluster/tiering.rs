//! Hot rows reach the local disks of all replicas, stay there, and never hide a write.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use terrace_client::{Mutation, RegionInfo, Table};
use terrace_tests::{Cluster, eventually};

use crate::{COLLECTING, UNBALANCED, cluster, fill, key, value};

const ROWS: u64 = 3000;
const SMALL: [&str; 5] = ["fast.capacity=1MiB", "memtable.size=512KiB", "cache.size=0", UNBALANCED, COLLECTING];

/// Every tenth row of the upper two thirds, which the fast levels have no room for.
fn hot_rows() -> impl Iterator<Item = u64> {
    (ROWS / 3..ROWS).step_by(10)
}

async fn loaded(cluster: &Cluster) -> Table {
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..ROWS).await;
    // A full compaction fills the fast levels from the first row on, as far as they were filled before. While demotion is
    // behind, that would take in hot rows, which then need no promotion.
    table.flush().await.unwrap();
    let is_demoted = |it: &RegionInfo| it.fast_bytes + it.slow_bytes >= ROWS << 10 && it.fast_bytes < 900 << 10;
    cluster.regions_when(&table, "demotion", |regions| is_demoted(&regions[0])).await;
    table.compact().await.unwrap();
    table
}

async fn promotions(cluster: &Cluster) -> u64 {
    cluster.total("rows_promoted_by_flush_total").await + cluster.total("rows_promoted_by_compaction_total").await
}

/// Reads each hot row once, and returns how many of them a hot file served.
async fn hot_gets(cluster: &Cluster, table: &Table) -> u64 {
    let before = cluster.total("served_by_hot_level_total").await;
    let rows = table.get_many(hot_rows().map(key), &Default::default()).await;
    assert!(rows.into_iter().zip(hot_rows()).all(|(row, n)| row.unwrap().unwrap().value("f", "q") == Some(&value(n))));
    cluster.total("served_by_hot_level_total").await - before
}

#[tokio::test]
async fn the_hot_set_survives_a_failover_a_split_a_move_and_a_restart() {
    let cluster = cluster(1, 4, &SMALL).await;
    let (table, all) = (loaded(&cluster).await, hot_rows().count() as u64);
    let hot_files_serve = async |what: &str, least: u64| {
        let attempt = async || match hot_gets(&cluster, &table).await {
            served if served >= least => Ok(()),
            served => Err(format!("hot files served {served} of {all} rows")),
        };
        eventually(what, attempt).await;
    };
    hot_files_serve("promotion", all - all / 50).await;
    // A new leader may still be fetching the hot files. Had they been lost, their rows would be promoted again.
    let survives = async |event: &str| {
        let before = promotions(&cluster).await;
        hot_files_serve("the local copies", all - all / 10).await;
        let again = promotions(&cluster).await - before;
        println!("{again} of {all} rows were promoted again after {event}");
        assert!(again <= all / 10, "{again} rows were promoted again after {event}");
    };
    let first = cluster.leader(&table, "a").await;
    first.kill();
    survives("a failover").await;
    first.start().await;
    let region = cluster.regions(&table).await.remove(0);
    let spare = cluster.region_servers().into_iter().find(|server| !region.replicas.contains(&server.address)).unwrap();
    cluster.client().move_region(region.id, &spare.address, None).await.unwrap();
    survives("a move").await;
    cluster.client().split_table_at("t", key(2 * ROWS / 3)).await.unwrap();
    survives("a split").await;
    cluster.all().iter().for_each(|server| server.kill());
    cluster.start_all().await;
    survives("a restart").await;
}

/// Step `n` of a row deletes it if `n` is a multiple of 5, and otherwise puts `n`. Returns the step that a get sees. A
/// missing row does not say which delete it was, so it counts as the first one from `floor` on.
async fn read_step(table: &Table, row: u64, floor: u64) -> u64 {
    match table.get(key(row)).await.unwrap() {
        Some(row) => row.value("f", "step").map_or(0, |step| u64::from_le_bytes(step.try_into().unwrap())),
        None => floor.max(1).next_multiple_of(5),
    }
}

#[tokio::test]
async fn no_get_sees_an_old_value_while_promotion_races_writes_demotion_splits_and_leader_changes() {
    let cluster = cluster(1, 3, &SMALL).await;
    let table = loaded(&cluster).await;
    // For each hot row: the last step that has been acknowledged, and the last that has been begun.
    let steps: Arc<Vec<_>> =
        Arc::new(hot_rows().take(60).map(|row| (row, AtomicU64::new(0), AtomicU64::new(0))).collect());
    let done = Arc::new(AtomicBool::new(false));
    let mut readers = tokio::task::JoinSet::new();
    for first in [0, 20, 40] {
        let (table, steps, done) = (table.clone(), steps.clone(), done.clone());
        readers.spawn(async move {
            for (row, acknowledged, begun) in steps.iter().cycle().skip(first).take_while(|_| !done.load(SeqCst)) {
                let floor = acknowledged.load(SeqCst);
                let step = read_step(&table, *row, floor).await;
                assert!((floor..=begun.load(SeqCst)).contains(&step), "row {row} shows step {step} after {floor}");
            }
        });
    }
    for round in 1u64.. {
        for (row, acknowledged, begun) in steps.iter().skip(round as usize % 2).step_by(2) {
            let (mutation, step) = (Mutation::new(key(*row)), begun.fetch_add(1, SeqCst) + 1);
            let mutation =
                if step % 5 == 0 { mutation.delete_row() } else { mutation.put("f", "step", step.to_le_bytes()) };
            table.mutate(mutation).await.unwrap();
            acknowledged.store(step, SeqCst);
        }
        // Writing cold rows between the hot ones forces the writes above to be flushed and demoted.
        fill(&table, (ROWS / 3..ROWS / 3 + 600).filter(|row| row % 10 != 0 && row % 2 == round % 2)).await;
        let region = cluster.regions(&table).await.pop().unwrap();
        match round % 4 {
            0 => drop(cluster.client().split_table_at("t", key(ROWS / 3 + 5 + 10 * round)).await.unwrap()),
            2 => {
                let transfer_target =
                    region.replicas.iter().find(|address| Some(*address) != region.leader.as_ref()).unwrap();
                cluster.client().move_region(region.id, transfer_target, None).await.unwrap();
            }
            _ => {}
        }
        let (retained, hot_gets) = (cluster.total("rows_retained_total").await, cluster.total("hot_reads_total").await);
        println!("round {round}: {retained} rows retained, {hot_gets} hot reads");
        if round >= 12 && retained > 50 && hot_gets > 200 || readers.try_join_next().map(Result::unwrap).is_some() {
            break;
        }
        assert!(round < 55, "the hot levels were hardly used: {retained} rows retained, {hot_gets} reads");
    }
    done.store(true, SeqCst);
    readers.join_all().await;
}
