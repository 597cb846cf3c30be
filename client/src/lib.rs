//! The Rust client of Terrace, a distributed wide-column store.
//!
//! ```no_run
//! use terrace_client::{Client, Family, NewTable, Scan};
//!
//! # async fn first() -> terrace_client::Result<()> {
//! let client = Client::connect("127.0.0.1:7400").await?;
//! client.create_table(NewTable::new("users").family(Family::new("info"))).await?;
//! let users = client.table("users");
//! users.put("ada", "info", "name", "Ada Lovelace").await?;
//! let mut rows = users.scan(Scan::new().prefix("a"));
//! while let Some(row) = rows.next().await {
//!     println!("{:?}", row?.value("info", "name"));
//! }
//! # Ok(())
//! # }
//! ```
//!
//! A [`Client`] manages tables, and a [`Table`] reads and writes rows. Both run on Tokio; [`blocking`] has the
//! same calls for programs that do not. [`key`] builds row keys that sort like tuples.
//!
//! # Failures
//!
//! The client finds each row's server, follows changes of leader, and retries until the call's
//! [timeout](Client::with_timeout). However often it sends a write, the write is applied at most once. When a call does
//! fail, the [`ErrorKind`] says what to do. A mutation's outcome is unknown only after [`ErrorKind::OutcomeUnknown`],
//! or after its future is dropped.

#![deny(missing_docs)]
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod admin;
pub mod blocking;
mod changes;
mod client;
mod credentials;
#[doc(hidden)]
pub mod import_journal;
pub mod key;
mod net;
mod routing;
mod session;
mod table;
#[cfg(test)]
mod tests;

#[doc(hidden)]
pub use admin::Attributes;
pub use admin::{
    Alter, ClusterStatus, DroppedTable, Finding, Grant, NewTable, Quota, QuotaHolder, QuotaInfo, RegionInfo, Restore,
    Right, Salvage, SalvageSource, ServerInfo, ServerState, Setting, SettingSource, SettingValue, Settings,
    SnapshotInfo, TableInfo, TableUsage, TokenInfo, Undrop, UpgradeMember, UpgradeStatus, Usage, Verification,
};
pub use admin::{BackupDamage, BackupInfo, BackupVerification, Freed, Schedule, ScheduleInfo};
pub use admin::{CreatedStandby, NewStandby, Promotion, StandbyInfo, StandbyState};
pub use bytes::Bytes;
pub use changes::{Change, ChangeEvent, ChangeOp, ChangeQuery, ChangeToken, Changes, RowChange};
pub use client::Client;
pub use credentials::Credentials;
#[doc(hidden)]
pub use net::LocalServer;
#[doc(hidden)]
pub use routing::ReplyMemory;
pub use table::{Commit, Explanation, ReadStep, Rows, Table, Transaction};
#[doc(hidden)]
pub use table::{Cursor, Page};
pub use terrace_common::{
    BitOp, Cell, ColumnTest, Comparator, Compare, Compression, Condition, Error, ErrorKind, Estimate, Family, Filter,
    KeyRange, MonthlyCost, Mutation, Outcome, Placement, Prices, Result, Row, RowGroups, Scan, Select, StoreTraffic,
    StoreUsage, limits,
};
