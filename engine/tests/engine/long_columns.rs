//! What a column with a long history costs, counted in bytes that are read or allocated.

use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{
    Cell, ClusterVersion, Compression, Condition, ErrorKind, Family, Filter, KeyRange, Mutation, Select,
    SharedClusterVersion, limits,
};
use terrace_engine::{Bulk, Goal, Options, PageRequest, Put, Region, Tuning};
use terrace_env::disk::OsDisk;
use terrace_store::manifest::{FileEntry, RunEntry, TreeManifest};
use terrace_store::{FileId, Manifest, Store};

use crate::allocations::{counted_bytes, is_alone, peak_bytes};
use crate::costs::UNCACHED;
use crate::owner::Owner;

const MIB: usize = 1 << 20;

async fn owner(versions: u32) -> Owner {
    let family = Family::new("f").versions(versions).compression(Compression::None);
    Owner::new(vec![family], UNCACHED, Tuning::for_budgets(UNCACHED)).await
}

async fn at_version_1(mut owner: Owner) -> Owner {
    owner.options.cluster_version = SharedClusterVersion::new(ClusterVersion::V1);
    owner.restart().await;
    owner
}

fn puts(timestamps: impl Iterator<Item = u64>, bytes: usize) -> Mutation {
    timestamps.fold(Mutation::new("r"), |row, at| row.put_at("f", "q", at, vec![at as u8; bytes]))
}

async fn get(owner: &Owner, select: Select) -> terrace_common::Result<Vec<Cell>> {
    owner.region.view().reader(&select, 1 << 40).unwrap().get(&"r".into()).await
}

/// The timestamps that a get returns, and the bytes that it reads from files.
async fn get_cost(owner: &Owner, select: Select) -> (Vec<u64>, usize) {
    let before = owner.engine.stats().read_bytes;
    let timestamps = get(owner, select).await.unwrap().iter().map(|cell| cell.timestamp).collect();
    (timestamps, (owner.engine.stats().read_bytes - before) as usize)
}

#[tokio::test]
async fn a_put_copies_one_piece_of_a_long_history_and_leaves_no_tiny_pieces() {
    let mut owner = owner(u32::MAX).await;
    owner.mutate(&puts(1..=20_000, 100), 1).await.unwrap();
    let (view, before) = (owner.region.view(), owner.engine.stats().memtable_bytes);
    let apply = |mutation| owner.region.apply(&view.write_evaluator().blind(&mutation, 1).unwrap()).unwrap();
    let ((), bytes) = counted_bytes(|| (20_001..=21_000).for_each(|at| apply(puts(at..=at, 100))));
    assert!(bytes / 1000 < 40_000, "{bytes} bytes");
    assert!(owner.engine.stats().memtable_bytes - before < 1000 * 120);

    let trim = |at| apply(puts(at + 21_000..=at + 21_000, 100).delete_column_up_to("f", "q", at));
    let ((), bytes) = counted_bytes(|| (1..=1000).for_each(trim));
    assert!(bytes / 1000 < 80_000, "{bytes} bytes");
    assert_eq!(get(&owner, Select::new().versions(u32::MAX)).await.unwrap().len(), 21_000);
}

#[tokio::test]
async fn a_get_reads_only_the_pieces_that_it_needs() {
    let mut owner = owner(1_000_000).await;
    for run in 0..2 {
        owner.mutate(&puts((1..=10_000).filter(|at| at % 2 == run), 1000).put_at("f", "z", 7, ""), 1).await.unwrap();
        owner.flush(1).await;
    }
    owner.mutate(&puts(10_001..=10_100, 1000), 1).await.unwrap();
    for (select, expected) in [
        (Select::new(), vec![10_100, 7]),
        (Select::new().column("f", "q").time_range(..5000), vec![4999]),
        (Select::new().versions(u32::MAX).time_range(6..9), vec![8, 7, 6, 7]),
    ] {
        let (timestamps, bytes) = get_cost(&owner, select).await;
        assert!(timestamps == expected && bytes < MIB / 2, "{timestamps:?}, {bytes} bytes");
    }
}

#[tokio::test]
async fn the_newest_large_version_is_read_alone_and_an_increment_reads_no_history() {
    let mut owner = owner(100).await;
    owner.mutate(&puts(1..=10, MIB), 1).await.unwrap();
    owner.flush(1).await;
    let (timestamps, bytes) = get_cost(&owner, Select::new()).await;
    assert!(timestamps == [10] && bytes < MIB + MIB / 8, "{timestamps:?}, {bytes} bytes");

    owner.mutate(&Mutation::new("r").put_at("f", "q", 11, [0; 8]), 1).await.unwrap();
    owner.flush(1).await;
    owner.compact(Goal::Full, 1).await;
    let before = owner.engine.stats().read_bytes;
    owner.mutate(&Mutation::new("r").increment("f", "q", 1), 12).await.unwrap();
    assert!(owner.engine.stats().read_bytes - before < 100_000);
}

#[tokio::test]
async fn a_condition_reads_no_history_when_its_mutation_rewrites_another_column() {
    let mut owner = owner(100).await;
    owner.mutate(&puts(1..=10, MIB).put_at("f", "z", 1, "").put_at("f", "z", 2, ""), 1).await.unwrap();
    owner.flush(1).await;
    let before = owner.engine.stats().read_bytes;
    let mutation = Mutation::new("r").delete_version("f", "z", 2).when(Condition::present("f", "q"));
    assert!(owner.mutate(&mutation, 1).await.unwrap().applied);
    let bytes = (owner.engine.stats().read_bytes - before) as usize;
    assert!(bytes < 5 * MIB, "{bytes} bytes");
    assert_eq!(get_cost(&owner, Select::new().versions(2)).await.0, [10, 9, 1]);
}

#[tokio::test]
async fn a_scan_pages_through_a_column_and_reads_it_about_once() {
    let mut owner = owner(u32::MAX).await;
    owner.options.tuning.page_bytes = 64 << 10;
    owner.restart().await;
    owner.mutate(&puts(1..=8000, 1000), 1).await.unwrap();
    owner.flush(1).await;
    let (before, mut pages) = (owner.engine.stats().read_bytes, 1);
    let request = PageRequest { select: Select::new().versions(7000), ..PageRequest::default() };
    let (rows, _) = owner.scan(request, 1, async |_| pages += 1).await;
    assert!(rows[0].cells.iter().map(|cell| cell.timestamp).eq((1001..=8000).rev()));
    let bytes = (owner.engine.stats().read_bytes - before) as usize;
    assert!(pages > 10 && bytes < 24 * MIB, "{pages} pages, {bytes} bytes");
}

#[tokio::test]
async fn cluster_version_1_writes_a_column_whole_and_the_first_compaction_after_it_cuts_it() {
    let mut owner = at_version_1(owner(u32::MAX).await).await;
    owner.options.tuning.page_bytes = 1000;
    owner.restart().await;
    owner.mutate(&puts(1..=4000, 1000), 1).await.unwrap();
    owner.flush(1).await;
    let (timestamps, bytes) = get_cost(&owner, Select::new()).await;
    assert!(timestamps == [4000] && bytes > 4_000_000, "{bytes} bytes");
    let request = PageRequest { select: Select::new().versions(u32::MAX), ..PageRequest::default() };
    assert_eq!(owner.region.view().scan(&request, 1).await.unwrap().rows[0].cells.len(), 4000);

    owner.options.cluster_version.raise(ClusterVersion::V2);
    owner.mutate(&puts(2000..=6000, 1000), 1).await.unwrap();
    owner.flush(1).await;
    owner.compact(Goal::Full, 1).await;
    let (timestamps, bytes) = get_cost(&owner, Select::new().time_range(..1000)).await;
    assert!(timestamps == [999] && bytes < MIB / 2, "{bytes} bytes");
    assert_eq!(get(&owner, Select::new().versions(u32::MAX)).await.unwrap().len(), 6000);
}

#[tokio::test]
async fn expired_versions_stay_only_above_a_live_one_however_many_pieces_they_fill() {
    let mut owner = owner(u32::MAX).await;
    let expiring = |timestamps| puts(timestamps, 100).ttl(std::time::Duration::from_millis(50_000));
    for mutation in [expiring(1..=10_000), puts(10_001..=10_001, 0), expiring(10_002..=20_000)] {
        owner.mutate(&mutation, 1).await.unwrap();
    }
    owner.flush(1).await;
    owner.compact(Goal::Full, 100_000).await;
    // An expired version takes five bytes.
    assert!((45_000..60_000).contains(&owner.region.view().usage().fast_bytes));
    assert_eq!(get_cost(&owner, Select::new().versions(u32::MAX)).await.0, [10_001]);
}

/// In the order that moves every earlier version, if they are kept in a sorted list. That would take minutes here.
#[tokio::test]
async fn one_mutation_takes_many_versions_and_deletes_of_them() {
    let mut owner = owner(u32::MAX).await;
    let expired = puts(1..=60_000, 0).ttl(std::time::Duration::from_millis(1));
    let mutation = (1..60_000).fold(expired, |mutation, at| mutation.delete_version("f", "q", at));
    owner.mutate(&mutation.put_at("f", "q", 1 << 50, "v"), 1 << 30).await.unwrap();
    assert_eq!(get_cost(&owner, Select::new().versions(u32::MAX)).await.0, [1 << 50]);
}

#[tokio::test]
async fn a_bulk_load_sorts_the_cells_of_a_long_row_as_puts_would_leave_them() {
    let families = vec![Family::new("a").versions(300), Family::new("b").versions(2), Family::new("c")];
    let mut owner = Owner::new(families, UNCACHED, Tuning::for_budgets(UNCACHED)).await;
    let (dir, schema, store) =
        (tempfile::tempdir().unwrap(), owner.region.view().schema().clone(), owner.options.store.clone());
    let mut bulk = Bulk::new(dir.path().into(), store, (*schema).clone(), 1, ClusterVersion::V2).await.unwrap();
    for n in 0..6000u64 {
        let row = if n % 100 == 0 { ["q", "s"][n as usize / 100 % 2] } else { "r" };
        let (family, qualifier) =
            (["a", "b"][n as usize % 2], [&b""[..], b"\0", b"\0\x01", b"\0\0", b"q"][n as usize % 5]);
        let (timestamp, value) = (n * n / 7 % 499, n.to_be_bytes().repeat(30));
        owner.mutate(&Mutation::new(row).put_at(family, qualifier, timestamp, &value), 1).await.unwrap();
        let put =
            Put { family: family.into(), qualifier: qualifier.into(), timestamp: Some(timestamp), value: value.into() };
        bulk.add(row.as_bytes(), &[put]).unwrap();
    }
    let request = PageRequest { select: Select::new().versions(u32::MAX), ..PageRequest::default() };
    let expected = owner.scan(request.clone(), 1, async |_| {}).await;
    let part = bulk.sort().unwrap().write_part(&KeyRange::all(), u64::MAX).await.unwrap().unwrap();
    let manifest = part.upload(&Vec::from_iter((0..part.files()).map(|_| FileId::new(schema.id)))).await.unwrap();
    owner.region = Region::open(&owner.engine, schema, KeyRange::all(), manifest).unwrap();
    assert!(expected.0.len() == 3 && owner.scan(request, 1, async |_| {}).await == expected);
}

#[tokio::test]
async fn a_bulk_load_with_overlong_keys_or_countless_runs_is_refused() {
    let view = owner(1).await.region.view();
    let run = |end: Vec<u8>| RunEntry { level: 0, files: vec![FileEntry { end: end.into(), ..FileEntry::default() }] };
    for runs in [vec![run(vec![1; 40_000])], vec![run(vec![1]); 2000]] {
        let trees = vec![TreeManifest { family: 1, runs, ..TreeManifest::default() }];
        let error = view.check_load(Manifest { trees, ..Manifest::default() }, 1).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains("the limit is"), "{error}");
    }
}

/// The history takes 400 MiB on a real disk, which is more than any read may hold.
#[tokio::test]
async fn nothing_holds_a_whole_history_in_memory() {
    if !is_alone("long_columns::nothing_holds_a_whole_history_in_memory") {
        return;
    }
    let (mut owner, dir) = (owner(u32::MAX).await, tempfile::tempdir().unwrap());
    std::fs::create_dir(dir.path().join("store")).unwrap();
    let store = Store::open(dir.path().join("store").to_str().unwrap()).unwrap();
    store.claim(terrace_common::ClusterId(1)).await.unwrap();
    let options = Options { disk: Arc::new(OsDisk), dir: dir.path().join("fast"), store, ..owner.options.clone() };
    owner.engine = terrace_engine::Engine::open(options.clone()).await.unwrap();
    let (schema, value) = (owner.region.view().schema().clone(), vec![7; MIB]);

    let mut bulk =
        Bulk::new(dir.path().join("bulk"), options.store, (*schema).clone(), 1, ClusterVersion::V2).await.unwrap();
    for at in 1..=400 {
        let put = Put { family: "f".into(), qualifier: b"q"[..].into(), timestamp: Some(at), value: value[..].into() };
        bulk.add(b"r", &[put]).unwrap();
    }
    let mut sorted = bulk.sort().unwrap();
    let (part, peak) = peak_bytes(sorted.write_part(&KeyRange::all(), u64::MAX)).await;
    assert!(peak < 200 * MIB, "a bulk load took {peak} bytes");
    let manifest = part.unwrap().unwrap().upload(&[FileId::new(schema.id)]).await.unwrap();
    owner.region = Region::open(&owner.engine, schema, KeyRange::all(), manifest).unwrap();
    owner.mutate(&puts(401..=401, MIB), 1).await.unwrap();
    owner.flush(1).await;
    let ((), peak) = peak_bytes(owner.compact(Goal::Full, 1)).await;
    assert!(peak < 100 * MIB, "a compaction took {peak} bytes");

    let all = Select::new().versions(u32::MAX);
    let (cells, peak) = peak_bytes(get(&owner, all.clone().filter(Filter::KeyOnly { length_as_value: false }))).await;
    assert!(cells.unwrap().len() == 401 && peak < 20 * MIB, "a get of keys took {peak} bytes");
    let (cells, peak) = peak_bytes(get(&owner, all)).await;
    assert!(cells.unwrap_err().message().contains("past the limit") && peak < limits::GET_BYTES + 20 * MIB);
    let (outcome, peak) = peak_bytes(owner.mutate(&Mutation::new("r").delete_version("f", "q", 5), 1)).await;
    let error = outcome.unwrap_err();
    assert!(error.kind() == ErrorKind::Invalid && error.message().contains("rewrites all versions"), "{error}");
    assert!(peak < limits::GET_BYTES + 20 * MIB, "a refused delete took {peak} bytes");
    let (row, qualifier) = (Bytes::from("r"), Bytes::from("q"));
    assert_eq!(owner.region.view().write_evaluator().backdate(&row, "f", &qualifier, 400, 401).await, Ok(None));

    // The error's advice works.
    owner.mutate(&Mutation::new("r").delete_column_up_to("f", "q", 398), 1).await.unwrap();
    owner.mutate(&Mutation::new("r").delete_version("f", "q", 400), 1).await.unwrap();
    assert_eq!(get_cost(&owner, Select::new().versions(9)).await.0, [401, 399]);
}
