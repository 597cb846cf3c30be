//! Keeps the node within its budgets for memtables and local disk, by asking regions to flush and to demote.
//! Only a leader can do either, so a follower passes the wish on. Also tells leaders of the work that reads have made.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use prost::Message;
use terrace_engine::Usage;
use terrace_env::time::sleep;
use terrace_proto::cluster::FollowerFeedback;

use crate::host::Host;
use crate::replica::node_pressure;

const INTERVAL: Duration = Duration::from_millis(250);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(20);
/// The share of the memtable budget that may be in memtables that take writes. The rest is for those that are
/// being flushed.
const ACTIVE_SHARE: f64 = 0.4;

pub(crate) async fn watch(host: Arc<Host>) {
    let mut last_pressure = 0.0;
    loop {
        let replicas = host.replicas();
        let usages: Vec<_> = replicas.iter().map(|replica| replica.view().usage()).collect();
        let followed = replicas.iter().zip(&usages).filter(|(replica, _)| replica.group.leading().is_none());
        host.engine.set_followed(followed.map(|(_, usage)| *usage));
        let most_active = (host.engine.budgets().memtables as f64 * ACTIVE_SHARE) as u64;
        let pressure = node_pressure(&host.engine);
        let was_pressed = std::mem::replace(&mut last_pressure, pressure) > 0.0;
        let notes = plan(&usages, most_active, host.engine.fast_excess(), pressure);
        for ((replica, mut note), usage) in replicas.iter().zip(notes).zip(&usages) {
            let signals = &replica.machine.signals;
            if replica.group.leading().is_some() {
                signals.hear(host.node.id(), FollowerFeedback { pressure: 0.0, ..note });
                if replica.view().has_news() {
                    signals.compact.notify_one();
                }
                continue;
            }
            if usage.slow_bytes > 0 {
                replica.view().forget_promotions();
            }
            // Its memtable holds this node's log back. That it is full, the leader sees for itself.
            note.wants_seal |= signals.seal_wanted.swap(false, Relaxed) && !replica.view().is_full();
            // An empty note says that the pressure is over.
            if note != FollowerFeedback::default() || was_pressed && is_written(usage) {
                replica.group.tell_leader(note.encode_to_vec().into());
            }
        }
        drop(replicas);
        sleep(SHORTEST_INTERVAL).await;
        tokio::select! {
            () = sleep(if pressure > 0.0 { SHORTEST_INTERVAL } else { INTERVAL }) => {}
            () = host.squeezed.notified() => {}
            () = host.engine.stirred() => {}
        }
    }
}

fn is_written(usage: &Usage) -> bool {
    usage.active_bytes > 0 || usage.sealed_memtables > 0
}

/// What to ask of each region: the largest go first, and no more of them than it takes.
fn plan(usages: &[Usage], most_active: u64, fast_excess: u64, pressure: f64) -> Vec<FollowerFeedback> {
    let note = |usage: &Usage| FollowerFeedback {
        pressure: if is_written(usage) { pressure as f32 } else { 0.0 },
        wants_seal: usage.is_littered,
        ..FollowerFeedback::default()
    };
    let mut notes: Vec<_> = usages.iter().map(note).collect();
    let active_excess = usages.iter().map(|usage| usage.active_bytes).sum::<u64>().saturating_sub(most_active);
    for at in largest(usages, active_excess, |usage| usage.active_bytes, 1) {
        notes[at].wants_seal = true;
    }
    // A demotion moves one file, not the whole region.
    for at in largest(usages, fast_excess, |usage| usage.demotable_bytes, 8) {
        notes[at].wants_demotion = true;
    }
    let demotable_bytes = usages.iter().map(|usage| usage.demotable_bytes).sum();
    for at in largest(usages, fast_excess.saturating_sub(demotable_bytes), |usage| usage.hot_bytes, 8) {
        notes[at].wants_eviction = true;
    }
    notes
}

/// The largest regions by `size` that make up `excess`, if each gives one `part` of its size.
fn largest(usages: &[Usage], mut excess: u64, size: fn(&Usage) -> u64, part: u64) -> Vec<usize> {
    let mut order: Vec<_> = (0..usages.len()).filter(|&at| excess > 0 && size(&usages[at]) > 0).collect();
    order.sort_by_key(|&at| std::cmp::Reverse(size(&usages[at])));
    order.retain(|&at| {
        let needed = excess > 0;
        excess = excess.saturating_sub(size(&usages[at]) / part);
        needed
    });
    order
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_regions_are_asked_and_only_as_many_as_it_takes() {
        let usage = |(active_bytes, demotable_bytes)| Usage { active_bytes, demotable_bytes, ..Usage::default() };
        let usages = [(10, 800), (50, 0), (0, 80), (40, 1600)].map(usage);
        let asked = |most_active, fast_excess| {
            let notes = plan(&usages, most_active, fast_excess, 0.0);
            notes.iter().map(|note| (note.wants_seal, note.wants_demotion)).unzip::<_, _, Vec<_>, Vec<_>>()
        };
        assert_eq!(asked(100, 0), (vec![false; 4], vec![false; 4]));
        assert_eq!(asked(99, 1), (vec![false, true, false, false], vec![false, false, false, true]));
        assert_eq!(asked(20, 250), (vec![false, true, false, true], vec![true, false, false, true]));
    }

    #[test]
    fn hot_rows_go_only_if_demotion_cannot_make_the_room() {
        let usages = [Usage { hot_bytes: 900, ..Usage::default() }, Usage { demotable_bytes: 80, ..Usage::default() }];
        assert_eq!([80, 81].map(|excess| plan(&usages, 0, excess, 0.0)[0].wants_eviction), [false, true]);
    }
}
