//! The fuzz target for SSTs. See [`terrace_common::fuzz`].

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use object_store::memory::InMemory;
use terrace_common::codec::crc32c_append;
use terrace_common::fuzz::patch;
use terrace_common::{Family, FamilyId, KeyRange, Mutation, Result, Schema, Select, TableId};
use terrace_env::disk::{Access, Disk};
use terrace_env::sim::SimDisk;
use terrace_store::sst::{FOOTER_BYTES, check_local, envelope};
use terrace_store::{Manifest, Store};
use tokio::runtime::{Builder, Runtime};

use crate::engine::Engine;
use crate::options::{Budgets, Options, Tuning};
use crate::read::PageRequest;
use crate::region::Region;

const ROWS: u8 = 12;

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

/// Opens a region with tiny blocks and pieces, no cache and no local copies.
async fn open(manifest: Manifest) -> (Engine, Region) {
    let budgets = Budgets { cache: 0, memtables: 1 << 20, fast: 0 };
    let tuning = Tuning {
        block_min_bytes: 64,
        block_max_bytes: 128,
        partition_bytes: 64,
        piece_bytes: 64,
        ..Tuning::for_budgets(budgets)
    };
    let options = Options::new("/fast".into(), Store::over(Arc::new(InMemory::new())), budgets);
    let engine = Engine::open(Options { disk: Arc::new(SimDisk::default()), tuning, ..options }).await.unwrap();
    let families = vec![(FamilyId(1), Family::new("f").versions(2))];
    let schema =
        Schema { id: TableId(1), name: "t".into(), generation: 1, enabled: true, families, ..Schema::default() };
    let region = Region::open(&engine, schema.into(), KeyRange::all(), manifest).unwrap();
    (engine, region)
}

struct IntactSst {
    manifest: Manifest,
    bytes: Vec<u8>,
    envelopes: Vec<Range<usize>>,
}

async fn write_intact_sst() -> IntactSst {
    let (engine, region) = open(Manifest::default()).await;
    for row in 0..ROWS {
        let puts =
            (0..1 + row % 4 * 3).map(|column| (column / 2, u64::from(column), vec![row; 9 * usize::from(column)]));
        let deleted = Mutation::new([row]).delete_column_up_to("f", [row % 3], 1);
        let mutation =
            puts.fold(deleted, |mutation, (column, time, value)| mutation.put_at("f", [column], time, value));
        region.apply(&region.view().write_evaluator().blind(&mutation, 9).unwrap()).unwrap();
    }
    region.seal(1);
    region.apply_edit(&region.view().planner().plan_flush(9).unwrap().run().await.unwrap().edit).unwrap();
    let manifest = region.view().manifest();
    let (id, size) = manifest.sizes().next().unwrap();
    let (bytes, mut envelopes, mut start) = (engine.store().read(id, 0..size).await.unwrap().to_vec(), Vec::new(), 0);
    for end in 0..=(size - FOOTER_BYTES) as usize {
        if end > start + 4 && envelope::check(&bytes[start..end], start as u64).is_ok() {
            envelopes.push(std::mem::replace(&mut start, end)..end);
        }
    }
    IntactSst { manifest, bytes, envelopes }
}

/// Patches an SST with `input`, recomputes its checksums, and reads it in every way. Returns whether all reads succeed.
pub fn table(input: &[u8]) -> bool {
    static INTACT: LazyLock<IntactSst> = LazyLock::new(|| runtime().block_on(write_intact_sst()));
    let (IntactSst { manifest, envelopes, .. }, mut bytes) = (&*INTACT, INTACT.bytes.clone());
    patch(&mut bytes, input);
    let footer = bytes.len() - FOOTER_BYTES as usize;
    let checked = envelopes.iter().map(|envelope| (envelope.clone(), envelope.start)).chain([(footer..footer + 20, 0)]);
    for (place, seed) in checked {
        let (covered, crc) = bytes[place].split_last_chunk_mut().unwrap();
        *crc = crc32c_append(seed as u32, covered).to_le_bytes();
    }
    runtime().block_on(async {
        let ((engine, region), (id, size)) = (open(manifest.clone()).await, manifest.sizes().next().unwrap());
        let file = SimDisk::default().create("/file".as_ref(), Access::Direct).unwrap();
        file.write_at(0, &bytes).unwrap();
        engine.store().upload(id, &file, size).await.unwrap();
        let (view, select) = (region.view(), Select::new().versions(2));
        let mut outcomes: Vec<Result<()>> = vec![check_local(&file, size).await];
        for reverse in [false, true] {
            outcomes.push(view.scan(&PageRequest { reverse, ..PageRequest::default() }, 9).await.map(drop));
        }
        for row in 0..ROWS {
            outcomes.push(view.reader(&select, 9).unwrap().get(&vec![row].into()).await.map(drop));
        }
        outcomes.iter().all(Result::is_ok)
    })
}

#[test]
fn a_mutated_sst_is_refused_or_read() {
    let read = terrace_common::fuzz::mutations(&[0; 3], 300).filter(|input| table(input)).count();
    assert!(table(&[]) && (1..300).contains(&read), "{read}");
}
