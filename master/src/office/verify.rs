//! Has a region's replicas check their files, and repair one copy from another.

use futures::future::join_all;
use terrace_common::{Error, NodeId, RegionId, Result};
use terrace_proto::cluster::step::verify::Task;
use terrace_proto::cluster::step::{Action, Verify};
use terrace_proto::cluster::{CheckedFile, RegionDescriptor, StepReply};
use terrace_proto::v1::{Finding, VerifyRegionResponse};
use terrace_store::Manifest;

use super::Office;
use super::steps::Given;
use crate::images;
use crate::map::{Region, Seat};

/// How often the replicas are asked for their lists of files, until no flush or compaction comes in between.
const COMPARISONS: usize = 10;

impl Office {
    /// Checks all of a region.
    pub async fn verify(&self, id: RegionId) -> Result<VerifyRegionResponse> {
        let mut verified = self.verify_files(id, Vec::new()).await?;
        let region = self.look(|situation| situation.map.region(id).cloned()).ok_or_else(|| gone(id))?;
        for finding in self.compare_replicas(&region).await? {
            let is_repeated = |other: &Finding| other.file.is_empty() && other.server == finding.server;
            if !verified.findings.iter().any(is_repeated) {
                verified.findings.push(finding);
            }
        }
        Ok(verified)
    }

    /// Checks these files of a region, or all if none is named.
    pub(super) async fn verify_files(&self, id: RegionId, files: Vec<String>) -> Result<VerifyRegionResponse> {
        let region = self.look(|situation| situation.map.region(id).cloned()).ok_or_else(|| gone(id))?;
        let stored = self.ask_leader(id, Given::default(), step(Task::CheckStore, &files, &[])).await?;
        let descriptor = descriptor(&stored);
        let mut findings: Vec<_> = stored.files.into_iter().map(|file| finding(file, String::new())).collect();
        let damaged = |findings: &[Finding]| -> Vec<_> {
            findings.iter().filter(|finding| !finding.repaired).map(|finding| finding.file.clone()).collect()
        };
        for seat in &region.seats {
            let wanted = damaged(&findings);
            if !wanted.is_empty()
                && let Ok(reply) = self.send(seat.node, id, Given::default(), step(Task::Restore, &wanted, &[])).await
            {
                let is_restored = |finding: &&mut Finding| reply.files.iter().any(|file| file.name == finding.file);
                findings.iter_mut().filter(is_restored).for_each(|finding| finding.repaired = true);
            }
        }
        // A damaged local copy is better than none, for as long as the store has no sound one.
        let check = step(Task::CheckCopies, &files, &damaged(&findings));
        for (seat, reply) in self.ask_all(id, region.seats.iter(), check).await {
            let repaired = |file| Finding { repaired: true, ..finding(file, self.address(seat.node)) };
            match reply {
                Ok(reply) => findings.extend(reply.files.into_iter().map(repaired)),
                Err(_) if seat.learner => {}
                Err(error) => findings.push(self.unchecked(&region, seat, &error)),
            }
        }
        self.suspects.settle(id, &files, &findings);
        let sizes = images::files(std::slice::from_ref(&descriptor))?;
        let (files, bytes) = (sizes.len() as u64, sizes.values().sum());
        Ok(VerifyRegionResponse { region_id: id.0, range: descriptor.range, files, bytes, findings })
    }

    /// Replicas that have applied the same entries must have the same range, schema and files.
    async fn compare_replicas(&self, region: &Region) -> Result<Vec<Finding>> {
        for _ in 0..COMPARISONS {
            let (mut images, mut findings) = (Vec::new(), Vec::new());
            for (seat, reply) in self.ask_all(region.id, region.voters(), step(Task::Describe, &[], &[])).await {
                match reply {
                    Ok(reply) => images.push((seat, descriptor(&reply))),
                    Err(error) => findings.push(self.unchecked(region, seat, &error)),
                }
            }
            if !images.is_sorted_by(|(_, a), (_, b)| a.manifest_index == b.manifest_index) {
                continue;
            }
            let outline = |descriptor: &RegionDescriptor| {
                let files: Vec<_> = Manifest::parse(&descriptor.manifest)?.sizes().collect();
                Ok((descriptor.range.clone(), descriptor.schema.clone(), files))
            };
            let outlines = images.iter().map(|(_, descriptor)| outline(descriptor)).collect::<Result<Vec<_>>>()?;
            for ((seat, _), own) in images.iter().zip(&outlines) {
                if outlines.iter().filter(|other| *other == own).count() <= outlines.len() / 2 {
                    findings.push(self.about(region, seat, "its files are not those of the other replicas".into()));
                }
            }
            return Ok(findings);
        }
        Err(Error::unavailable(format!("the files of region {} change too often to be compared", region.id)))
    }

    async fn ask_all<'a>(
        &self,
        id: RegionId,
        seats: impl Iterator<Item = &'a Seat>,
        action: Action,
    ) -> Vec<(&'a Seat, Result<StepReply>)> {
        let (seats, mut asked): (Vec<_>, Vec<_>) = (seats.collect(), Vec::new());
        for seat in &seats {
            asked.push(self.send(seat.node, id, Given::default(), action.clone()));
        }
        seats.into_iter().zip(join_all(asked).await).collect()
    }

    fn unchecked(&self, region: &Region, seat: &Seat, error: &Error) -> Finding {
        self.about(region, seat, format!("it cannot be checked: {error}"))
    }

    fn about(&self, region: &Region, seat: &Seat, problem: String) -> Finding {
        let (server, range) = (self.address(seat.node), Some(region.range.clone().into()));
        Finding { server, range, problem, ..Finding::default() }
    }

    fn address(&self, node: NodeId) -> String {
        self.catalog().servers.get(&node.0).map_or_else(|| format!("node {node}"), |server| server.address.clone())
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
