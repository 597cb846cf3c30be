//! The settings that `terrace config set` gives the whole cluster, as one node follows them.
//!
//! ```text
//! catalog ──▶ a master's replica of it ───────┐   own settings,                 ┌─▶ engine, Raft log, store
//!         └─▶ a region server's heartbeats ───┴─▶ overridden and clamped ───────┼─▶ the copy in the data directory
//!                                                                               └─▶ answers to `config get`
//! ```
//!
//! The masters' policy and prices do not take this path: the leading master reads them from the catalog itself,
//! through [`Rules`], so that it never plans with outdated ones.
//!
//! | Module | Job |
//! | --- | --- |
//! | `keys` | Which keys can change while a server runs, whom they concern, and how their values are shown |
//! | `effective` | Merges the cluster's settings with the node's own, within what the machine can honour. Pure |
//! | `saved` | The copy with which a node starts |
//! | `live` | Applies each change to the running components, and describes what is in force |

mod effective;
mod keys;
mod live;
mod saved;

pub(crate) use effective::{Effective, Machine};
pub(crate) use keys::Rules;
pub(crate) use live::{LiveSettings, Targets};
pub(crate) use saved::load as load_saved;
