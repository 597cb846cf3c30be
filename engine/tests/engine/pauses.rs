//! Reads pause between their slices of CPU time, whatever makes them costly, and a pause changes no answer.

use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use rand::Rng;
use terrace_common::{Family, Filter, Mutation, Select, TableId};
use terrace_engine::{Engine, PageRequest, Tuning};
use terrace_env::cpu;
use terrace_env::sim::test_seed;
use terrace_env::time::Instant;
use terrace_model::{Generator, Model};

use crate::owner::{LARGE_BUDGETS, Owner};

/// Runs `read` with slices that are spent from their start, so that it pauses wherever it can.
async fn with_every_pause<T>(engine: &Engine, read: impl Future<Output = T>) -> T {
    let mut read = pin!(read);
    let spent = pin!(poll_fn(|context| {
        cpu::charge(Duration::from_secs(1));
        read.as_mut().poll(context)
    }));
    engine.cpu().run(TableId(1), cpu::Lane::Reads, Instant::now(), || false, spent).await.unwrap()
}

/// Whether `read` can still be cancelled after several slices. On the paused clock, a slice is a fixed amount of work.
async fn can_be_cancelled(engine: &Engine, read: impl Future) -> bool {
    let turns = std::cell::Cell::new(0);
    let is_cancelled = || turns.replace(turns.get() + 1) == 3;
    engine.cpu().run(TableId(1), cpu::Lane::Reads, Instant::now(), is_cancelled, pin!(read)).await.is_none()
}

fn filtered(filter: &str) -> Select {
    Select::new().filter(Filter::parse(filter).unwrap())
}

#[tokio::test]
async fn random_reads_that_pause_everywhere_match_the_model() {
    for seed in (test_seed()..).take(10) {
        let mut generate = Generator::new(seed);
        generate.families = vec!["a".into(), "b".into()];
        let (families, mut model) = (vec![generate.settings("a"), generate.settings("b")], Model::default());
        model.alter(families.clone(), &[], 0);
        let mut owner = Owner::new(families, LARGE_BUDGETS, Tuning::for_budgets(LARGE_BUDGETS)).await;
        let engine = owner.engine.clone();
        for step in 0..60 {
            generate.now += 1;
            let (now, mutation) = (generate.now, generate.mutation());
            let outcome = with_every_pause(&engine, owner.mutate(&mutation, now)).await;
            assert_eq!(outcome.ok(), model.mutate(&mutation, now));
            for _ in 0..4 {
                let request = PageRequest {
                    reverse: generate.random.random(),
                    select: generate.select(),
                    ..PageRequest::default()
                };
                let expected = model.scan(&request.range, request.reverse, &request.select, now);
                let (found, _) = with_every_pause(&engine, owner.scan(request.clone(), now, async |_| {})).await;
                assert_eq!(found, expected, "TERRACE_SEED={seed}, step {step}: {request:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_pause_inside_a_search_changes_no_answer() {
    let families = vec![Family::new("f").versions(3), Family::new("g".repeat(200))];
    let mut owner = Owner::new(families, LARGE_BUDGETS, Tuning::for_budgets(LARGE_BUDGETS)).await;
    let long = |end: &str| "ab".repeat(10_000) + end;
    for (now, [row, qualifier, value]) in (1..).zip((0..27).map(|n| [n % 3, n / 3 % 3, (n + n / 3 + n / 9) % 3])) {
        let [row, qualifier, value] = [row, qualifier, value].map(|end| long(["x", "y", "z"][end]));
        owner.mutate(&Mutation::new(row).put("f", qualifier, value), now).await.unwrap();
    }
    let (engine, view, column) = (owner.engine.clone(), owner.region.view(), long("x"));
    for filter in [
        "ColumnPaginationFilter(1, 1) OR ValueFilter(=, 'regexstring:b[xy]')".to_owned(),
        "ColumnCountGetFilter(2) AND QualifierFilter(!=, 'substring:BX') AND KeyOnlyFilter()".to_owned(),
        "RowFilter(=, 'regexstring:b[yz]') AND WHILE (FirstKeyOnlyFilter() OR ValueFilter(!=, 'substring:z'))"
            .to_owned(),
        "SKIP (RowFilter(=, 'substring:y') OR ValueFilter(!=, 'substring:z'))".to_owned(),
        "FamilyFilter(!=, 'regexstring:g{199}[fg]') AND ValueFilter(=, 'substring:z')".to_owned(),
        format!("SingleColumnValueFilter('f', '{column}', =, 'substring:z')"),
        format!("DependentColumnFilter('f', '{column}', false, =, 'substring:z')"),
    ] {
        let (select, mut cells) = (filtered(&filter).versions(2), 0);
        for row in ["x", "y", "z"].map(|end| Bytes::from(long(end))) {
            let expected = view.reader(&select, 99).unwrap().get(&row).await.unwrap();
            let get = async { view.prepare_reader(&select, 99).await?.get(&row).await };
            assert!(with_every_pause(&engine, get).await.unwrap() == expected, "{filter:.60}");
            cells += expected.len();
        }
        assert!((1..=18).contains(&cells), "{filter:.60} passes {cells} cells");
    }
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_costly_read_can_be_stopped_midway() {
    let families = vec![Family::new("f").versions(100)];
    let mut owner = Owner::new(families, LARGE_BUDGETS, Tuning::for_budgets(LARGE_BUDGETS)).await;
    let mut generate = Generator::new(0);
    let large = Vec::from_iter((0..1 << 20).map(|_| generate.random.random_range(b'a'..=b'b')));
    let mutations = [
        Mutation::new("large").put("f", "q", large),
        (0..15_000).fold(Mutation::new("wide"), |row, n| row.put("f", format!("{n:05}"), "")),
        (0..100).fold(Mutation::new("versions"), |row, n| row.put_at("f", "q", n, "")),
    ];
    for mutation in mutations.into_iter().chain((0..3000).map(|n| Mutation::new(format!("deleted{n}")).delete_row())) {
        owner.mutate(&mutation, 100).await.unwrap();
    }
    let (engine, view) = (owner.engine.clone(), owner.region.view());
    let many_nodes = filtered(&["ValueFilter(=, 'binary:x')"; 2000].join(" OR "));
    for (row, select, is_costly) in [
        ("large", filtered("ValueFilter(=, 'regexstring:a[ab]{500}[^ab]')"), true),
        ("large", filtered("SingleColumnValueFilter('f', 'q', =, 'substring:abc')"), true),
        ("wide", Select::new(), true),
        ("versions", many_nodes, true),
        ("versions", Select::new(), false),
    ] {
        let (reader, key) = (view.reader(&select, 100).unwrap(), row.into());
        assert_eq!(can_be_cancelled(&engine, reader.get(&key)).await, is_costly, "{row}");
    }
    let deleted = PageRequest { range: terrace_common::KeyRange::prefix("deleted"), ..PageRequest::default() };
    assert!(can_be_cancelled(&engine, view.scan(&deleted, 100)).await);
}

#[tokio::test]
async fn a_filter_with_too_many_ranges_to_narrow_still_passes_the_right_cells() {
    let mut owner = Owner::new(vec![Family::new("f")], LARGE_BUDGETS, Tuning::for_budgets(LARGE_BUDGETS)).await;
    owner
        .mutate(&["1000", "1001", "1002", "x"].iter().fold(Mutation::new("r"), |row, q| row.put("f", q, "")), 1)
        .await
        .unwrap();
    let prefixes = Vec::from_iter((1000..4000).step_by(2).map(|n| format!("'{n}'"))).join(",");
    let others = ["QualifierFilter(!=, 'binary:y')"; 200].join(" AND ");
    let select =
        filtered(&format!("MultipleColumnPrefixFilter({prefixes}) AND {others} AND ColumnPrefixFilter('1002')"));
    let cells = owner.region.view().reader(&select, 1).unwrap().get(&"r".into()).await.unwrap();
    assert_eq!(Vec::from_iter(cells.into_iter().map(|cell| cell.qualifier)), ["1002"]);
}
