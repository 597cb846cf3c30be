//! Reading, copying and repairing the SSTs of a pack.

use std::sync::Arc;

use object_store::memory::InMemory;
use terrace_common::{ErrorKind, TableId};
use terrace_env::disk::{Access, Disk};
use terrace_env::sim::SimDisk;

use super::faults::{self, ENDLESS};
use super::flaky::Step::{Garble, Miss, Work};
use crate::{FileCheck, FileId, ObjectId, Store};

fn memory() -> Store {
    Store::over(Arc::new(InMemory::new()))
}

async fn store_with_pack() -> (Store, ObjectId) {
    let (store, pack) = (memory(), ObjectId::new_pack(TableId(1)));
    store.put_object(pack, "aaabbbccc".into()).await.unwrap();
    (store, pack)
}

async fn repair(store: &Store, id: FileId, contents: &[u8]) -> terrace_common::Result<()> {
    let disk = SimDisk::default();
    disk.create_dir_all("/d".as_ref()).unwrap();
    let file = disk.create("/d/copy".as_ref(), Access::Buffered).unwrap();
    file.write_at(0, contents).unwrap();
    store.upload(id, &file, contents.len() as u64).await
}

#[tokio::test]
async fn an_sst_is_read_at_its_offset_and_copied_without_its_neighbours() {
    let (store, pack) = store_with_pack().await;
    let (id, backup) = (pack.sst_at(3), memory());
    assert_eq!(store.read(id, 2..3).await.unwrap(), "b");
    assert_eq!(store.list_files().await.unwrap(), [pack]);
    store.copy_file(id, 3, &backup, id.unpacked()).await.unwrap();
    assert_eq!(backup.list_files_of(None).await.unwrap(), [(id.unpacked().object(), Some(3))]);
    assert_eq!(backup.read(id.unpacked(), 0..3).await.unwrap(), "bbb");
    assert_eq!(store.copy_file(id, 3, &backup, id).await.unwrap_err().kind(), ErrorKind::Invalid);

    let damage = store.find_damage(pack.sst_at(6), 5, FileCheck::Quick).await.unwrap();
    assert_eq!(damage.unwrap(), "it has 3 bytes instead of 5");
}

#[tokio::test]
async fn a_repair_keeps_the_other_ssts_and_repairs_in_any_order_rebuild_a_lost_pack() {
    let (store, pack) = store_with_pack().await;
    let whole = async || store.read(pack.sst_at(0), 0..9).await.unwrap();
    repair(&store, pack.sst_at(3), b"BBB").await.unwrap();
    assert_eq!(whole().await, "aaaBBBccc");

    store.delete_file(pack).await.unwrap();
    for (offset, contents) in [(3, b"yyy"), (6, b"zzz"), (0, b"xxx")] {
        repair(&store, pack.sst_at(offset), contents).await.unwrap();
    }
    assert_eq!(whole().await, "xxxyyyzzz");
    assert_eq!(repair(&store, pack.sst_at(u32::MAX), b"!").await.unwrap_err().kind(), ErrorKind::Corrupt);
}

/// The clock is paused, so that no hedged read takes a step of the plan.
#[tokio::test(start_paused = true)]
async fn a_repair_that_gets_a_wrong_answer_leaves_the_pack_alone() {
    let ((store, flaky, _), pack) = (faults::store(ENDLESS, "").await, ObjectId::new_pack(TableId(1)));
    store.put_object(pack, "aaabbbccc".into()).await.unwrap();
    // Each look at the pack asks for its size, and then for its bytes.
    for steps in [vec![Work, Garble], vec![Work, Work, Work, Garble], vec![Miss], vec![Miss, Miss]] {
        flaky.plan(steps.clone());
        let outcome = repair(&store, pack.sst_at(3), b"BBB").await;
        flaky.plan([]);
        assert_eq!(store.read(pack.sst_at(0), 0..9).await.unwrap(), "aaabbbccc", "{steps:?}");
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Unavailable, "{steps:?}");
    }
}
