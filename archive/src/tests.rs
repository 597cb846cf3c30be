use std::ops::RangeInclusive;

use bytes::Bytes;
use terrace_common::{ClusterId, KeyRange, TableId};
use terrace_proto::cluster::change_record::{Change, Merge, Writes};
use terrace_proto::cluster::{ChangeRecord, Chunk};
use terrace_store::Store;

use crate::*;

const TABLE: TableId = TableId(7);

struct Fixture {
    dir: tempfile::TempDir,
    store: Store,
    archive: Archive,
}

impl Fixture {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path().to_str().unwrap()).unwrap();
        Self { archive: Archive::new(store.clone()), store, dir }
    }

    async fn put(&self, chunks: impl IntoIterator<Item = Chunk>) -> Object {
        let mut builder = ObjectBuilder::default();
        chunks.into_iter().for_each(|chunk| builder.push(chunk).unwrap());
        let new = builder.finish(ClusterId(1)).unwrap().unwrap();
        new.upload(&self.store).await.unwrap();
        new.object
    }

    /// The sequences after a position, and what ends them.
    async fn follow(&self, start: &str, end: &str, sequence: u64) -> (Vec<u64>, PageEnd) {
        let mut at = Position { range: KeyRange::new(start, end), sequence, changed_ms: sequence };
        let mut sequences = Vec::new();
        loop {
            let page = self.archive.read(TABLE, &at, 1).await.unwrap();
            for record in page.chunks.iter().flat_map(|chunk| &chunk.records) {
                sequences.push(record.sequence);
                (at.sequence, at.changed_ms) = (record.sequence, record.committed_ms);
            }
            if page.end != PageEnd::More {
                return (sequences, page.end);
            }
        }
    }
}

fn chunk(start: &str, end: &str, sequences: RangeInclusive<u64>) -> Chunk {
    let record = |sequence: u64| {
        let writes = Writes { deltas: vec![sequence.to_string().into()], transactions: Vec::new() };
        ChangeRecord { sequence, committed_ms: sequence, change: Some(Change::Writes(writes)) }
    };
    let (range, families) = (Some(KeyRange::new(start, end).into()), [(1, "f".to_owned())].into());
    Chunk { table_id: TABLE.0, range, families, records: sequences.map(record).collect() }
}

fn merged(lower_sequence: u64, upper_sequence: u64, last: u64) -> Chunk {
    let mut chunk = chunk("", "", lower_sequence.max(upper_sequence) + 1..=last);
    chunk.records[0].change = Some(Change::Merge(Merge { key: "m".into(), lower_sequence, upper_sequence }));
    chunk
}

fn divides_at_m() -> PageEnd {
    PageEnd::Divides(Bytes::from("m"))
}

#[tokio::test]
async fn changes_come_back_as_written_once_each_and_without_other_tables() {
    let fixture = Fixture::new();
    let shared = fixture.put([Chunk { table_id: 8, ..chunk("", "", 1..=9) }, chunk("", "", 1..=3)]).await;
    let own = fixture.put([chunk("", "", 2..=4), chunk("", "", 5..=6)]).await;
    assert_eq!((shared.table, own.table), (None, Some(TABLE)));
    assert_eq!(list_all(&fixture.store).await.unwrap(), [shared, own]);
    let page = fixture.archive.read(TABLE, &Position::default(), usize::MAX).await.unwrap();
    assert_eq!(page, Page { chunks: vec![chunk("", "", 1..=3), chunk("", "", 4..=6)], end: PageEnd::Head });
    assert_eq!(fixture.follow("", "", 5).await, (vec![6], PageEnd::Head));
}

#[tokio::test]
async fn a_reader_follows_its_keys_through_a_split_and_a_merge() {
    let fixture = Fixture::new();
    fixture.put([merged(5, 7, 9), chunk("m", "", 4..=7)]).await;
    fixture.put([chunk("", "", 1..=3), chunk("", "m", 4..=5)]).await;
    assert_eq!(fixture.follow("", "", 0).await, (vec![1, 2, 3], divides_at_m()));
    assert_eq!(fixture.follow("", "m", 3).await, (vec![4, 5, 8, 9], PageEnd::Head));
    assert_eq!(fixture.follow("m", "", 3).await, (vec![4, 5, 6, 7, 8, 9], PageEnd::Head));
    assert_eq!(fixture.follow("a", "b", 0).await, (vec![1, 2, 3, 4, 5, 8, 9], PageEnd::Head));
}

#[tokio::test]
async fn a_merge_does_not_hide_the_missing_changes_of_one_side() {
    let fixture = Fixture::new();
    fixture.put([merged(3, 5, 6)]).await;
    assert_eq!(fixture.follow("", "", 3).await, (vec![], divides_at_m()));
    assert_eq!(fixture.follow("", "m", 3).await, (vec![6], PageEnd::Head));
    assert_eq!(fixture.follow("m", "", 3).await, (vec![], PageEnd::Gap { next_ms: 6, is_new_line: false }));

    let fixture = Fixture::new();
    fixture.put([merged(3, 3, 4)]).await;
    assert_eq!(fixture.follow("", "", 3).await, (vec![4], PageEnd::Head));
}

#[tokio::test]
async fn a_gap_is_reported_until_it_is_filled_and_a_salvage_is_told_from_it() {
    let fixture = Fixture::new();
    fixture.put([chunk("", "", 1..=2), chunk("", "", 4..=4), chunk("", "", LINE_STEP + 1..=LINE_STEP + 1)]).await;
    assert_eq!(fixture.follow("", "", 0).await, (vec![1, 2], PageEnd::Gap { next_ms: 4, is_new_line: false }));
    fixture.put([chunk("", "", 3..=3)]).await;
    let salvage = PageEnd::Gap { next_ms: LINE_STEP + 1, is_new_line: true };
    assert_eq!(fixture.follow("", "", 2).await, (vec![3, 4], salvage));
}

#[tokio::test]
async fn changes_after_a_clock_reset_are_found() {
    let fixture = Fixture::new();
    let mut after_reset = chunk("", "", 51..=51);
    after_reset.records[0].committed_ms = 1;
    fixture.put([after_reset]).await;
    fixture.put([chunk("", "", 52..=52)]).await;
    assert_eq!(fixture.follow("", "", 50).await, (vec![51, 52], PageEnd::Head));
}

#[tokio::test]
async fn a_reader_survives_a_rewrite() {
    let fixture = Fixture::new();
    let old = fixture.put([chunk("", "", 1..=3)]).await;
    assert_eq!(fixture.follow("", "", 0).await.0, [1, 2, 3]);
    fixture.put([chunk("", "", 1..=3)]).await;
    fixture.store.delete(&old.name).await.unwrap();
    assert_eq!(fixture.follow("", "", 0).await, (vec![1, 2, 3], PageEnd::Head));
}

#[tokio::test]
async fn any_damage_is_reported_unless_another_object_has_the_changes() {
    let mut fixture = Fixture::new();
    let object = fixture.put([chunk("", "", 1..=2)]).await;
    let path = fixture.dir.path().join(&object.name);
    let intact = std::fs::read(&path).unwrap();
    for at in 0..intact.len() {
        let mut flipped = intact.clone();
        flipped[at] ^= 0x10;
        for damaged in [&flipped[..], &intact[..at]] {
            std::fs::write(&path, damaged).unwrap();
            fixture.archive = Archive::new(fixture.store.clone());
            assert_eq!(fixture.follow("", "", 0).await, (vec![], PageEnd::Damaged(object.name.clone())), "{at}");
        }
    }
    std::fs::write(&path, [&[!intact[0]], &intact[1..]].concat()).unwrap();
    fixture.archive = Archive::new(fixture.store.clone());
    fixture.put([chunk("", "", 1..=3)]).await;
    assert_eq!(fixture.follow("", "", 0).await, (vec![1, 2, 3], PageEnd::Head));
}

#[tokio::test]
async fn a_large_chunk_is_cut_and_a_large_index_is_read() {
    let fixture = Fixture::new();
    let mut large = chunk("", "", 1..=5);
    for record in &mut large.records {
        record.change = Some(Change::Load(vec![0; 600 << 10].into()));
    }
    let key = |number: u64| format!("{:x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let others = (1..4000).map(|number| Chunk { table_id: 8, ..chunk(&key(number), "", 1..=1) });
    let object = fixture.put(others.chain([large.clone()])).await;
    let stored = fixture.archive.entries(TABLE, &KeyRange::all(), 0..u64::MAX).await.unwrap();
    let lasts: Vec<_> = stored.iter().map(|chunk| (chunk.entry.last_sequence, chunk.entry.has_load)).collect();
    assert_eq!(lasts, [(2, true), (4, true), (5, true)]);
    assert!(object.size - stored[2].extent().end > 32 << 10);
    let read = fixture.archive.read_chunks(&stored.iter().collect::<Vec<_>>()).await.unwrap().unwrap();
    assert_eq!(read.into_iter().flat_map(|chunk| chunk.records).collect::<Vec<_>>(), large.records);
}
