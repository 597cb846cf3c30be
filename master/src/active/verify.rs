//! Has a region's replicas check their SSTs, in the store and on their disks, and repair a damaged copy from an intact
//! one.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use terrace_common::{Error, NodeId, RegionId, Result, TableId};
use terrace_env::time::sleep;
use terrace_proto::cluster::step::verify::Task;
use terrace_proto::cluster::step::{Action, Verify};
use terrace_proto::cluster::{CheckedFile, RegionDescriptor, StepReply};
use terrace_proto::v1::{Finding, VerifyRegionResponse};
use terrace_store::{FileId, Manifest};
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

use super::state::ClusterState;
use super::steps::{Precondition, StepSender};
use super::suspect_files::SuspectFiles;
use crate::catalog;
use crate::map::{Peer, Region};
use crate::metadata::manifests;

/// How often the suspect SSTs are looked through. It matches the interval of the heartbeats that report them.
const REPAIR_INTERVAL: Duration = Duration::from_millis(500);
/// How many times the replicas are asked for their descriptors. They can be compared only if no flush or compaction
/// commits between the answers, and a busy region must not keep a verification going for ever.
const MAX_COMPARISONS: usize = 10;

pub(crate) struct Verifier {
    pub(super) state: Arc<ClusterState>,
    pub(super) steps: Arc<StepSender>,
    pub(super) suspects: Arc<SuspectFiles>,
    pub(super) pack_locks: PackLocks,
}

/// A lock for each table whose packs are being repaired. Regions share packs, and two repairs of one pack must not
/// overlap.
#[derive(Default)]
pub(super) struct PackLocks(Mutex<HashMap<TableId, Weak<AsyncMutex<()>>>>);

impl PackLocks {
    /// Locks the tables that wrote the packed SSTs among `files`. A table that is restored from a snapshot shares the
    /// packs of another, so there may be several. They are locked in order, which rules out a deadlock.
    async fn lock(&self, files: &[String]) -> Vec<OwnedMutexGuard<()>> {
        let packed = files.iter().filter_map(|name| FileId::parse(name)).filter(|id| id.pack_offset.is_some());
        let tables: BTreeSet<_> = packed.map(|id| id.table).collect();
        let mut guards = Vec::new();
        for table in tables {
            guards.push(self.lock_of(table).lock_owned().await);
        }
        guards
    }

    fn lock_of(&self, table: TableId) -> Arc<AsyncMutex<()>> {
        let mut locks = self.0.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(&table).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(table, Arc::downgrade(&lock));
        lock
    }
}

impl Verifier {
    /// Verifies, and so repairs, the SSTs that replicas report as suspect.
    pub(super) async fn repair_loop(self: Arc<Self>) {
        loop {
            sleep(REPAIR_INTERVAL).await;
            while let Some((id, files)) = self.suspects.take_due() {
                if self.state.with_view(|view| view.map.region(id).is_none()) {
                    self.suspects.record_check(id, &[], &[]);
                } else if let Err(error) = self.verify_files(id, files).await {
                    tracing::debug!("region {id}: cannot check its suspect files: {error}");
                }
            }
        }
    }

    /// Checks all of a region's SSTs, and that its replicas agree.
    pub async fn verify(&self, id: RegionId) -> Result<VerifyRegionResponse> {
        let mut verified = self.verify_files(id, Vec::new()).await?;
        let region = self.state.with_view(|view| view.map.region(id).cloned()).ok_or_else(|| gone(id))?;
        for finding in self.compare_replicas(&region).await? {
            let is_repeated = |other: &Finding| other.file.is_empty() && other.server == finding.server;
            if !verified.findings.iter().any(is_repeated) {
                verified.findings.push(finding);
            }
        }
        Ok(verified)
    }

    /// Checks these SSTs of a region, or all if `files` is empty: first in the store, restoring damaged ones from the
    /// replicas' copies, and then on each replica's disk.
    async fn verify_files(&self, id: RegionId, files: Vec<String>) -> Result<VerifyRegionResponse> {
        let region = self.state.with_view(|view| view.map.region(id).cloned()).ok_or_else(|| gone(id))?;
        let stored =
            self.steps.send_to_leader(id, Precondition::default(), step(Task::CheckStore, &files, &[])).await?;
        let descriptor = descriptor(&stored);
        let mut findings: Vec<_> = stored.files.into_iter().map(|file| finding(file, String::new())).collect();
        let damaged = |findings: &[Finding]| -> Vec<_> {
            findings.iter().filter(|finding| !finding.repaired).map(|finding| finding.file.clone()).collect()
        };
        for peer in &region.peers {
            let wanted = damaged(&findings);
            if wanted.is_empty() {
                break;
            }
            let _restoring = self.pack_locks.lock(&wanted).await;
            if let Ok(reply) =
                self.steps.send(peer.node, id, Precondition::default(), step(Task::Restore, &wanted, &[])).await
            {
                let is_restored = |finding: &&mut Finding| reply.files.iter().any(|file| file.name == finding.file);
                findings.iter_mut().filter(is_restored).for_each(|finding| finding.repaired = true);
            }
        }
        // SSTs that are still damaged in the store are skipped: the check would discard a damaged local copy, which is
        // better than none.
        let check = step(Task::CheckCopies, &files, &damaged(&findings));
        for (peer, reply) in self.send_to_peers(id, region.peers.iter(), check).await {
            let repaired = |file| Finding { repaired: true, ..finding(file, self.address(peer.node)) };
            match reply {
                Ok(reply) => findings.extend(reply.files.into_iter().map(repaired)),
                Err(_) if peer.learner => {}
                Err(error) => findings.push(self.unchecked_finding(&region, peer, &error)),
            }
        }
        self.suspects.record_check(id, &files, &findings);
        let sizes = manifests::file_sizes(std::slice::from_ref(&descriptor))?;
        let (files, bytes) = (sizes.len() as u64, sizes.values().sum());
        Ok(VerifyRegionResponse { region_id: id.0, range: descriptor.range, files, bytes, findings })
    }

    /// Replicas that have applied the same entries must have the same range, schema and files.
    async fn compare_replicas(&self, region: &Region) -> Result<Vec<Finding>> {
        for _ in 0..MAX_COMPARISONS {
            let (mut descriptors, mut findings) = (Vec::new(), Vec::new());
            for (peer, reply) in self.send_to_peers(region.id, region.voters(), step(Task::Describe, &[], &[])).await {
                match reply {
                    Ok(reply) => descriptors.push((peer, descriptor(&reply))),
                    Err(error) => findings.push(self.unchecked_finding(region, peer, &error)),
                }
            }
            if !descriptors.is_sorted_by(|(_, a), (_, b)| a.manifest_index == b.manifest_index) {
                continue;
            }
            let summary = |descriptor: &RegionDescriptor| {
                let files: Vec<_> = Manifest::parse(&descriptor.manifest)?.sizes().collect();
                Ok((descriptor.range.clone(), descriptor.schema.clone(), files))
            };
            let summaries =
                descriptors.iter().map(|(_, descriptor)| summary(descriptor)).collect::<Result<Vec<_>>>()?;
            for ((peer, _), own) in descriptors.iter().zip(&summaries) {
                if summaries.iter().filter(|other| *other == own).count() <= summaries.len() / 2 {
                    findings.push(self.replica_finding(
                        region,
                        peer,
                        "its files are not those of the other replicas".into(),
                    ));
                }
            }
            return Ok(findings);
        }
        Err(Error::unavailable(format!("the files of region {} change too often to be compared", region.id)))
    }

    async fn send_to_peers<'a>(
        &self,
        id: RegionId,
        peers: impl Iterator<Item = &'a Peer>,
        action: Action,
    ) -> Vec<(&'a Peer, Result<StepReply>)> {
        let (peers, mut asked): (Vec<_>, Vec<_>) = (peers.collect(), Vec::new());
        for peer in &peers {
            asked.push(self.steps.send(peer.node, id, Precondition::default(), action.clone()));
        }
        peers.into_iter().zip(join_all(asked).await).collect()
    }

    fn unchecked_finding(&self, region: &Region, peer: &Peer, error: &Error) -> Finding {
        self.replica_finding(region, peer, format!("it cannot be checked: {error}"))
    }

    fn replica_finding(&self, region: &Region, peer: &Peer, problem: String) -> Finding {
        let (server, range) = (self.address(peer.node), Some(region.range.clone().into()));
        Finding { server, range, problem, ..Finding::default() }
    }

    fn address(&self, node: NodeId) -> String {
        catalog::server_name(&self.state.catalog(), node)
    }
}

fn step(task: Task, files: &[String], except: &[String]) -> Action {
    Action::Verify(Verify { task: task.into(), files: files.to_vec(), except: except.to_vec() })
}

fn descriptor(reply: &StepReply) -> RegionDescriptor {
    reply.state.as_ref().and_then(|state| state.descriptor.clone()).unwrap_or_default()
}

fn finding(CheckedFile { name, range, damage }: CheckedFile, server: String) -> Finding {
    Finding { file: name, server, range, problem: damage, repaired: false }
}

fn gone(id: RegionId) -> Error {
    Error::unavailable(format!("region {id} is gone"))
}
