//! Faults of processes, their power and their clocks.

use std::ops::Range;
use std::time::Duration;

use futures::future::{join_all, select_all};
use rand::Rng;
use rand::seq::IndexedRandom;
use terrace_env::sim::{CrashPoint, sleep};
use terrace_env::time::timeout;

use super::clocks::Clocks;
use super::strike::{AMBUSH_TIME, Strike, wait_until};
use crate::run::FaultKind;
use crate::run::plan::weighted;

/// As long as Kubernetes waits before it kills a server that it has told to stop.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);
/// How far off a wrong clock is, as a power of two in milliseconds: from 9 minutes to 17 years.
const CLOCK_OFFSET_BITS: Range<u32> = 19..39;
/// The time for the other servers to forget one wrong clock, before another is made wrong.
const CLOCK_PAUSE: Duration = Duration::from_secs(5);
/// Longer than a region keeps its writes paused for a split, a merge or the like.
const LONG_HOLD: Duration = Duration::from_secs(11);

/// Tasks pass these crash points all the time, so they are seldom armed. Otherwise no fault would last until a rare one.
const FREQUENT_POINTS: &[&str] = &[
    "flush.proposing",
    "compaction.proposing",
    "fence.proposing",
    "archive.uploading",
    "archive.uploaded",
    "collect.starting",
    "collect.listed",
    "standby.applied",
    "collect.deleting",
    "fence.sending",
    "fence.answered",
    "flush.sending",
    "flush.answered",
    "transfer.sending",
    "transfer.answered",
];
const RARE_POINTS: &[&str] = &[
    "split.proposing",
    "split.committed",
    "split.seeded",
    "freeze.proposing",
    "merge.proposing",
    "alter.proposing",
    "delete-range.proposing",
    "load.checked",
    "load.proposing",
    "collect.rewritten",
    "export.copied",
    "export.committing",
    "backup-delete.unlisted",
    "sweep.surveyed",
    "sweep.deleting",
    "schedule.taken",
    "export.starting",
    "restore.prepared",
    "standby.sent",
    "standby.installed",
    "standby.altered",
    "master.starting",
];
/// A task at one of these has paused its region's writes.
const PAUSING_POINTS: &[&str] =
    &["split.proposing", "freeze.proposing", "merge.proposing", "alter.proposing", "delete-range.proposing"];
/// Each of the master's steps has the points `STEP.sending` and `STEP.answered`.
const RARE_STEPS: &[&str] = &[
    "create",
    "remove-replica",
    "alter",
    "split",
    "freeze",
    "merge",
    "abort-merge",
    "thaw",
    "add-learner",
    "remove-learner",
    "set-voters",
];

pub(super) async fn kill(strike: &mut Strike<'_>) -> bool {
    if strike.random.random_ratio(1, 3) {
        strike.describe("it loses power");
        strike.victim.lose_power();
    } else {
        strike.describe("SIGKILL");
        strike.victim.kill();
    }
    strike.keep_down(&strike.victim).await;
    true
}

pub(super) async fn restart(strike: &mut Strike<'_>) -> bool {
    strike.describe("SIGTERM");
    let _hold = strike.supervisor.hold(&strike.victim);
    stop(strike).await;
    sleep(strike.length).await;
    true
}

/// The caller holds the victim.
pub(super) async fn stop(strike: &Strike<'_>) {
    let _in_force = strike.context.faults.begin(FaultKind::Restart, &strike.victim.host);
    strike.victim.begin_stop();
    if !wait_until(STOP_TIMEOUT, || !strike.victim.is_running()).await {
        strike.victim.kill();
    }
}

pub(super) async fn pause(strike: &mut Strike<'_>) -> bool {
    let clients = strike.context.client_hosts.lock().clone();
    let client = clients.choose(&mut strike.random).filter(|_| strike.random.random_ratio(1, 5));
    let Some(process) = client.unwrap_or(&strike.victim.host).process() else { return false };
    strike.describe(format_args!("SIGSTOP to {:?}", process.host()));
    process.set_paused(true);
    sleep(strike.length).await;
    process.set_paused(false);
    true
}

pub(super) async fn lose_power(strike: &mut Strike<'_>) -> bool {
    let (mut servers, share) = (strike.context.cluster.all(), weighted(&mut strike.random, &[(1.0, 2), (0.5, 1)]));
    servers.retain(|server| server.host == strike.victim.host || strike.random.random_bool(share));
    strike.describe(format_args!("of {:?}", servers.iter().map(|server| &server.host).collect::<Vec<_>>()));
    servers.iter().for_each(|server| server.lose_power());
    // They come back one by one.
    let restarts = servers.iter().map(|server| {
        let (hold, down) = (strike.supervisor.hold(server), strike.random.random_range(Duration::ZERO..strike.length));
        async move {
            sleep(down).await;
            drop(hold);
        }
    });
    join_all(restarts).await;
    true
}

/// Holds the first task that gets to one of some crash points. Then its server crashes, or else the victim does, and the
/// task goes on late.
pub(super) async fn crash_at_point(strike: &mut Strike<'_>) -> bool {
    let steps = RARE_STEPS.iter().flat_map(|step| [format!("{step}.sending"), format!("{step}.answered")]);
    let mut points: Vec<_> = RARE_POINTS.iter().map(ToString::to_string).chain(steps).collect();
    points.retain(|_| strike.random.random());
    points.extend(FREQUENT_POINTS.choose(&mut strike.random).map(ToString::to_string));
    let armed = points.iter().map(|point| Box::pin(CrashPoint::arm(point, None).reached()));
    let Ok((task, at, others)) = timeout(AMBUSH_TIME * 2, select_all(armed)).await else { return false };
    drop(others);
    let Some(holder) = strike.context.cluster.all().into_iter().find(|server| server.host == task.host) else {
        return false;
    };
    let crashing = if strike.random.random_ratio(2, 3) { holder } else { strike.victim.clone() };
    let mut delay = weighted(&mut strike.random, &[(Duration::ZERO, 2), (strike.length / 4, 1)]);
    if PAUSING_POINTS.contains(&points[at].as_str()) && strike.random.random_ratio(1, 3) {
        delay = LONG_HOLD;
    }
    strike.describe(format_args!("{:?} is at {}, and {:?} crashes in {delay:?}", task.host, points[at], crashing.host));
    strike.context.count(&format!("crash point {}", points[at]));
    sleep(delay).await;
    if strike.random.random() {
        crashing.lose_power()
    } else {
        crashing.kill()
    }
    strike.keep_down(&crashing).await;
    drop(task);
    true
}

pub(super) async fn set_wrong_clock(strike: &mut Strike<'_>, clocks: &Clocks) -> bool {
    // Only a clock that is ahead expires cells, so that is the likelier one.
    let sign = weighted(&mut strike.random, &[(1, 3), (-1, 1)]);
    let least_ms = 1_i64 << strike.random.random_range(CLOCK_OFFSET_BITS);
    let offset_ms = sign * strike.random.random_range(least_ms..2 * least_ms);
    // A server first reads its clock once it has opened its log. To it, an earlier jump is a wrong clock at its start.
    let is_starting = strike.victim.is_running() && !strike.victim.is_serving();
    if is_starting && !strike.context.plan.outvotes_a_clock() {
        return false;
    }
    if !clocks.jump(&strike.victim.host, offset_ms) {
        return false;
    }
    strike.describe(format_args!("off by {} s", offset_ms / 1000));
    if strike.kind == FaultKind::WrongClockAtStart {
        strike.victim.kill();
        wait_until(STOP_TIMEOUT, || strike.victim.is_running()).await;
    }
    sleep(strike.length * 2).await;
    clocks.correct();
    sleep(CLOCK_PAUSE).await;
    clocks.allow_jump();
    true
}
