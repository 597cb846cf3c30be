//! The fuzz target for the log. See [`terrace_common::fuzz`].

use std::path::Path;
use std::sync::Arc;

use prost::Message;
use terrace_common::fuzz::patch;
use terrace_common::{NodeId, ReplicaId};
use terrace_env::sim::SimDisk;
use terrace_proto::cluster::RaftRecord;

use super::directory::LOG_DIRECTORY;
use super::node_log::Log;
use super::record::Record;
use super::segment::{FRAME_HEADER_BYTES, FrameKind, HEADER_BYTES, Segment};
use crate::GroupId;
use crate::consensus::{
    Command, Entry, INITIAL_LOG_ID, Membership, Payload, SnapshotMeta, StoredMembership, StoredSnapshot, Vote, log_id,
};

fn intact_records() -> Vec<Vec<u8>> {
    let members = Membership::new_with_defaults(vec![[1, 2].into()], []);
    let meta = SnapshotMeta {
        last_log_id: Some(INITIAL_LOG_ID),
        last_membership: StoredMembership::new(Some(INITIAL_LOG_ID), members.clone()),
    };
    let snapshot = Record::Snapshot(ReplicaId(1), StoredSnapshot { meta, snapshot: "state".into() });
    let entry = |index, payload| Record::Entry(Entry { log_id: log_id(2, 1, index), payload });
    let records = [
        snapshot.clone(),
        Record::Remove(ReplicaId(1)),
        snapshot,
        Record::Purge(INITIAL_LOG_ID),
        Record::Vote(Vote::new(2, 1)),
        entry(2, Payload::Blank),
        entry(3, Payload::Blank),
        Record::Truncate(3),
        entry(3, Payload::Membership(members)),
        entry(4, Payload::Normal(Command::new("command".into()))),
    ];
    records.iter().map(|record| record.encode(GroupId(1)).encode_to_vec()).collect()
}

/// Patches a small log with `input`. If the first byte is even, the records are patched before they are checksummed,
/// and otherwise the finished frames are. Returns whether the log opens, in which case all its entries must be
/// readable.
pub fn log(input: &[u8]) -> bool {
    let Some((mode, input)) = input.split_first() else { return false };
    let (for_records, for_frames) = if mode % 2 == 0 { (input, &[][..]) } else { (&[][..], input) };
    let (disk, dir, records) = (SimDisk::default(), Path::new("/data"), intact_records());
    let segment = Segment::create(&disk, &dir.join(LOG_DIRECTORY), 1, NodeId(1)).unwrap();
    let (mut messages, mut frames) = (records.concat(), Vec::new());
    patch(&mut messages, for_records);
    let mut messages = &messages[..];
    for length in records.iter().map(Vec::len) {
        let Ok(record) = RaftRecord::decode(messages.split_off(..length).unwrap()) else { continue };
        let (mut frame, offset) = (vec![0; FRAME_HEADER_BYTES], (HEADER_BYTES + frames.len()) as u64);
        segment.put_record(&mut frame, offset, &record);
        segment.finish_frame(&mut frame, offset, FrameKind::Records, 1);
        frames.extend(frame);
    }
    frames.extend([0; 8]);
    patch(&mut frames, for_frames);
    segment.file.write_at(HEADER_BYTES as u64, &frames).unwrap();

    let Ok(log) = Log::open(Arc::new(disk), dir, NodeId(1), 1 << 20) else { return false };
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        for id in log.groups() {
            log.group(id).unwrap().read(0..u64::MAX, u64::MAX).await.unwrap();
        }
        log.close().await;
    });
    true
}

#[test]
fn a_mutated_log_is_refused_or_read() {
    let opened = terrace_common::fuzz::mutations(&[0; 4], 1000).filter(|input| log(input)).count();
    assert!(log(&[0]) && (1..1000).contains(&opened), "{opened}");
}
