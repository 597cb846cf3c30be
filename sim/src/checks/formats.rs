//! Cluster version 1 writes nothing that the first release could not read, and an unknown version is refused by name.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use terrace_client::{Family, NewTable, Restore};
use terrace_common::codec::crc32c;
use terrace_env::disk::{Disk, replace_file};
use terrace_env::sim::shared;
use terrace_env::time::timeout;
use terrace_proto::cluster::region_command::{Action, Write};
use terrace_proto::cluster::{Catalog, RegionCommand, RegionDescriptor};
use terrace_proto::decode_stored;
use terrace_store::Manifest;
use terrace_store::layout::{ARCHIVE, CheckpointBatch, backup};
use terrace_store::manifest::{FileEntry, RunEntry, SLOW_STACK};
use terrace_store::sim::SimStore;
use terrace_store::sst::FOOTER_BYTES;

use super::inspection::replicas_by_region;
use super::store_contents::{CHECKSUM_BYTES, Object};
use crate::run::Context;
use crate::{DATA_DIRECTORY, LOG_DIRECTORY, Server};

const READ_TIMEOUT: Duration = Duration::from_secs(1);
const UNKNOWN_VERSION: u8 = 99;
/// Where `docs/formats.md` and `docs/replication.md` put each version, and how many bytes its checksum follows.
const VERSION_IN_FOOTER: usize = 12;
const FOOTER_CHECKSUM_OFFSET: usize = 16;
const VERSION_AFTER_MAGIC: usize = 8;
const SEGMENT_CHECKSUM_OFFSET: usize = 36;

/// The engine's edit, as the first release declares it.
#[derive(Message)]
struct FirstEdit {
    #[prost(uint64, optional, tag = "1")]
    flushed: Option<u64>,
    #[prost(message, repeated, tag = "2")]
    trees: Vec<FirstTreeEdit>,
}

#[derive(Message)]
struct FirstTreeEdit {
    #[prost(uint32, tag = "1")]
    family: u32,
    #[prost(message, repeated, tag = "2")]
    removed: Vec<RunEntry>,
    #[prost(message, repeated, tag = "3")]
    added: Vec<RunEntry>,
    #[prost(uint64, optional, tag = "4")]
    revision: Option<u64>,
}

#[derive(Default)]
struct IsVersion1(AtomicBool);

fn is_version_1() -> bool {
    shared::<IsVersion1>().0.load(Relaxed)
}

/// An operator calls this just before the first attempt to raise the cluster version.
pub(crate) fn allow_version_2() {
    shared::<IsVersion1>().0.store(false, Relaxed);
}

pub(super) fn watch(context: &Context) {
    shared::<IsVersion1>().0.store(context.plan.cluster_version == 1, Relaxed);
    context.cluster.objects().on_change(|name, contents, sender| {
        let is_allowed = !is_version_1() || contents.is_none_or(|bytes| is_object_of_version_1(name, bytes));
        assert!(is_allowed, "{sender:?} has written {name} in a format of cluster version 2");
    });
}

/// Checks what the log's commands have left in the replicas, and what a Raft snapshot would therefore hold.
pub(super) fn check_replicas() {
    for located in replicas_by_region().into_values().flatten().filter(|_| is_version_1()) {
        let state = located.replica.state();
        assert!(
            state
                .sessions
                .iter()
                .all(|session| session.fingerprints.is_empty() && session.forgotten_results.is_empty())
                && state.descriptor.iter().all(is_region_of_version_1),
            "a replica on {} has state of cluster version 2: {state:?}",
            located.host()
        );
    }
}

/// Checks the commands that follow each replica's snapshot.
pub(super) async fn check_logs() {
    for node in super::inspection::nodes().into_iter().filter(|_| is_version_1()) {
        let raft = node.raft.clone();
        let read = node.process.spawn(async move {
            let mut commands = Vec::new();
            for region in raft.stored_group_ids().into_iter().filter(|group| group.0 != 0) {
                commands.extend(raft.read_replica(region).await.into_iter().flatten().flat_map(|it| it.commands));
            }
            commands
        });
        // An operator may remove the server, or finish the upgrade, meanwhile.
        let Ok(Ok(commands)) = timeout(READ_TIMEOUT, read).await else { continue };
        for (_, bytes) in commands.into_iter().filter(|_| is_version_1()) {
            let (command, host) = (decode_stored("a command", bytes).unwrap(), node.process.host());
            assert!(is_command_of_version_1(&command), "{host:?} has a command of cluster version 2: {command:?}");
        }
    }
}

fn is_command_of_version_1(command: &RegionCommand) -> bool {
    let is_plain = |write: &Write| !write.follows && write.parts.iter().all(|part| part.fingerprint == 0);
    let is_known_action = match &command.action {
        Some(Action::Writes(writes)) => writes.writes.iter().all(is_plain),
        // Decoding drops the fields that the first release does not know.
        Some(Action::Edit(edit)) => FirstEdit::decode(&edit[..]).unwrap().encoded_len() == edit.len(),
        Some(Action::Merge(upper)) => upper.descriptor.iter().all(is_region_of_version_1),
        Some(Action::BeginClockReset(_) | Action::EndClockReset(_)) => false,
        _ => true,
    };
    is_known_action && !command.drops_results && command.archived_sequence.is_none()
}

fn is_object_of_version_1(name: &str, bytes: &Bytes) -> bool {
    match Object::decode(name, bytes) {
        Object::File => name.ends_with(".sst") && bytes[bytes.len() - FOOTER_BYTES as usize + VERSION_IN_FOOTER] != 2,
        Object::Catalog(catalog) => is_catalog_of_version_1(&catalog),
        Object::Checkpoints(regions) => {
            CheckpointBatch::parse(name).is_none() && regions.iter().all(is_region_of_version_1)
        }
        Object::Snapshot(it) => it.cluster_version == 0 && it.regions.iter().all(is_region_of_version_1),
        Object::Other => !name.starts_with(ARCHIVE),
    }
}

fn is_catalog_of_version_1(catalog: &Catalog) -> bool {
    catalog.cluster_version <= 1
        && catalog.settings.is_empty()
        && catalog.namespaces.is_empty()
        && catalog.tables.values().all(|table| table.quota.is_none() && table.attributes.is_empty())
}

fn is_region_of_version_1(region: &RegionDescriptor) -> bool {
    let manifest = Manifest::parse(&region.manifest).unwrap();
    let is_plain =
        |file: &FileEntry| file.pack_offset.is_none() && file.tail_bytes == 0 && file.overwrite_percent.is_none();
    region.reset_from_ms == 0
        && (region.sequence, region.changed_ms) == (0, 0)
        && manifest.expiry.is_none()
        && manifest.trees.iter().all(|tree| tree.stack(SLOW_STACK).len() <= 1 && tree.files().all(is_plain))
}

/// Gives the cluster a document and an SST, and a server an identity file and a log, that are intact but of an unknown
/// version.
pub(super) async fn check_refusals(context: &Context) {
    check_backup_is_refused(context).await;
    let original = context.cluster.all().pop().expect("a cluster has servers");
    let clone = Server::new(original.role, "clone", original.arguments.lock().clone());
    let segment = original.host.disk().files().files_under(LOG_DIRECTORY).remove(0);
    let identity = Path::new(DATA_DIRECTORY).join("identity");
    let files: [(PathBuf, Option<usize>); 2] = [(identity, None), (segment, Some(SEGMENT_CHECKSUM_OFFSET))];
    let disk = original.copy_disk();
    for (path, checksum_offset) in files {
        let (changed, bytes) = (disk.copy(), disk.read(&path).unwrap());
        let covered = 0..checksum_offset.unwrap_or(bytes.len() - CHECKSUM_BYTES);
        replace_file(&changed, &path, &with_unknown_version(&bytes, covered, VERSION_AFTER_MAGIC)).unwrap();
        clone.restore_disk(&changed);
        assert_names_version(&path.display().to_string(), &clone.start_expecting_error().await);
    }
}

async fn check_backup_is_refused(context: &Context) {
    const NAME: &str = "versions";
    let (client, backups) = (context.cluster.client(), SimStore::at("sim://versions"));
    client.create_table(NewTable::new(NAME).family(Family::new("f")).replicas(1)).await.unwrap();
    client.table(NAME).put("row", "f", "q", "value").await.unwrap();
    client.create_snapshot(NAME, NAME).await.unwrap();
    client.export_snapshot(NAME, backups.to_string()).await.unwrap();
    client.delete_snapshot(NAME).await.unwrap();
    client.drop_table(NAME).await.unwrap();
    for name in [backup(NAME), backups.list("tables/").remove(0).0] {
        let bytes = backups.read(&name).unwrap();
        let changed = if name == backup(NAME) {
            with_unknown_version(&bytes, 0..bytes.len() - CHECKSUM_BYTES, 0)
        } else {
            let footer = bytes.len() - FOOTER_BYTES as usize;
            with_unknown_version(&bytes, footer..footer + FOOTER_CHECKSUM_OFFSET, VERSION_IN_FOOTER)
        };
        backups.write(&name, changed);
        let restored = client.restore_snapshot(Restore::new(NAME, NAME).from_store(backups.to_string())).await;
        assert_names_version(&name, &format!("{restored:?}"));
        backups.write(&name, bytes);
    }
}

/// The version lies at `offset` within `covered`, whose checksum follows it.
fn with_unknown_version(bytes: &[u8], covered: Range<usize>, offset: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[covered.start + offset] = UNKNOWN_VERSION;
    let checksum = crc32c(&bytes[covered.clone()]).to_le_bytes();
    bytes[covered.end..][..CHECKSUM_BYTES].copy_from_slice(&checksum);
    bytes
}

fn assert_names_version(file: &str, outcome: &str) {
    assert!(
        outcome.contains(&format!("version {UNKNOWN_VERSION}")),
        "{file} is not refused for its version: {outcome}"
    );
}
