//! Faults of the object store.

use std::time::Duration;

use rand::Rng;
use terrace_env::sim::sleep;
use terrace_store::sim::StoreFault;

use super::strike::{AMBUSH_TIME, Strike, wait_until};
use crate::run::FaultKind;
use crate::run::plan::weighted;

/// A server takes about this long to find that it has lost the store, and to hand its leaderships over.
const NOTICE_TIME: Duration = Duration::from_secs(5);

pub(super) async fn disturb(strike: &mut Strike<'_>) -> bool {
    use StoreFault::{Fail, Hang, Late, LoseReply, Slow, Stall, Throttle};
    let random = &mut strike.random;
    let (some_share, is_for_all) = (f64::from(random.random_range(2..=9)) / 10.0, random.random());
    let (choices, share, is_for_all) = match strike.kind {
        FaultKind::StoreOutage => (vec![(Fail, 2), (Stall, 2), (Hang, 1)], 1.0, true),
        FaultKind::StoreCutOff => (vec![(Fail, 2), (Stall, 2), (Hang, 1)], 1.0, false),
        FaultKind::StoreErrors => (vec![(Fail, 2), (Throttle, 1)], some_share, is_for_all),
        FaultKind::StoreHangs => (vec![(Hang, 1), (Stall, 1), (Slow(strike.length), 1)], some_share, is_for_all),
        _ => (vec![(LoseReply, 1), (Late(strike.length), 1)], some_share, is_for_all),
    };
    let fault = weighted(random, &choices);
    if !is_for_all && random.random() {
        strike.length += NOTICE_TIME;
    }
    let senders = if is_for_all { "all" } else { "its" };
    strike.describe(format_args!("{fault:?} for a share of {share} of {senders} requests"));
    let active = strike.context.cluster.objects().begin((!is_for_all).then_some(&strike.victim.host), fault, share);
    sleep(strike.length).await;
    let has_struck = active.hits() > 0;
    drop(active);
    // The fault is in force until the last request that it has delayed is applied.
    if let Late(delay) | Slow(delay) = fault {
        sleep(delay).await;
    }
    has_struck
}

/// Kills the victim as it sends one of its next requests.
pub(super) async fn crash(strike: &mut Strike<'_>) -> bool {
    let fault = StoreFault::Kill { after: strike.random.random_range(0..6), is_applied: strike.random.random() };
    strike.describe(format_args!("{fault:?}"));
    let active = strike.context.cluster.objects().begin(Some(&strike.victim.host), fault, 1.0);
    let has_struck = wait_until(AMBUSH_TIME, || active.hits() > 0).await;
    drop(active);
    if has_struck {
        strike.keep_down(&strike.victim).await;
    }
    has_struck
}
