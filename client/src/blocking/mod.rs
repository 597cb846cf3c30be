//! The same client for programs without async code.
//!
//! ```no_run
//! # fn main() -> terrace_client::Result<()> {
//! let users = terrace_client::blocking::Client::connect("127.0.0.1:7400")?.table("users");
//! users.put("ada", "info", "name", "Ada Lovelace")?;
//! assert!(users.get("ada")?.is_some());
//! # Ok(())
//! # }
//! ```
//!
//! A client and its clones share one background thread, and any number of threads may call them at once. Calls also
//! work inside async code, but block its thread: use the async [`Client`](crate::Client) there.

mod backups;
mod changes;
mod history;
mod operations;
mod runtime;
mod settings;
mod standbys;
mod table;
mod transaction;

use std::sync::Arc;
use std::time::Duration;

pub use changes::Changes;
use runtime::Runtime;
pub use table::{Rows, Table};
pub use transaction::Transaction;

use crate::{Alter, ClusterStatus, Credentials, NewTable, Result, ServerInfo, TableInfo};

/// A connection to a cluster. It is cheap to clone.
#[derive(Debug, Clone)]
pub struct Client {
    inner: crate::Client,
    runtime: Arc<Runtime>,
}

impl Client {
    /// Connects to a cluster, given `host:port,host:port`. See [`crate::Client::connect`].
    pub fn connect(addresses: impl AsRef<str>) -> Result<Self> {
        let runtime = Arc::new(Runtime::start()?);
        Ok(Self { inner: runtime.wait(crate::Client::connect(addresses))?, runtime })
    }

    /// Connects to a cluster that has certificates. See [`crate::Client::connect_with`].
    pub fn connect_with(addresses: impl AsRef<str>, credentials: Credentials) -> Result<Self> {
        let runtime = Arc::new(Runtime::start()?);
        Ok(Self { inner: runtime.wait(crate::Client::connect_with(addresses, credentials))?, runtime })
    }

    /// A clone whose calls give up after `timeout`. See [`crate::Client::with_timeout`].
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { inner: self.inner.with_timeout(timeout), runtime: self.runtime.clone() }
    }

    /// Trusts other authorities from the next connection on. See [`crate::Client::replace_ca`].
    pub fn replace_ca(&self, ca: impl AsRef<[u8]>) -> Result<()> {
        self.inner.replace_ca(ca)
    }

    /// A handle on a table. See [`crate::Client::table`].
    pub fn table(&self, name: impl AsRef<str>) -> Table {
        Table { inner: self.inner.table(name), runtime: self.runtime.clone() }
    }

    /// Creates a table. See [`crate::Client::create_table`].
    pub fn create_table(&self, table: NewTable) -> Result<TableInfo> {
        self.runtime.wait(self.inner.create_table(table))
    }

    /// Changes families, or the number of replicas. See [`crate::Client::alter_table`].
    pub fn alter_table(&self, name: impl AsRef<str>, alter: Alter) -> Result<TableInfo> {
        self.runtime.wait(self.inner.alter_table(name, alter))
    }

    /// Lets a disabled table serve again. See [`crate::Client::enable_table`].
    pub fn enable_table(&self, name: impl AsRef<str>) -> Result<TableInfo> {
        self.runtime.wait(self.inner.enable_table(name))
    }

    /// Makes a table refuse reads and writes. See [`crate::Client::disable_table`].
    pub fn disable_table(&self, name: impl AsRef<str>) -> Result<TableInfo> {
        self.runtime.wait(self.inner.disable_table(name))
    }

    /// Removes a table and all its data. See [`crate::Client::drop_table`].
    pub fn drop_table(&self, name: impl AsRef<str>) -> Result<()> {
        self.runtime.wait(self.inner.drop_table(name))
    }

    /// A table's families and settings. See [`crate::Client::describe_table`].
    pub fn describe_table(&self, name: impl AsRef<str>) -> Result<TableInfo> {
        self.runtime.wait(self.inner.describe_table(name))
    }

    /// Every table. See [`crate::Client::list_tables`].
    pub fn list_tables(&self) -> Result<Vec<TableInfo>> {
        self.runtime.wait(self.inner.list_tables())
    }

    /// Every region server. See [`crate::Client::list_servers`].
    pub fn list_servers(&self) -> Result<Vec<ServerInfo>> {
        self.runtime.wait(self.inner.list_servers())
    }

    /// The cluster's size and health. See [`crate::Client::status`].
    pub fn status(&self) -> Result<ClusterStatus> {
        self.runtime.wait(self.inner.status())
    }
}
