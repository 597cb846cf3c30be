//! Scans skip SSTs below their time range, but only where that changes no answer.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_common::{Mutation, Select};
use terrace_engine::{Budgets, Goal, PageRequest, Tuning};
use terrace_env::sim::test_seed;
use terrace_model::{Generator, Model};

use crate::costs::{UNCACHED, load, owner};
use crate::owner::Owner;

/// The rows that a scan returns, and the bytes that it reads from files.
async fn scan_cost(owner: &mut Owner, select: Select) -> (usize, u64) {
    let before = owner.engine.stats().read_bytes;
    let (rows, _) = owner.scan(PageRequest { select, ..PageRequest::default() }, 99, async |_| {}).await;
    (rows.len(), owner.engine.stats().read_bytes - before)
}

#[tokio::test]
async fn a_scan_reads_no_sst_below_its_time_range() {
    let mut owner = owner(UNCACHED).await;
    load(&mut owner, 10).await;
    owner.mutate(&Mutation::new("row1000").put("f", "q", "new"), 20).await.unwrap();
    owner.flush(20).await;
    assert_eq!(scan_cost(&mut owner, Select::new().time_range(21..)).await, (0, 0));
    let (rows, bytes) = scan_cost(&mut owner, Select::new().time_range(11..)).await;
    assert!(rows == 1 && bytes < 1000, "{rows} rows, {bytes} bytes");
    assert_eq!(scan_cost(&mut owner, Select::new().time_range(10..)).await.0, 2000);
    assert_eq!(scan_cost(&mut owner, Select::new().time_range(..20)).await.0, 1999);
}

#[tokio::test]
async fn an_sst_below_the_time_range_still_hides_the_versions_of_older_ssts() {
    let mut owner = owner(UNCACHED).await;
    for row in ["kept", "replaced"] {
        owner.mutate(&Mutation::new(row).put("f", "q", "high"), 50).await.unwrap();
    }
    owner.flush(50).await;
    owner.mutate(&Mutation::new("replaced").replace("f", [("q", "low")]), 10).await.unwrap();
    owner.flush(50).await;
    assert_eq!(scan_cost(&mut owner, Select::new()).await.0, 2);
    assert_eq!(scan_cost(&mut owner, Select::new().time_range(40..)).await.0, 1);
}

/// Unlike the general histories, these flush every few writes and give every scan a lower bound, so that many scans skip.
#[tokio::test]
async fn scans_that_skip_ssts_answer_as_the_model_does() {
    for seed in (test_seed()..).take(12) {
        let (mut generate, mut random) = (Generator::new(seed), SmallRng::seed_from_u64(seed));
        generate.families = vec!["a".into(), "b".into()];
        let (families, mut model) = (vec![generate.settings("a"), generate.settings("b")], Model::default());
        model.alter(families.clone(), &[], 0);
        let budgets = Budgets { cache: 4 << 20, fast: 6000, ..UNCACHED };
        let tuning = Tuning { file_bytes: 300, page_bytes: 40, ..Tuning::for_budgets(budgets) };
        let mut owner = Owner::new(families, budgets, tuning).await;
        for step in 0..60 {
            generate.now += random.random_range(0..6);
            let now = generate.now;
            for _ in 0..random.random_range(1..5) {
                let mutation = generate.mutation();
                assert_eq!(owner.mutate(&mutation, now).await.ok(), model.mutate(&mutation, now));
            }
            owner.flush(now).await;
            if random.random_ratio(1, 6) {
                owner.compact(if random.random() { Goal::Automatic } else { Goal::Demote }, now).await;
            }
            for _ in 0..4 {
                let select = generate.select().time_range((now + 6).saturating_sub(random.random_range(0..40))..);
                let request = PageRequest { reverse: random.random(), select, ..PageRequest::default() };
                let expected = model.scan(&request.range, request.reverse, &request.select, now);
                let (found, _) = owner.scan(request.clone(), now, async |_| {}).await;
                assert_eq!(found, expected, "TERRACE_SEED={seed}, step {step}: {request:?}");
            }
        }
    }
}
