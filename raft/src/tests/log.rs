//! The log by itself.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_common::codec::crc32c;
use terrace_common::{ErrorKind, NodeId, ReplicaId, Result};
use terrace_env::disk::{Access, Disk, OsDisk};
use terrace_env::sim::{SimDisk, test_seed};
use terrace_env::time::Instant;
use tokio::sync::oneshot;

use super::openraft_contract::pause_writer;
use super::unconnected_replica;
use crate::GroupId;
use crate::consensus::{
    Command, Entry, INITIAL_LOG_ID, LogId, Membership, Payload, SnapshotMeta, StoredMembership, StoredSnapshot,
    TypeConfig, Vote, log_id,
};
use crate::group::Applier;
use crate::log::{GroupLog, Log};

const GROUP: GroupId = GroupId(1);
/// A budget that gives segments of 4 KiB.
const BUDGET: u64 = 32 << 10;

fn open(disk: &SimDisk) -> Result<Log> {
    Log::open(Arc::new(disk.clone()), Path::new("/data"), NodeId(1), BUDGET)
}

fn snapshot_at(last: LogId) -> StoredSnapshot {
    let membership = StoredMembership::new(Some(INITIAL_LOG_ID), Membership::new_with_defaults(vec![[1].into()], []));
    StoredSnapshot {
        meta: SnapshotMeta { last_log_id: Some(last), last_membership: membership },
        snapshot: last.to_string().into(),
    }
}

fn entry(term: u64, index: u64, bytes: usize) -> Entry {
    Entry { log_id: log_id(term, 1, index), payload: Payload::Normal(Command::new(vec![index as u8; bytes].into())) }
}

async fn append(log: &GroupLog, entries: Vec<Entry>) -> Result<()> {
    let (sender, durable) = oneshot::channel();
    log.append(entries, Box::new(|outcome| sender.send(outcome).unwrap())).await?;
    durable.await.unwrap()
}

struct Blank;

impl StoreBuilder<TypeConfig, GroupLog, Applier, Log> for Blank {
    async fn build(&self) -> Result<(Log, GroupLog, Applier), StorageError<TypeConfig>> {
        let log = open(&SimDisk::default()).unwrap();
        log.seed(GROUP, ReplicaId(1), StoredSnapshot { meta: SnapshotMeta::default(), snapshot: Bytes::new() }, None)
            .await
            .unwrap();
        let group = log.group(GROUP).unwrap();
        Ok((log, group.clone(), Applier::new(Arc::new(unconnected_replica(group)))))
    }
}

#[tokio::test]
async fn openrafts_storage_suite_passes() {
    Suite::test_all(Blank).await.unwrap();
}

/// All that the log holds of one replica.
#[derive(Debug, Clone, PartialEq)]
struct Model {
    replica: ReplicaId,
    vote: Option<Vote>,
    snapshot: LogId,
    purged: LogId,
    entries: Vec<Entry>,
}

async fn contents(log: &Log) -> BTreeMap<GroupId, Model> {
    let mut groups = BTreeMap::new();
    for id in log.groups() {
        let group = log.group(id).unwrap();
        let stored = group.snapshot().unwrap();
        let snapshot = stored.meta.last_log_id.unwrap();
        assert_eq!(stored.snapshot, snapshot_at(snapshot).snapshot);
        let entries = group.read(0..u64::MAX, u64::MAX).await.unwrap();
        groups.insert(
            id,
            Model { replica: group.replica, vote: group.vote(), snapshot, purged: group.purged().unwrap(), entries },
        );
    }
    groups
}

/// Makes one random change to the log and to its model, and waits until it is durable. `step` must rise with each call.
async fn change(log: &Log, models: &mut BTreeMap<GroupId, Model>, step: u64, random: &mut SmallRng) -> Result<()> {
    let id = GroupId(random.random_range(0..3));
    let (Some(model), Some(group)) = (models.get_mut(&id), log.group(id)) else {
        models.insert(
            id,
            Model {
                replica: ReplicaId(step),
                vote: None,
                snapshot: INITIAL_LOG_ID,
                purged: INITIAL_LOG_ID,
                entries: vec![],
            },
        );
        return log.seed(id, ReplicaId(step), snapshot_at(INITIAL_LOG_ID), None).await.map(|seeded| assert!(seeded));
    };
    let last = model.entries.last().map_or(model.purged, |entry| entry.log_id);
    match random.random_range(0..40) {
        0 => {
            models.remove(&id);
            log.remove(id)?.await
        }
        1 => {
            model.snapshot = log_id(step, 1, last.index + 5);
            model.purged = model.snapshot;
            model.entries.clear();
            group.install_snapshot(snapshot_at(model.snapshot)).await
        }
        2..4 => group.write_vote(*model.vote.insert(Vote::new(step, 1))).await,
        4..7 => {
            let from = random.random_range(model.snapshot.index..=last.index) + 1;
            model.entries.retain(|entry| entry.log_id.index < from);
            group.truncate_from(from)?;
            append(&group, vec![]).await
        }
        7..14 => {
            model.snapshot = last;
            group.write_snapshot(snapshot_at(last)).await
        }
        14..22 => {
            model.purged = model.snapshot;
            model.entries.retain(|entry| entry.log_id > model.purged);
            group.purge_through(model.purged)?;
            append(&group, vec![]).await
        }
        _ => {
            let indexes = last.index + 1..=last.index + random.random_range(1..4);
            let entries: Vec<_> = indexes.map(|index| entry(step, index, random.random_range(0..1500))).collect();
            model.entries.extend(entries.clone());
            append(&group, entries).await
        }
    }
}

#[tokio::test]
async fn a_power_loss_at_any_point_keeps_all_that_was_acknowledged() {
    let mut random = SmallRng::seed_from_u64(test_seed());
    let mut disk = SimDisk::default();
    let (mut acknowledged, mut attempted) = (BTreeMap::new(), BTreeMap::new());
    let mut step = 1;
    for _ in 0..300 {
        disk.fail_after(random.random_range(0..80));
        if let Ok(log) = open(&disk) {
            let found = contents(&log).await;
            assert!(
                found == acknowledged || found == attempted,
                "{found:?} is neither {acknowledged:?} nor {attempted:?}"
            );
            attempted = found;
            loop {
                acknowledged = attempted.clone();
                step += 1;
                if random.random_ratio(1, 3) {
                    // It races with the change, which may queue records of a group while that is being copied.
                    log.rewrite((0..3).map(GroupId).filter(|_| random.random()).collect());
                }
                if change(&log, &mut attempted, step, &mut random).await.is_err() {
                    break;
                }
            }
            log.close().await;
        }
        disk = disk.crash(random.random());
    }
    assert_eq!(open(&disk).map(drop), Ok(()));
    assert!(step > 1000, "the log kept refusing to open");
    assert!(!segments(&disk)[0].ends_with("000000000001.log"), "no segment was ever deleted");
}

#[tokio::test]
async fn a_crowded_log_gives_the_appends_of_all_ready_tasks_one_sync() {
    let log = Log::open(Arc::new(SimDisk::default()), Path::new("/data"), NodeId(1), 64 << 20).unwrap();
    let mut groups = Vec::new();
    for id in (0..30).map(GroupId) {
        log.seed(id, ReplicaId(1), snapshot_at(INITIAL_LOG_ID), None).await.unwrap();
        groups.push(log.group(id).unwrap());
    }
    let syncs = || log.metrics().sync_latency.counts().iter().sum::<u64>();
    let append_to_all = async |index, pause| {
        let appends = groups.iter().map(|group| {
            std::thread::sleep(pause);
            append(group, vec![entry(2, index, 10)])
        });
        // Each append is queued before the next pause, which leaves an idle writer time to take it alone.
        let mut started = Vec::new();
        for append in appends {
            let mut append = Box::pin(append);
            started.extend(futures::poll!(&mut append).is_pending().then_some(append));
        }
        futures::future::try_join_all(started).await.unwrap();
    };
    // A writer that kept up with the appends would never find the log crowded.
    let resume = pause_writer(&groups[0]).await;
    tokio::join!(biased; append_to_all(2, Duration::ZERO), async move { drop(resume) });
    for index in 3..30 {
        append_to_all(index, Duration::ZERO).await;
    }
    let (before, started) = (syncs(), Instant::now());
    append_to_all(30, Duration::from_micros(200)).await;
    // On a busy machine, the log may go idle for long enough to sync a trailer before and after. The writer also ends
    // a hold that has lasted for the trailer's delay of 100 ms.
    let (synced, elapsed) = (syncs() - before, started.elapsed());
    assert!(synced <= 4 + elapsed.as_millis() as u64 / 100, "{synced} syncs in {elapsed:?}");
}

fn segments(disk: &SimDisk) -> Vec<PathBuf> {
    let dir = Path::new("/data/log");
    disk.list(dir).unwrap().iter().map(|name| dir.join(name)).collect()
}

fn bytes_of(disk: &SimDisk, path: &Path) -> Bytes {
    let file = disk.open(path, Access::Buffered).unwrap();
    file.read_at(0, file.size().unwrap() as usize).unwrap()
}

/// A copy of `disk`, with other bytes at one place.
fn overwritten(disk: &SimDisk, path: &Path, offset: usize, bytes: &[u8]) -> SimDisk {
    let copy = disk.crash(0);
    copy.open(path, Access::Buffered).unwrap().write_at(offset as u64, bytes).unwrap();
    copy
}

/// A closed log with entries 2 to `last`, each 1000 times the byte of its index.
async fn written(last: u64) -> SimDisk {
    let disk = SimDisk::default();
    let log = open(&disk).unwrap();
    log.seed(GROUP, ReplicaId(1), snapshot_at(INITIAL_LOG_ID), None).await.unwrap();
    for index in 2..=last {
        append(&log.group(GROUP).unwrap(), vec![entry(2, index, 1000)]).await.unwrap();
    }
    log.close().await;
    disk
}

/// The segment and offset of the first byte of an entry's command.
fn find(disk: &SimDisk, index: u8) -> (PathBuf, usize) {
    let within =
        |path: PathBuf| Some((path.clone(), bytes_of(disk, &path).windows(1000).position(|it| it == [index; 1000])?));
    segments(disk).into_iter().find_map(within).unwrap()
}

#[tokio::test]
async fn a_torn_last_write_is_dropped_and_the_log_goes_on() {
    let disk = written(10).await;
    let (path, offset) = find(&disk, 10);
    let torn = overwritten(&disk, &path, offset + 500, &[0; 2000]);
    let log = open(&torn).unwrap();
    assert_eq!(log.group(GROUP).unwrap().last().unwrap().index, 9);
    append(&log.group(GROUP).unwrap(), vec![entry(3, 10, 5)]).await.unwrap();
    log.close().await;
    assert_eq!(contents(&open(&torn).unwrap()).await[&GROUP].entries.last(), Some(&entry(3, 10, 5)));
}

#[tokio::test]
async fn what_is_replayed_after_a_failed_sync_is_durable() {
    let disk = written(2).await;
    let log = open(&disk).unwrap();
    // Once the log is idle, the next sync is the entry's.
    append(&log.group(GROUP).unwrap(), vec![]).await.unwrap();
    disk.fail_next_sync();
    append(&log.group(GROUP).unwrap(), vec![entry(2, 3, 2000)]).await.unwrap_err();
    log.close().await;

    let restarted = open(&disk).unwrap();
    let replayed = contents(&restarted).await;
    assert_eq!(replayed[&GROUP].entries.last(), Some(&entry(2, 3, 2000)));
    restarted.close().await;
    assert_eq!(contents(&open(&disk.crash(test_seed())).unwrap()).await, replayed);
}

#[tokio::test]
async fn a_flipped_bit_anywhere_is_reported_or_harmless() {
    let disk = written(10).await;
    let expected = contents(&open(&disk.crash(0)).unwrap()).await;
    let mut reported = 0;
    for path in segments(&disk) {
        for (offset, byte) in bytes_of(&disk, &path).iter().enumerate().step_by(13) {
            match open(&overwritten(&disk, &path, offset, &[byte ^ 4])) {
                Ok(log) => assert_eq!(contents(&log).await, expected),
                Err(error) => {
                    assert_eq!(error.kind(), ErrorKind::Corrupt);
                    assert!(error.message().contains(&format!("{} is damaged at offset", path.display())), "{error}");
                    reported += 1;
                }
            }
        }
    }
    assert!(reported > 9000 / 13);
}

#[tokio::test]
async fn a_missing_segment_is_reported() {
    let disk = written(14).await;
    assert!(segments(&disk).len() > 2);
    for path in segments(&disk) {
        let copy = disk.crash(0);
        copy.remove(&path).unwrap();
        let error = open(&copy).err().unwrap();
        assert_eq!(error.message(), format!("the log segment {} is missing", path.display()));
    }
}

#[tokio::test]
async fn an_entry_that_is_evicted_before_it_is_written_stays_readable() {
    let log = open(&written(1).await).unwrap();
    let group = log.group(GROUP).unwrap();
    for index in 2..50 {
        let (entry, (sender, durable)) = (entry(2, index, 100), oneshot::channel());
        group.append([entry.clone()], Box::new(|outcome| sender.send(outcome).unwrap())).await.unwrap();
        group.evict(entry.log_id);
        assert!(group.read(index..index + 1, u64::MAX).await.unwrap() == [entry]);
        durable.await.unwrap().unwrap();
        assert_eq!(group.cached_entries(), 0);
    }
}

#[tokio::test]
async fn damage_found_while_running_fails_the_log() {
    let disk = written(4).await;
    let log = open(&disk).unwrap();
    let (path, offset) = find(&disk, 3);
    disk.open(&path, Access::Buffered).unwrap().write_at(offset as u64, &[0]).unwrap();
    let error = log.group(GROUP).unwrap().read(2..5, u64::MAX).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corrupt);
    assert_eq!(*log.failure().borrow(), Some(error));
}

#[tokio::test]
async fn a_log_of_another_version_or_node_is_refused_by_name() {
    let disk = written(2).await;
    let path = &segments(&disk)[0];
    let mut header = bytes_of(&disk, path)[..36].to_vec();
    header[8] = 2;
    header.extend(crc32c(&header).to_le_bytes());
    let error = open(&overwritten(&disk, path, 0, &header)).err().unwrap();
    assert!(error.message().contains("000000000001.log has format version 2"), "{error}");
    let error = Log::open(Arc::new(disk.crash(0)), Path::new("/data"), NodeId(2), BUDGET).err().unwrap();
    assert!(error.message().ends_with("belongs to node 0000000000000001, not 0000000000000002"), "{error}");
}

/// The segment holds every kind of record.
#[tokio::test]
async fn a_log_of_format_version_1_is_read() {
    let disk = SimDisk::default();
    let file = disk.create(Path::new("/data/log/000000000001.log"), Access::Buffered).unwrap();
    file.write_at(0, include_bytes!("testdata/segment-v1.bin")).unwrap();
    let log = open(&disk).unwrap();
    let members = Membership::new_with_defaults(vec![[1].into(), [1, 2].into()], [3]);
    let expected = Model {
        replica: ReplicaId(1),
        vote: Some(Vote::new_committed(3, 1)),
        snapshot: log_id(2, 1, 3),
        purged: log_id(2, 1, 2),
        entries: vec![
            entry(2, 3, 3),
            Entry { log_id: log_id(3, 1, 4), payload: Payload::Blank },
            Entry { log_id: log_id(3, 1, 5), payload: Payload::Membership(members) },
        ],
    };
    assert_eq!(contents(&log).await, [(GROUP, expected)].into());
    assert_eq!(log.seed(GroupId(2), ReplicaId(5), snapshot_at(INITIAL_LOG_ID), None).await, Ok(false));
}

#[tokio::test]
async fn a_bad_byte_in_a_log_that_was_set_aside_costs_at_most_one_group_its_later_entries() {
    // On the real disk, since the simulated one lists no directories.
    let (dir, groups) = (tempfile::tempdir().unwrap(), [GroupId(1), GroupId(2)]);
    let log = Log::open(Arc::new(OsDisk), dir.path(), NodeId(1), BUDGET).unwrap();
    for id in groups {
        log.seed(id, ReplicaId(1), snapshot_at(INITIAL_LOG_ID), None).await.unwrap();
    }
    let [first, second] = groups.map(|id| log.group(id).unwrap());
    for index in 2..6 {
        let entries = || vec![entry(1, index, 20)];
        tokio::try_join!(append(&first, entries()), append(&second, entries())).unwrap();
    }
    let file = OsDisk.open(&dir.path().join("log/000000000001.log"), Access::Buffered).unwrap();
    let intact = file.read_at(0, file.size().unwrap() as usize).unwrap();
    OsDisk.create_dir_all(&dir.path().join("damaged-log-1")).unwrap();
    let copy = OsDisk.create(&dir.path().join("damaged-log-1/000000000001.log"), Access::Buffered).unwrap();

    // Without its salt, nothing in a segment can be checked.
    let (salt, mut losses) = (28..36, 0);
    for offset in (0..=intact.iter().rposition(|byte| *byte != 0).unwrap()).filter(|it| !salt.contains(it)) {
        let mut damaged = intact.to_vec();
        damaged[offset] ^= 0x41;
        copy.write_at(0, &damaged).unwrap();
        let mut whole = 0;
        for id in groups {
            let salvaged = log.read_set_aside("damaged-log-1", id).await.unwrap();
            let is_whole = salvaged.snapshots.contains_key(&id) && salvaged.entries.len() == 4;
            assert!(is_whole || salvaged.is_damaged, "offset {offset}");
            assert!(salvaged.entries.iter().all(|(index, found)| *found == entry(1, *index, 20)), "offset {offset}");
            whole += usize::from(is_whole);
        }
        assert!(whole >= 1, "offset {offset}");
        losses += 2 - whole;
    }
    assert!(losses > 0);
    assert_eq!(log.read_set_aside("log", GROUP).await.err().unwrap().kind(), ErrorKind::NotFound);
}

const STUCK: GroupId = GroupId(9);

/// Appends to `GROUP` and purges it, which leaves about two segments of dead bytes.
async fn churn(log: &Log) -> Result<()> {
    let group = log.group(GROUP).unwrap();
    for _ in 0..3 {
        append(&group, vec![entry(2, group.last().unwrap().index + 1, 3000)]).await?;
    }
    let last = group.last().unwrap();
    group.write_snapshot(snapshot_at(last)).await?;
    group.purge_through(last)?;
    group.synced().await
}

/// Waits until the writer has served a request to rewrite `STUCK`, and has deleted the segments that this frees.
async fn rewrite(log: &Log) -> Result<()> {
    log.rewrite(vec![STUCK]);
    let group = log.group(STUCK).unwrap();
    // Segments are deleted after the callbacks of the frame that gives them up.
    group.synced().await?;
    group.synced().await
}

/// A closed log in which the entries of `STUCK` alone hold on to several segments. Its snapshot covers the first.
async fn pinned_by_a_stuck_group(entry_bytes: usize, churns: usize) -> SimDisk {
    let disk = written(1).await;
    let log = open(&disk).unwrap();
    log.seed(STUCK, ReplicaId(1), snapshot_at(INITIAL_LOG_ID), Some(Vote::new(2, 1))).await.unwrap();
    let stuck = log.group(STUCK).unwrap();
    for index in 2..6 {
        append(&stuck, vec![entry(2, index, entry_bytes)]).await.unwrap();
        if index == 2 {
            stuck.write_snapshot(snapshot_at(log_id(2, 1, 2))).await.unwrap();
        }
        for _ in 0..churns {
            churn(&log).await.unwrap();
        }
    }
    log.close().await;
    disk
}

#[tokio::test]
async fn a_power_loss_at_any_step_of_a_rewrite_changes_no_group() {
    let mut random = SmallRng::seed_from_u64(test_seed());
    let pinned = pinned_by_a_stuck_group(700, 1).await;
    let expected = contents(&open(&pinned.crash(0)).unwrap()).await;
    for changes in 0.. {
        let disk = pinned.crash(0);
        let log = open(&disk).unwrap();
        log.group(STUCK).unwrap().synced().await.unwrap();
        disk.fail_after(changes);
        let _ = rewrite(&log).await;
        log.close().await;
        for _ in 0..8 {
            assert_eq!(
                contents(&open(&disk.crash(random.random())).unwrap()).await,
                expected,
                "after {changes} changes"
            );
        }
        if log.failure().borrow().is_none() {
            assert!(segments(&pinned).len() > 5 && segments(&disk).len() <= 2, "{:?}", segments(&disk));
            assert_eq!(contents(&log).await, expected);
            break;
        }
    }
}

#[tokio::test]
async fn entries_that_are_larger_than_a_piece_of_a_rewrite_are_all_copied() {
    let disk = pinned_by_a_stuck_group(400 << 10, 0).await;
    let log = open(&disk).unwrap();
    let (busy, before) = (log.group(GROUP).unwrap(), segments(&disk));
    append(&busy, vec![entry(2, 2, 2 << 20)]).await.unwrap();
    churn(&log).await.unwrap();
    let expected = contents(&log).await;
    rewrite(&log).await.unwrap();
    assert!(segments(&disk).iter().all(|segment| !before.contains(segment)));
    assert!(contents(&log).await == expected);
    log.close().await;
    assert!(contents(&open(&disk.crash(test_seed())).unwrap()).await == expected);
}

#[tokio::test]
async fn a_log_that_is_mostly_live_is_not_rewritten() {
    let disk = pinned_by_a_stuck_group(30_000, 1).await;
    let log = open(&disk).unwrap();
    rewrite(&log).await.unwrap();
    assert!(segments(&disk)[0].ends_with("000000000001.log"));
    assert!(log.metrics().written_bytes.load(std::sync::atomic::Ordering::Relaxed) < 1000);
}

#[tokio::test]
async fn a_rewritten_group_can_be_salvaged() {
    let disk = pinned_by_a_stuck_group(700, 1).await;
    let log = open(&disk).unwrap();
    // The power fails after the rewrite's frame, and so before the snapshot is repeated behind the entry that it covers.
    let written = || log.metrics().written_bytes.load(std::sync::atomic::Ordering::Relaxed);
    // The writer may still start a segment after the first of these, and is idle after the second.
    for _ in 0..2 {
        log.group(STUCK).unwrap().synced().await.unwrap();
    }
    disk.fail_after(4);
    rewrite(&log).await.unwrap_err();
    log.close().await;
    assert!(written() > 4 * 700);

    // On the real disk, since the simulated one lists no directories.
    let dir = tempfile::tempdir().unwrap();
    std::fs::create_dir(dir.path().join("damaged-log-1")).unwrap();
    for path in segments(&disk) {
        std::fs::write(dir.path().join("damaged-log-1").join(path.file_name().unwrap()), bytes_of(&disk, &path))
            .unwrap();
    }
    let (disk, dir) = (Arc::new(OsDisk), dir.path().to_owned());
    let options = crate::NodeOptions { disk, dir, node_id: NodeId(2), address: String::new(), log_bytes: BUDGET };
    let node = crate::Node::open(options).await.unwrap();
    let replica = node.read_set_aside_log("damaged-log-1", STUCK).await.unwrap().replica.unwrap();
    assert_eq!(Vec::from_iter(replica.commands.iter().map(|(position, _)| position.index())), [3, 4, 5]);
}
