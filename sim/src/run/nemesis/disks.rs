//! Faults of a server's disk.

use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;
use terrace_env::sim::{DiskFault, sleep};

use super::strike::{AMBUSH_TIME, Strike, wait_until};
use crate::run::FaultKind;
use crate::run::plan::weighted;
use crate::{DATA_DIRECTORY, FAST_DIRECTORY, LOG_DIRECTORY};

/// A server takes this long to find that its disk hangs or is slow.
const NOTICE_TIME: Duration = Duration::from_secs(4);
/// Damage to the very last write of the log cannot be told from a torn one, so its newest segments are spared.
const SPARED_SEGMENTS: usize = 3;

/// Crashes the victim at one of its next changes to the disk, and sometimes again as it starts.
pub(super) async fn crash(strike: &mut Strike<'_>) -> bool {
    let mut has_struck = false;
    for _ in 0..weighted(&mut strike.random, &[(1, 2), (2, 1)]) {
        let most = weighted(&mut strike.random, &[(4, 1), (30, 1)]);
        let after = strike.random.random_range(0..most);
        let is_torn = strike.kind == FaultKind::TornWrite;
        if !ambush(strike, if is_torn { DiskFault::PowerLoss { after } } else { DiskFault::Kill { after } }).await {
            break;
        }
        has_struck = true;
        strike.keep_down(&strike.victim).await;
    }
    has_struck
}

pub(super) async fn fail_once(strike: &mut Strike<'_>) -> bool {
    let directory = weighted(&mut strike.random, &[(DATA_DIRECTORY, 1), (LOG_DIRECTORY, 1), (FAST_DIRECTORY, 1)]);
    let fault = match strike.kind {
        FaultKind::FailedSync => DiskFault::FailedSync(directory),
        FaultKind::FailedRead => DiskFault::FailedRead(directory),
        _ => DiskFault::FailedWrite(directory),
    };
    let has_struck = ambush(strike, fault).await;
    // The server may exit, which the end of the pass must not overlook.
    sleep(strike.length.max(Duration::from_secs(1))).await;
    has_struck
}

pub(super) async fn degrade(strike: &mut Strike<'_>) -> bool {
    let fault = match strike.kind {
        FaultKind::HungDisk => DiskFault::Hung,
        FaultKind::SlowDisk => DiskFault::Slow(Duration::from_millis(strike.random.random_range(50..600))),
        _ => DiskFault::Full { free_bytes: weighted(&mut strike.random, &[(0, 2), (8 << 10, 1), (1 << 20, 1)]) },
    };
    if strike.random.random() {
        strike.length += NOTICE_TIME;
    }
    strike.describe(format_args!("{fault:?}"));
    strike.victim.host.disk().begin(fault);
    sleep(strike.length).await;
    strike.victim.host.disk().end(fault)
}

/// Flips a bit in a local SST, and one in the next that is written.
pub(super) async fn flip_bits(strike: &mut Strike<'_>) -> bool {
    let file = strike.victim.table_files().choose(&mut strike.random).cloned();
    let at_rest = file.filter(|file| strike.victim.host.disk().files().flip_bit(file, strike.random.random()));
    at_rest.iter().for_each(|file| strike.describe(file.display()));
    ambush(strike, DiskFault::FlippedBit).await || at_rest.is_some()
}

pub(super) async fn lose_replicas(strike: &mut Strike<'_>) -> bool {
    let victim = strike.victim.clone();
    strike.describe("it loses its replicas");
    victim.kill();
    let has_struck = if strike.kind == FaultKind::WipedDisk {
        victim.wipe_disk();
        true
    } else {
        let files = victim.host.disk().files();
        let segments = files.files_under(LOG_DIRECTORY);
        match segments[..segments.len().saturating_sub(SPARED_SEGMENTS)].choose(&mut strike.random) {
            Some(segment) => files.flip_bit(segment, strike.random.random()),
            None => victim.damage_log(),
        }
    };
    strike.keep_down(&victim).await;
    has_struck
}

/// Arms a fault that strikes once, and returns whether it has.
async fn ambush(strike: &Strike<'_>, fault: DiskFault) -> bool {
    strike.describe(format_args!("{fault:?}"));
    let disk = strike.victim.host.disk();
    disk.begin(fault);
    wait_until(AMBUSH_TIME, || !disk.is_on(fault)).await;
    !disk.end(fault)
}
