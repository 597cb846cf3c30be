//! Promotes a standby's copy.
//!
//! The copy's master cannot call the source, so it asks for the last changes in the reply to a heartbeat, with a number.
//! The source returns that number once a round that began after it has been applied. The promotion is then one edit of the
//! catalog, which ends the standby and alters the table. A region refuses the source's changes from the alter on.

use std::time::Duration;

use terrace_common::{Error, Result, text};
use terrace_env::random::random_id;
use terrace_env::time::Instant;
use terrace_proto::cluster::Catalog;
use terrace_proto::cluster::feed::Heartbeat;
use terrace_proto::v1;
use terrace_proto::v1::standby::State;

use super::receiver::{copy_mut, wait_until_altered};
use super::{end, is_copy, is_live, no_standby};
use crate::active::ActiveMaster;

/// The source counts as gone after this long without a heartbeat. It outlasts an election of the source's masters.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(6);
/// How long a promotion waits for a source that is in contact.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(25);

/// What the copy's master has heard from the source.
#[derive(Default)]
pub(super) struct Contact {
    pub last: Option<(Instant, Heartbeat)>,
    /// The number of the latest promotion, or 0. The numbers start at random, so that no master takes another's for its own.
    drain: u64,
}

/// Takes note of a heartbeat. Returns the number of a promotion that waits, or 0.
pub(super) fn hear(active: &ActiveMaster, table: &str, heartbeat: Heartbeat) -> u64 {
    let mut contacts = active.standbys.contacts.lock();
    let contact = contacts.entry(table.to_owned()).or_default();
    let waiting = if heartbeat.drained == contact.drain { 0 } else { contact.drain };
    contact.last = Some((Instant::now(), heartbeat));
    drop(contacts);
    if waiting == 0 {
        active.state.notify_changed();
    }
    waiting
}

pub(crate) async fn promote(active: &ActiveMaster, name: &str, force: bool) -> Result<v1::PromoteStandbyResponse> {
    let catalog = active.state.catalog();
    let state = catalog.incoming_standbys.get(name).map(|record| record.state());
    if is_copy(&catalog, name) {
        let is_complete = !force && state.is_some_and(is_live) && drain(active, name).await?;
        active.writer.edit_once(0, |catalog| make_writable(catalog, name, is_complete)).await?;
        tracing::info!(
            "the standby {} has been promoted; it had all the source's writes: {is_complete}",
            text::quote(name)
        );
    } else if state.is_some_and(is_live) {
        return Err(Error::invalid(format!("the first copy of table {} is not complete yet", text::quote(name))));
    } else if state != Some(State::Promoted) || !catalog.tables.contains_key(name) {
        return Err(no_standby(name));
    }
    wait_until_altered(active, name).await?;
    let is_complete = active.state.catalog().incoming_standbys.get(name).is_some_and(|record| record.is_complete);
    Ok(v1::PromoteStandbyResponse { is_complete })
}

fn make_writable(catalog: &mut Catalog, name: &str, is_complete: bool) -> Result<()> {
    // Another call may have promoted it meanwhile.
    if is_copy(catalog, name) {
        let schema = copy_mut(catalog, name)?.schema.get_or_insert_default();
        (schema.is_standby, schema.generation) = (false, schema.generation + 1);
        let record = catalog.incoming_standbys.entry(name.to_owned()).or_default();
        record.is_complete = is_complete;
        end(record, State::Promoted);
    }
    Ok(())
}

/// Waits until the copy has all that the source has acknowledged so far. Returns false if the source is gone.
async fn drain(active: &ActiveMaster, name: &str) -> Result<bool> {
    let (contacts, started) = (&active.standbys.contacts, Instant::now());
    let mine = {
        let mut contacts = contacts.lock();
        let drain = &mut contacts.entry(name.to_owned()).or_default().drain;
        *drain = if *drain == 0 { random_id() >> 1 } else { *drain } + 1;
        *drain
    };
    let outcome = || {
        let contacts = contacts.lock();
        let contact = contacts.get(name).and_then(|contact| Some((contact.drain, contact.last.as_ref()?)));
        match contact {
            Some((latest, (_, heartbeat))) if (mine..=latest).contains(&heartbeat.drained) => Some(true),
            Some((_, (_, heartbeat))) if heartbeat.is_table_gone => Some(false),
            Some((_, (heard, _))) if heard.elapsed() < SILENCE_TIMEOUT => None,
            // A source that has just come back has yet to be heard.
            _ => (started.elapsed() >= SILENCE_TIMEOUT).then_some(false),
        }
    };
    active.state.wait_for(DRAIN_TIMEOUT, |_| outcome()).await.ok_or_else(|| {
        Error::invalid(format!(
            "the source of table {} is in contact, but its last changes have not arrived, so nothing was changed: \
             see 'terrace standby list' and try again, or give them up with --force",
            text::quote(name)
        ))
    })
}
