//! Standbys. The leading master of a table's cluster, the *source*, feeds the leading master of another cluster, which
//! keeps a read-only *copy* of the table.
//!
//! ```text
//! source's master                       copy's master                     copy's regions
//!   AcceptStandby  ───────────────────▶ records the link
//!   flushes, and keeps a snapshot
//!   Stage, FilePart... ───────────────▶ stores the SSTs under a staging id
//!   Install ──────────────────────────▶ adds or replaces the table ─────▶ start at the snapshot's positions
//!   Locate ───────────────────────────▶ asks the regions ───────────────▶ where each key stands
//!   reads the archive from there
//!   Follow... ────────────────────────▶ routes the changes ─────────────▶ apply them, and move their positions
//!   Heartbeat, each second ───────────▶ learns the lag, and may ask for the last changes before a promotion
//! ```
//!
//! The copy is physical. It gets the source's SSTs and deltas, and has its family ids, so nothing is interpreted on the way.
//! Its regions are its own, and split and merge by themselves.
//!
//! Only the copy's regions record how far it is, in the same log entries as the changes. So neither master has progress to
//! lose, and a message that is late or repeated changes nothing. The messages that edit the copy's catalog are fenced
//! instead, by the number of the source's worker.
//!
//! Whatever the changes cannot express is met by copying again. The former copy serves until the new one is complete.
//!
//! | File | Cluster | Job |
//! | --- | --- | --- |
//! | `link.rs` | Source | The calls to the other cluster |
//! | `worker.rs` | Source | One task for each standby: its heartbeats, and when to copy or follow |
//! | `copier.rs` | Source | Takes a snapshot, and sends SSTs |
//! | `follower.rs` | Source | Reads the archive, and sends changes and alters |
//! | `receiver.rs` | Copy | Answers the source's messages |
//! | `staging.rs`, `install.rs` | Copy | Stores SSTs, and makes a table of them |
//! | `promotion.rs` | Copy | Waits for the last changes, and makes the table writable |
//! | `report.rs` | Both | The list, the lines of `terrace status`, and the metrics |

mod copier;
mod follower;
mod install;
mod link;
mod promotion;
mod receiver;
mod report;
mod staging;
mod worker;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use link::Link;
use parking_lot::Mutex;
pub(crate) use promotion::promote;
pub(crate) use receiver::{accept, feed};
pub(crate) use report::{describe_problem, expose, list};
use terrace_common::{Error, ErrorKind, Result, text};
use terrace_env::time::Instant;
use terrace_proto::cluster::{Catalog, IncomingStandby, OutgoingStandby};
use terrace_proto::v1::standby::State;
pub(crate) use worker::{note_end, run_workers};

use crate::catalog;

/// What the leading master knows of its standbys beyond the catalog.
pub(crate) struct Standbys {
    leading_since: Instant,
    /// Held by a creation, so that both clusters see two of them in the same order.
    pub creating: tokio::sync::Mutex<()>,
    /// By link id.
    sending: Mutex<BTreeMap<u64, Arc<Mutex<worker::Progress>>>>,
    /// By table.
    contacts: Mutex<BTreeMap<String, promotion::Contact>>,
    uploads: staging::Uploads,
}

impl Default for Standbys {
    fn default() -> Self {
        Self {
            leading_since: Instant::now(),
            creating: Default::default(),
            sending: Mutex::default(),
            contacts: Mutex::default(),
            uploads: Default::default(),
        }
    }
}

/// Whether a standby in this state is still fed.
pub(crate) fn is_live(state: State) -> bool {
    matches!(state, State::Copying | State::Following)
}

/// Whether the table with this name is a standby's read-only copy.
pub(crate) fn is_copy(catalog: &Catalog, name: &str) -> bool {
    catalog.tables.get(name).is_some_and(|table| catalog::schema(table).is_standby)
}

/// Refuses to take a table from under the source that feeds it. `done` is a past participle, such as "dropped".
pub(crate) fn check_not_fed(catalog: &Catalog, name: &str, done: &str) -> Result<()> {
    if !is_copy(catalog, name) || !catalog.incoming_standbys.get(name).is_some_and(|it| is_live(it.state())) {
        return Ok(());
    }
    let (quoted, escaped) = (text::quote(name), text::escape(name));
    let message =
        format!("table {quoted} is a standby, so it cannot be {done}: run 'terrace standby remove {escaped}' first");
    Err(Error::new(ErrorKind::Denied, message))
}

/// Refuses to turn off the history of a standby's source. The changes that are made during a copy would then be collected
/// before they are sent, and a busy table be copied again endlessly.
pub(crate) fn check_needs_no_history(catalog: &Catalog, name: &str) -> Result<()> {
    let id = catalog::table_id(catalog::table(catalog, name)?).0;
    if !catalog.outgoing_standbys.get(name).is_some_and(|it| it.table_id == id && is_live(it.state())) {
        return Ok(());
    }
    let (quoted, escaped) = (text::quote(name), text::escape(name));
    let message =
        format!("table {quoted} has a standby, which needs its history: run 'terrace standby remove {escaped}' first");
    Err(Error::new(ErrorKind::Denied, message))
}

/// Ends a standby on the copy's side. Its record stays, to tell the source why.
pub(crate) fn end(record: &mut IncomingStandby, state: State) {
    record.set_state(state);
    (record.staging_key, record.staging_id) = (0, 0);
}

/// The source's record of a standby, unless that has been removed or replaced.
fn outgoing<'a>(catalog: &'a mut Catalog, table: &str, link_id: u64) -> Option<&'a mut OutgoingStandby> {
    catalog.outgoing_standbys.get_mut(table).filter(|record| record.link_id == link_id && is_live(record.state()))
}

pub(crate) fn no_standby(table: &str) -> Error {
    Error::not_found(format!("table {} has no standby, and is none", text::quote(table)))
}
