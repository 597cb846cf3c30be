//! Lets the master order the reports that reach it by two paths: in heartbeats, and in the replies to its steps.
//!
//! Either can overtake the other. So heartbeats are numbered, a reply carries the number of the last heartbeat before
//! it, and the next heartbeat repeats every region that a reply has reported.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use terrace_proto::cluster::Report;

use crate::replica::Replica;

#[derive(Default)]
pub(crate) struct ReportSerial(Mutex<State>);

#[derive(Default)]
struct State {
    /// Of the last heartbeat that was begun.
    serial: u64,
    /// The ids of the regions that replies have reported since then.
    replied_regions: HashSet<u64>,
}

impl ReportSerial {
    /// Returns the serial of the last heartbeat, and reports that are newer than that heartbeat's start.
    pub fn report_in_reply(&self, replicas: impl Iterator<Item = Arc<Replica>>) -> (u64, Vec<Report>) {
        let mut state = self.0.lock();
        let reports: Vec<_> = replicas.map(|replica| replica.report()).collect();
        state.replied_regions.extend(reports.iter().map(|report| report.region_id));
        (state.serial, reports)
    }

    /// Returns the serial of a new heartbeat, and the regions that it must report even if they have not changed.
    pub fn begin_heartbeat(&self) -> (u64, HashSet<u64>) {
        let mut state = self.0.lock();
        state.serial += 1;
        (state.serial, std::mem::take(&mut state.replied_regions))
    }
}
