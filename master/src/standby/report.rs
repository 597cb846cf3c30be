//! Describes the standbys on either side, for `terrace standby list`, `terrace status` and the metrics.

use std::time::Duration;

use terrace_common::text;
use terrace_proto::access::{Caller, Right};
use terrace_proto::cluster::{IncomingStandby, OutgoingStandby};
use terrace_proto::v1;
use terrace_proto::v1::standby::State;
use terrace_telemetry::metrics::Exposition;

use super::is_live;
use super::worker::Progress;
use crate::active::ActiveMaster;

/// A standby that is further behind is a problem. One that keeps up is a second or two behind, also under load.
const MAX_LAG: Duration = Duration::from_mins(1);
/// A source that has been silent for longer is a problem. It sends a heartbeat each second, and may have an election.
const MAX_SILENCE: Duration = Duration::from_secs(10);

/// The standbys of the tables that `caller` may read, sorted by table.
pub(crate) fn list(active: &ActiveMaster, caller: &Caller) -> Vec<v1::Standby> {
    let catalog = active.state.catalog();
    let is_shown = |(table, record): &(&String, &IncomingStandby)| {
        is_live(record.state()) || record.state() == State::Promoted && catalog.tables.contains_key(*table)
    };
    let sources = catalog.outgoing_standbys.iter().map(|(table, record)| of_source(active, table, record));
    let copies =
        catalog.incoming_standbys.iter().filter(is_shown).map(|(table, record)| of_copy(active, table, record));
    let mut all: Vec<_> = sources.chain(copies).filter(|standby| caller.may(Right::Read, &standby.table)).collect();
    all.sort_by(|a, b| a.table.cmp(&b.table));
    for standby in all.iter_mut().filter(|standby| standby.problem.is_empty()) {
        if let Some(lag) = lag(active, standby).filter(|lag| *lag > MAX_LAG) {
            standby.problem = format!("it has not been up to date for {} s", lag.as_secs());
        }
    }
    all
}

fn of_source(active: &ActiveMaster, table: &str, record: &OutgoingStandby) -> v1::Standby {
    let progress = active.standbys.sending.lock().get(&record.link_id).cloned();
    progress.map_or_else(|| Progress::default().describe(table, record), |it| it.lock().describe(table, record))
}

fn of_copy(active: &ActiveMaster, table: &str, record: &IncomingStandby) -> v1::Standby {
    let own = v1::Standby {
        table: table.to_owned(),
        peer: record.source_addresses.clone(),
        state: record.state,
        ..v1::Standby::default()
    };
    if !is_live(record.state()) {
        return own;
    }
    let last = active.standbys.contacts.lock().get(table).and_then(|contact| contact.last.clone());
    let (heard, theirs) = last.map_or((active.standbys.leading_since, None), |(at, it)| (at, it.standby));
    let (silence, theirs) = (heard.elapsed(), theirs.unwrap_or_default());
    v1::Standby {
        // Only the source knows that it is copying again.
        state: if theirs.state() == State::Copying && theirs.lag_ms.is_some() { theirs.state } else { own.state },
        lag_ms: theirs.lag_ms.map(|lag_ms| lag_ms.saturating_add(silence.as_millis() as u64)),
        problem: match silence > MAX_SILENCE {
            true => format!("the source has not been in contact for {} s", silence.as_secs()),
            false => theirs.problem.replace(char::is_control, " "),
        },
        copied_bytes: theirs.copied_bytes,
        total_bytes: theirs.total_bytes,
        ..own
    }
}

/// If this master has never seen a following standby up to date, that is behind by at least the master's term.
fn lag(active: &ActiveMaster, standby: &v1::Standby) -> Option<Duration> {
    let at_least = || (standby.state() == State::Following).then(|| active.standbys.leading_since.elapsed());
    standby.lag_ms.map(Duration::from_millis).or_else(at_least)
}

/// A line for `terrace status`.
pub(crate) fn describe_problem(v1::Standby { table, is_source, peer, problem, .. }: &v1::Standby) -> Option<String> {
    let which = if *is_source { "its standby at" } else { "this standby of" };
    (!problem.is_empty()).then(|| format!("table {}: {which} {peer} is held up: {problem}", text::quote(table)))
}

pub(crate) fn expose(active: &ActiveMaster, caller: &Caller, page: &mut Exposition) {
    let mut metric = page.gauge("standby_lag_seconds", "How long ago a standby last had all of its source's writes");
    for standby in list(active, caller) {
        if let Some(lag) = lag(active, &standby) {
            let role = if standby.is_source { "source" } else { "standby" };
            metric.series(&[("table", &standby.table), ("role", role)], lag.as_secs_f64());
        }
    }
}
