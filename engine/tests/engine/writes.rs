//! What writes cost, counted in allocations and in waits for the store.

use std::sync::Arc;

use object_store::throttle::{ThrottleConfig, ThrottledStore};
use terrace_common::{Compression, Family, Mutation, Placement};
use terrace_engine::{Caching, Goal, PendingRow, Tuning};
use terrace_store::Store;

use crate::allocations::counted;
use crate::costs::{UNCACHED, owner, until};
use crate::owner::{LARGE_BUDGETS, Owner};

#[tokio::test]
async fn a_put_allocates_once_for_a_new_row_and_three_times_for_an_update() {
    let owner = owner(LARGE_BUDGETS).await;
    let puts: Vec<_> = (0..1000).map(|row| Mutation::new(format!("{row:016}")).put("f", "q", [7; 1000])).collect();
    // The map's nodes add a sixth of an allocation to each new row.
    for limit in [1200, 3010] {
        let view = owner.region.view();
        let (deltas, encoding) = counted(|| view.write_evaluator().blind_all(puts.iter(), 1).unwrap());
        let ((), applying) = counted(|| deltas.iter().for_each(|delta| owner.region.apply(delta).unwrap()));
        assert!(encoding < 10 && applying < limit, "{encoding} and {applying} allocations");
        assert_eq!(deltas[500], view.write_evaluator().blind(&puts[500], 1).unwrap());

        let last = deltas.into_iter().next_back().unwrap();
        assert!(last.0.is_unique(), "the memtable keeps the batch's buffer alive");
    }
}

#[tokio::test]
async fn the_rows_of_a_batch_are_read_at_once_except_for_large_ones() {
    let family = Family::new("f").compression(Compression::None).placement(Placement::Slow);
    let tuning = Tuning { caching: Caching { indexes: true, ..Caching::LRU }, ..Tuning::for_budgets(UNCACHED) };
    let mut owner = Owner::new(vec![family], UNCACHED, tuning).await;
    let row = |row: usize| Mutation::new(format!("{row:02}"));
    for n in 0..20 {
        let padding = vec![0; if n == 19 { 1 << 20 } else { 70_000 }];
        owner.mutate(&row(n).put("f", "q", padding), 1).await.unwrap();
    }
    owner.flush(1).await;
    owner.compact(Goal::Full, 1).await;
    until(|| owner.engine.stats().local_bytes == 0).await;
    let store = Arc::new(ThrottledStore::new(owner.objects.clone(), ThrottleConfig::default()));
    owner.options.store = Store::over(store.clone());
    owner.restart().await;

    let (view, appends) = (owner.region.view(), Vec::from_iter((0..20).map(|n| row(n).append("f", "q", "!"))));
    let (evaluator, appends) = (view.write_evaluator(), Vec::from_iter(&appends));
    let reads = evaluator.read_concurrently(&appends, 2).await;
    assert_eq!(reads.iter().position(Option::is_none), Some(19));
    let (_, outcome) = evaluator.finish(appends[3], reads[3].as_ref().unwrap(), &mut PendingRow::default()).unwrap();
    assert_eq!(outcome.cells[0].value.len(), 70_001);

    // The store stops answering, and still gets a request for each row.
    store.config_mut(|config| config.wait_get_per_call = std::time::Duration::from_secs(3600));
    let before = owner.engine.stats().store_reads;
    let reads = evaluator.read_concurrently(&appends, 2);
    let all_asked = until(|| owner.engine.stats().store_reads - before >= 19);
    tokio::select! {
        _ = reads => panic!("the store has answered"),
        () = all_asked => {}
    }
}
