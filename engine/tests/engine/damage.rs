use std::path::Path;
use std::time::{Duration, Instant};

use futures::TryStreamExt;
use object_store::{ObjectStore, ObjectStoreExt};
use terrace_common::{ErrorKind, KeyRange, Mutation, Result, Select, TableId};
use terrace_engine::{Budgets, PageRequest};
use terrace_env::disk::{Access, Disk};
use terrace_store::FileId;

use crate::costs::{load, owner, until};
use crate::owner::{LARGE_BUDGETS, Owner};

async fn count(owner: &Owner) -> Result<u64> {
    let mut request = PageRequest { count_only: true, ..PageRequest::default() };
    let mut rows = 0;
    loop {
        let page = owner.region.view().scan(&request, 9).await?;
        rows += page.counted;
        let Some(rest) = page.rest else { return Ok(rows) };
        request.range = rest;
    }
}

#[tokio::test]
async fn a_damaged_local_copy_is_read_from_the_store_and_replaced() {
    let mut owner = owner(Budgets { cache: 0, ..LARGE_BUDGETS }).await;
    load(&mut owner, 1).await;
    let path = Path::new("/fast").join(owner.region.view().manifest().files().next().unwrap().to_string());
    let read = |owner: &Owner| owner.disk.open(&path, Access::Direct).and_then(|file| file.read_at(50_000, 4)).ok();
    let good = read(&owner);
    owner.disk.open(&path, Access::Direct).unwrap().write_at(50_000, b"oops").unwrap();

    assert_eq!(count(&owner).await.unwrap(), 2000);
    assert!(owner.engine.stats().store_reads > 0);
    until(|| read(&owner) == good).await;
}

#[tokio::test]
async fn a_lost_copy_waits_neither_for_leftovers_to_expire_nor_for_room_that_will_not_come() {
    let mut owner = owner(LARGE_BUDGETS).await;
    load(&mut owner, 1).await;
    let (id, size) = owner.region.view().manifest().sizes().next().unwrap();
    let [own, leftover] = [id, FileId::new(TableId(9))].map(|id| Path::new("/fast").join(id.to_string()));
    owner.disk.rename(&own, &leftover).unwrap();
    owner.options.budgets.fast = owner.region.view().usage().fast_bytes + size / 2;
    owner.restart().await;
    let started = Instant::now();
    until(|| owner.disk.open(&own, Access::Direct).is_ok()).await;
    assert!(started.elapsed() < Duration::from_secs(25));

    owner.region.delete_range(&KeyRange::new("row0001", "")).unwrap();
    owner.disk.remove(&own).unwrap();
    owner.options.budgets.fast = size / 2;
    owner.restart().await;
    assert_eq!(owner.engine.fast_excess(), 0);
    until(|| owner.region.view().is_warm()).await;
}

#[tokio::test]
async fn no_damage_to_the_only_copy_goes_unreported() {
    let mut owner = owner(Budgets { cache: 0, fast: 0, ..LARGE_BUDGETS }).await;
    owner.mutate(&Mutation::new("row").put("f", "q", "value"), 1).await.unwrap();
    owner.flush(1).await;
    owner.compact(terrace_engine::Goal::Demote, 1).await;
    let name = owner.region.view().manifest().files().next().unwrap().to_string();
    let stored: Vec<_> = owner.objects.list(None).try_collect().await.unwrap();
    let location = stored.into_iter().map(|meta| meta.location).find(|path| path.filename() == Some(&name)).unwrap();
    let good = owner.objects.get(&location).await.unwrap().bytes().await.unwrap();

    for at in 0..good.len() {
        let mut bad = good.to_vec();
        bad[at] ^= 1;
        owner.objects.put(&location, bad.into()).await.unwrap();
        owner.crash(at as u64).await;
        let error = owner.region.view().reader(&Select::new(), 9).unwrap().get(&"row".into()).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Corrupt && error.message().contains(&name), "byte {at}: {error}");
    }
    owner.objects.delete(&location).await.unwrap();
    assert!(count(&owner).await.unwrap_err().message().contains("missing from the store"));
}

#[tokio::test]
async fn a_demotion_rewrites_an_sst_that_the_store_has_lost_or_cut_short() {
    for is_lost in [true, false] {
        let mut owner = owner(Budgets { cache: 0, ..LARGE_BUDGETS }).await;
        load(&mut owner, 1).await;
        let id = owner.region.view().manifest().files().next().unwrap();
        let stored: Vec<_> = owner.objects.list(None).try_collect().await.unwrap();
        let meta = stored.into_iter().find(|meta| meta.location.filename() == Some(&id.to_string())).unwrap();
        if is_lost {
            owner.objects.delete(&meta.location).await.unwrap();
        } else {
            let short = owner.objects.get_range(&meta.location, 0..meta.size - 1).await.unwrap();
            owner.objects.put(&meta.location, short.into()).await.unwrap();
        }
        let mut failures = Vec::new();
        while owner.region.view().usage().demotable_bytes > 0 && failures.len() < 2 {
            let job = owner.region.view().planner().plan_compaction(terrace_engine::Goal::Demote, 1).unwrap();
            match job.run().await {
                Ok(output) => assert!(owner.commit(output)),
                Err(error) => failures.push(error.message().to_owned()),
            }
        }
        assert_eq!(failures, [format!("table file {id} is missing or too short in the store")]);
        assert!(owner.region.view().manifest().files().all(|other| other != id));
        assert_eq!(count(&owner).await.unwrap(), 2000);
    }
}
