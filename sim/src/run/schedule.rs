//! The faults of a run, which are drawn before it begins.
//!
//! Each seed uses only some kinds of fault, with weights of its own. That is *swarm testing*: a state that one kind of fault
//! keeps undoing is reached in the runs that lack it.

use std::time::Duration;

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use terrace_env::sim::random_source;

use super::fault::FaultKind;
use super::plan::{Plan, weighted};

/// Enough to pay for starting and checking a cluster, and few enough that a failure is quick to replay.
const MIN_FAULTS: usize = 50;
/// A pass ends with some seconds in which its last faults run out, which cost CPU time and find little.
const MAX_FAULTS_IN_PASS: usize = 32;
/// The fewest members with which a Raft group survives the loss of one.
const MIN_GROUP: usize = 3;

/// Faults with no wait for recovery between them. The cluster is healthy when a pass begins. In it at most one master and
/// one region server lose their replicas, so every Raft group keeps a majority, and so does each half of a joint one.
/// That needs every table to have three replicas or more where there are three region servers.
pub(super) type Pass = Vec<Fault>;

pub(super) struct Fault {
    /// Its place in the run, by which `--only` names it, and which seeds its random numbers.
    pub number: usize,
    pub kind: FaultKind,
    pub aim: Aim,
    /// From the beginning of its pass.
    pub start: Duration,
    pub length: Duration,
}

/// How a fault's victim is chosen when it begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Aim {
    Master,
    LeadingMaster,
    RegionServer,
    /// A region server, by the number of regions that it leads.
    Leader,
}

impl Aim {
    pub fn is_at_master(self) -> bool {
        matches!(self, Self::Master | Self::LeadingMaster)
    }
}

pub(super) fn draw(plan: &Plan) -> Vec<Pass> {
    let random = &mut random_source("schedule");
    let kinds = draw_kinds(plan, random);
    // With short gaps, several faults are in force at once.
    let max_gap_ms = weighted(random, &[(600, 2), (1500, 3), (3000, 1)]);
    let (mut passes, mut number) = (Vec::new(), 0);
    while number < MIN_FAULTS {
        let (mut pass, mut start) = (Pass::new(), Duration::ZERO);
        for _ in 0..random.random_range(MAX_FAULTS_IN_PASS / 4..=MAX_FAULTS_IN_PASS) {
            let kind = weighted(random, &kinds);
            let Some(aim) = draw_aim(kind, plan, &pass, random) else { continue };
            start += Duration::from_millis(random.random_range(0..max_gap_ms));
            pass.push(Fault { number, kind, aim, start, length: draw_length(random) });
            number += 1;
        }
        passes.push(pass);
    }
    passes
}

fn draw_kinds(plan: &Plan, random: &mut SmallRng) -> Vec<(FaultKind, u32)> {
    let share = weighted(random, &[(0.15, 1), (0.4, 2), (0.8, 1)]);
    loop {
        let mut kinds = Vec::new();
        for &kind in FaultKind::ALL.iter().filter(|kind| is_possible(**kind, plan)) {
            if random.random_bool(share) {
                // That one kind stands for all the crash points.
                let factor = if kind == FaultKind::CrashAtPoint { 3 } else { 1 };
                kinds.push((kind, factor * random.random_range(1..=5)));
            }
        }
        if kinds.iter().any(|(kind, _)| !kind.loses_replicas()) {
            return kinds;
        }
    }
}

fn is_possible(kind: FaultKind, plan: &Plan) -> bool {
    kind != FaultKind::WrongClockAtStart || plan.outvotes_a_clock()
}

/// `None` if the pass can take no such fault.
fn draw_aim(kind: FaultKind, plan: &Plan, pass: &Pass, random: &mut SmallRng) -> Option<Aim> {
    let is_allowed = |aim: &Aim| {
        if kind.loses_replicas() {
            let members = if aim.is_at_master() { plan.masters } else { plan.region_servers };
            let is_loss = |other: &Fault| other.kind.loses_replicas() && other.aim.is_at_master() == aim.is_at_master();
            members >= MIN_GROUP && !pass.iter().any(is_loss)
        } else {
            // Masters have no SSTs.
            kind != FaultKind::FlippedBit || !aim.is_at_master()
        }
    };
    let mut aims = vec![(Aim::Master, 1), (Aim::LeadingMaster, 2), (Aim::RegionServer, 4), (Aim::Leader, 4)];
    aims.retain(|(aim, _)| is_allowed(aim));
    aims.choose_weighted(random, |(_, weight)| *weight).ok().map(|(aim, _)| *aim)
}

/// Some faults are over before anybody notices, most outlast an election, and some outlast `heal.after` and the timeouts.
fn draw_length(random: &mut SmallRng) -> Duration {
    let range = weighted(random, &[(1..500, 10), (500..2500, 27), (2500..6000, 12), (6000..25_000, 1)]);
    Duration::from_millis(random.random_range(range))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn seeds_leave_kinds_out_and_no_pass_takes_a_majority() {
        let mut all_kinds = BTreeSet::new();
        for seed in 0..300 {
            let (plan, passes) = terrace_env::sim::run(seed, async {
                let plan = Plan::draw();
                let passes = draw(&plan);
                (plan, passes)
            });
            for pass in &passes {
                let losses = pass.iter().filter(|fault| fault.kind.loses_replicas());
                let (masters, servers): (Vec<_>, Vec<_>) = losses.partition(|fault| fault.aim.is_at_master());
                assert!(masters.len() <= usize::from(plan.masters >= 3), "seed {seed}");
                assert!(servers.len() <= usize::from(plan.region_servers >= 3), "seed {seed}");
            }
            let kinds: BTreeSet<_> = passes.iter().flatten().map(|fault| fault.kind).collect();
            assert!(kinds.len() < FaultKind::ALL.len(), "seed {seed}");
            all_kinds.extend(kinds);
        }
        assert!(all_kinds.iter().eq(FaultKind::ALL));
    }
}
