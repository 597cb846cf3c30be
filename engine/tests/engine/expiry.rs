//! Which puts have to read, beside versions that have a time to live of their own.

use std::time::Duration;

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_common::{ClusterVersion, Family, KeyRange, Mutation, Select, SharedClusterVersion};
use terrace_engine::{Budgets, Goal, Tuning};
use terrace_env::sim::test_seed;
use terrace_model::Model;

use crate::costs::owner;
use crate::owner::{LARGE_BUDGETS, Owner};

const FUTURE: u64 = 1 << 50;

async fn put_expiring(owner: &mut Owner, row: usize, timestamp: u64, now: u64) {
    let put = Mutation::new(row.to_string()).put_at("f", "q", timestamp, "expiring");
    owner.mutate(&put.ttl(Duration::from_millis(10)), now).await.unwrap();
}

/// How many of the puts to 1,000 rows would read.
fn reading_puts(owner: &Owner, now: u64) -> usize {
    let view = owner.region.view();
    let puts = (0..1000).map(|row| Mutation::new(row.to_string()).put("f", "q", "v"));
    puts.filter(|put| view.write_evaluator().needs_read(put, now).unwrap()).count()
}

#[tokio::test]
async fn a_future_timestamp_makes_only_puts_to_its_row_read() {
    let mut owner = owner(LARGE_BUDGETS).await;
    put_expiring(&mut owner, 7, FUTURE, 1).await;
    for row in 100..1000 {
        put_expiring(&mut owner, row, row as u64, row as u64).await;
    }
    assert_eq!(reading_puts(&owner, 1000), 1);
    owner.flush(1000).await;
    owner.restart().await;
    assert_eq!((reading_puts(&owner, 1000), reading_puts(&owner, FUTURE)), (1, 0));
}

#[tokio::test]
async fn puts_stop_reading_once_many_future_timestamps_have_been_deleted_and_compacted() {
    let mut owner = owner(LARGE_BUDGETS).await;
    for row in 0..500 {
        put_expiring(&mut owner, row, FUTURE, 1).await;
    }
    owner.flush(1).await;
    for row in 0..500 {
        owner.mutate(&Mutation::new(row.to_string()).delete_row(), 2).await.unwrap();
    }
    owner.flush(2).await;
    assert_eq!(reading_puts(&owner, 2), 1000);
    owner.compact(Goal::Full, 3).await;
    assert_eq!(reading_puts(&owner, 3), 0);
    owner.restart().await;
    assert_eq!(reading_puts(&owner, 3), 0);
}

#[tokio::test]
async fn cluster_version_1_stores_one_bound_which_an_upgrade_can_lower() {
    let mut owner = owner(LARGE_BUDGETS).await;
    owner.options.cluster_version = SharedClusterVersion::new(ClusterVersion::V1);
    owner.restart().await;
    put_expiring(&mut owner, 7, FUTURE, 1).await;
    owner.flush(1).await;
    assert_eq!((reading_puts(&owner, 1), owner.region.view().manifest().expiry), (1, None));
    owner.options.cluster_version = SharedClusterVersion::new(ClusterVersion::V2);
    owner.restart().await;
    assert_eq!(reading_puts(&owner, 1), 1000);
    owner.mutate(&Mutation::new("7").delete_row(), 2).await.unwrap();
    owner.flush(2).await;
    owner.compact(Goal::Full, 2).await;
    assert_eq!(reading_puts(&owner, 2), 0);
}

#[tokio::test]
async fn an_expired_version_that_only_the_row_cache_has_hides_no_put() {
    let mut owner = owner(LARGE_BUDGETS).await;
    let get = async |owner: &Owner, now| {
        let cells = owner.region.view().reader(&Select::new(), now).unwrap().get(&"7".into()).await.unwrap();
        Vec::from_iter(cells.iter().filter(|cell| cell.qualifier == "q").map(|cell| cell.timestamp))
    };
    owner.mutate(&Mutation::new("7").put("f", "other", "v"), 1).await.unwrap();
    put_expiring(&mut owner, 7, 100, 1).await;
    owner.flush(1).await;
    assert_eq!(get(&owner, 1).await, [100]);
    owner.compact(Goal::Full, 200).await;
    owner.mutate(&Mutation::new("7").put_at("f", "q", 50, "v"), 200).await.unwrap();
    assert!(owner.engine.stats().row_hits > 0);
    assert_eq!(get(&owner, 200).await, [50]);
}

/// The general histories seldom leave a put in the memtable while the version above it expires and is compacted away.
#[tokio::test]
async fn puts_around_future_and_expired_versions_answer_as_the_model_does() {
    let mut random = SmallRng::seed_from_u64(test_seed());
    // With 200 rows, more have future timestamps than can have a bound of their own.
    for (rows, versions, cache) in [(2, 1, 1 << 20), (4, 2, 0), (4, 1, 0), (200, 1, 0), (200, 2, 1 << 20)] {
        let (families, budgets) = (vec![Family::new("f").versions(versions)], Budgets { cache, ..LARGE_BUDGETS });
        let mut model = Model::default();
        model.alter(families.clone(), &[], 0);
        let mut owner = Owner::new(families, budgets, Tuning::for_budgets(budgets)).await;
        let select = Select::new().versions(versions);
        for now in (100..).step_by(10).take(60) {
            for _ in 0..random.random_range(0..=rows) {
                let (row, at) =
                    (Mutation::new(random.random_range(0..rows).to_string()), random.random_range(now - 40..now + 40));
                let mutation = match random.random_range(0..8) {
                    0 => row.delete_row(),
                    1..3 => row.put("f", "q", "now"),
                    3 => row.put_at("f", "q", at, "chosen"),
                    _ => row.put_at("f", "q", at, "expiring").ttl(Duration::from_millis(5)),
                };
                assert_eq!(owner.mutate(&mutation, now).await.ok(), model.mutate(&mutation, now));
            }
            match random.random_range(0..10) {
                0..3 => owner.flush(now).await,
                3..9 => owner.compact(Goal::Full, now).await,
                _ => owner.restart().await,
            }
            let view = owner.region.view();
            for row in (0..rows).map(|row| Bytes::from(row.to_string())) {
                let expected = model.scan(&KeyRange::only(&row), false, &select, now).pop().map(|row| row.cells);
                let found = view.reader(&select, now).unwrap().get(&row).await.unwrap();
                assert_eq!(found, expected.unwrap_or_default(), "{row:?} of {rows} at {now}");
            }
        }
    }
}
