//! Tracks *suspect* SSTs, which a replica has failed to read from the store, until they are found intact or are
//! repaired.

use std::collections::BTreeMap;

use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{RegionId, text};
use terrace_env::time::Instant;
use terrace_proto::cluster::Report;
use terrace_proto::v1::Finding;

use super::state::ClusterState;
use crate::catalog;

/// The pause after a check that failed, as when the region had no leader. It is short because reads of the SST may be
/// failing.
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// How often an SST that could not be repaired is tried again, since a server with an intact copy may come back. Each
/// try reads the whole SST.
const RECHECK_PAUSE: Duration = Duration::from_mins(1);

/// The suspects, by region and file name.
#[derive(Default)]
pub(crate) struct SuspectFiles(Mutex<BTreeMap<(RegionId, String), Suspect>>);

struct Suspect {
    /// When to check it next.
    due: Instant,
    /// Set once the copy in the store is known to be damaged.
    finding: Option<Finding>,
}

impl SuspectFiles {
    /// Records the findings of a check of these SSTs of a region, or of all its SSTs if `files` is empty.
    pub(super) fn record_check(&self, id: RegionId, files: &[String], findings: &[Finding]) {
        let (mut suspects, now) = (self.0.lock(), Instant::now());
        // A finding without a file is a replica that could not be reached. That replica has not heard that it may fetch
        // the SST again, so the SST stays suspect.
        let is_unfinished = findings.iter().any(|finding| finding.file.is_empty());
        suspects.retain(|(region, file), suspect| {
            let was_checked = *region == id && (files.is_empty() || files.contains(file));
            if was_checked {
                *suspect = Suspect { due: now + RECHECK_PAUSE, finding: None };
            }
            !was_checked || is_unfinished
        });
        for finding in findings.iter().filter(|finding| finding.server.is_empty()) {
            let Finding { file, problem, .. } = finding;
            if finding.repaired {
                terrace_env::rare_state("an SST in the store is restored from a local copy");
                tracing::warn!("table file {file} has been restored from a local copy, since {problem}");
            } else {
                let suspect = Suspect { due: now + RECHECK_PAUSE, finding: Some(finding.clone()) };
                suspects.insert((id, file.clone()), suspect);
            }
        }
    }

    /// One region with its SSTs that are due for a check. They become due again after [`RETRY_PAUSE`], unless the check
    /// finishes.
    pub(super) fn take_due(&self) -> Option<(RegionId, Vec<String>)> {
        let (mut suspects, now) = (self.0.lock(), Instant::now());
        let id = suspects.iter().find(|(_, suspect)| suspect.due <= now).map(|((id, _), _)| *id)?;
        let mut files = Vec::new();
        for ((_, file), suspect) in suspects.iter_mut().filter(|((of, _), suspect)| *of == id && suspect.due <= now) {
            suspect.due = now + RETRY_PAUSE;
            files.push(file.clone());
        }
        Some((id, files))
    }

    /// Adds the SSTs that a heartbeat's reports name as suspect.
    pub fn add_reported(&self, reports: &[Report]) {
        for report in reports {
            for file in &report.suspect_files {
                let key = (RegionId(report.region_id), file.clone());
                self.0.lock().entry(key).or_insert(Suspect { due: Instant::now(), finding: None });
            }
        }
    }

    /// A sentence for each SST that is damaged in the store and could not be repaired, in the tables that pass
    /// `is_shown`.
    pub fn describe_damaged(&self, state: &ClusterState, is_shown: &dyn Fn(&str) -> bool) -> Vec<String> {
        let known = |((id, _), suspect): (&(RegionId, String), &Suspect)| Some((*id, suspect.finding.clone()?));
        let findings: Vec<_> = self.0.lock().iter().filter_map(known).collect();
        state.with_view(|view| {
            let describe = |(id, Finding { file, range, problem, .. })| {
                let table = catalog::table_by_id(view.catalog, view.map.region(id)?.table)?;
                let table = Some(catalog::schema(table).name).filter(|name| is_shown(name))?;
                let (table, range) = (text::quote(table), terrace_proto::key_range(&range));
                Some(format!("table {table}: the file {file}, with rows in {range}, has no sound copy: {problem}"))
            };
            findings.into_iter().filter_map(describe).collect()
        })
    }
}
