//! Gets of several families, whose searches run concurrently once one of them has to wait.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::poll_immediate;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use terrace_common::{Compression, Family, Mutation, Placement, Select};
use terrace_engine::{Budgets, Caching, Goal, Layer, Tuning};
use terrace_store::Store;

use crate::owner::{LARGE_BUDGETS, Owner};

const FAMILIES: [&str; 4] = ["a", "b", "c", "d"];

/// Four slow families, of which the memtable has a newer column of one, after a restart. The store takes `delay` for
/// each request. Without index files, and with no delay, a get never waits, and so searches its families in turn.
pub async fn table(delay: Duration) -> Owner {
    let budgets = Budgets { cache: 1 << 20, ..LARGE_BUDGETS };
    let tuning = Tuning { caching: Caching { rows: true, ..Caching::LRU }, ..Tuning::for_budgets(budgets) };
    let families = FAMILIES.map(|name| Family::new(name).compression(Compression::None).placement(Placement::Slow));
    let mut owner = Owner::new(families.into(), budgets, tuning).await;
    for row in 0..200 {
        let put = |mutation: Mutation, family| mutation.put(family, "q", format!("{family}{row:0300}"));
        owner.mutate(&FAMILIES.into_iter().fold(Mutation::new(format!("row{row:03}")), put), 1).await.unwrap();
    }
    owner.flush(1).await;
    while owner.region.view().usage().fast_bytes > 0 {
        owner.compact(Goal::Full, 1).await;
    }
    owner.mutate(&Mutation::new("row100").put("c", "new", "v"), 2).await.unwrap();
    let config = ThrottleConfig { wait_get_per_call: delay, ..ThrottleConfig::default() };
    owner.options.store = Store::over(Arc::new(ThrottledStore::new(owner.objects.clone(), config)));
    owner.restart().await;
    owner
}

#[tokio::test]
async fn every_selected_family_has_a_request_in_flight_before_the_first_is_answered() {
    let owner = table(Duration::from_secs(3600)).await;
    let (view, key) = (owner.region.view(), Bytes::from("row100"));
    let select = Select::new().column("a", "q").column("c", "q").column("d", "q");
    let reader = view.reader(&select, 9).unwrap();
    assert!(poll_immediate(pin!(reader.get(&key))).await.is_none());
    assert_eq!(owner.engine.stats().store_reads, 3);
}

#[tokio::test]
async fn concurrent_searches_give_the_cells_steps_and_cache_entries_of_searches_in_turn() {
    let mut outcomes = Vec::new();
    for delay in [Duration::ZERO, Duration::from_millis(2)] {
        let owner = table(delay).await;
        let (view, all, only_b) = (owner.region.view(), Select::new(), Select::new().family("b"));
        // Cache one family, so that a search which does not wait lies between those that do.
        view.reader(&only_b, 9).unwrap().get(&"row100".into()).await.unwrap();
        let steps = view.explain(&"row100".into(), 9).await.unwrap().steps;
        let steps = Vec::from_iter(steps.into_iter().map(|step| {
            let place = step.place.split(", file").next().unwrap().to_owned();
            (step.family, place, step.layer, step.found, step.reads)
        }));
        assert_eq!(steps.iter().filter(|step| step.2 == Layer::SlowTier && step.4 == 2).count(), 3, "{steps:?}");

        let (reader, mut cells) = (view.reader(&all, 9).unwrap(), Vec::new());
        for row in ["row007", "row100", "row100x", "row007"] {
            cells.push(reader.get(&row.into()).await.unwrap());
        }
        assert_eq!(Vec::from_iter(cells.iter().map(Vec::len)), [4, 5, 0, 4]);
        let stats = owner.engine.stats();
        outcomes.push((steps, cells, stats.served_by_slow_tier, stats.served_by_row_cache, stats.promoted_rows));
        assert_eq!(reader.get_within(&"row150".into(), 10_000).await.unwrap(), None, "all families share the limit");
    }
    assert_eq!(outcomes[0], outcomes[1]);
}
