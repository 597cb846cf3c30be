//! Keeps a node from acting on an old copy of its data directory, on a store that it has lost, or on a wrong clock.
//!
//! A *mark* says how far a node's Raft log has been synced, and in which *run*: each start of the process begins a new
//! run. The node's *history* ([`terrace_raft::History`]) lists its own runs, and the marks that it has seen of others.
//!
//! A node keeps reporting its latest mark to its *witnesses*: the masters, a few of its Raft peers, and the store. At
//! its start, and for as long as it runs, it asks them for the latest mark that they have seen. If the node's history
//! does not include that mark, the data directory is *stale*: an old copy, or a clone of one that is in use.
//!
//! The calls between nodes also carry the clock readings by which the nodes agree on the time.
//!
//! | File | Job |
//! | --- | --- |
//! | `watchdog` | The check at the start, and the background loops after it |
//! | `peers`, `service` | The calling and the answering side of the `Witness` RPC |
//! | `record` | The store as a witness, and the check that the cluster still owns the store |
//! | `answers` | Whether the masters have answered so lately that the store need not be asked |
//! | `alarm` | How any of them stops the node |

mod alarm;
mod answers;
mod peers;
mod record;
mod service;
mod watchdog;

pub(crate) use service::service;
pub(crate) use watchdog::{Freshness, Watchdog};
