//! Builders for the requests that create and alter tables.

use std::time::Duration;

use bytes::Bytes;
use terrace_common::{History, check_table_name, limits};
use terrace_env::random::random_id;
use terrace_proto::v1;

use super::Attributes;
use crate::{Error, Family, Result, RowGroups};

/// A table to [create](crate::Client::create_table).
///
/// ```
/// # use terrace_client::{Family, NewTable};
/// let users = NewTable::new("users").family(Family::new("info").versions(3)).split("m");
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct NewTable {
    name: String,
    families: Vec<Family>,
    splits: Vec<Bytes>,
    replicas: Option<u32>,
    descending: bool,
    history: Option<Duration>,
    row_groups: Option<RowGroups>,
    attributes: Attributes,
    replace: bool,
}

impl NewTable {
    /// A table with one region and no family yet.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            families: Vec::new(),
            splits: Vec::new(),
            replicas: None,
            descending: false,
            history: None,
            row_groups: None,
            attributes: Attributes::new(),
            replace: false,
        }
    }

    /// Adds a family. A table needs at least one.
    pub fn family(mut self, family: Family) -> Self {
        self.families.push(family);
        self
    }

    /// Starts a further region at `key`.
    pub fn split(mut self, key: impl AsRef<[u8]>) -> Self {
        self.splits.push(Bytes::copy_from_slice(key.as_ref()));
        self
    }

    /// Sets how many servers hold each region. The default is 3, or 1 on a standalone server.
    pub fn replicas(mut self, replicas: u32) -> Self {
        self.replicas = Some(replicas);
        self
    }

    /// Makes the table's [scans](crate::Scan) begin at the highest key, as suits keys that end in a time when the
    /// latest rows are wanted first. It cannot be changed later.
    pub fn descending(mut self) -> Self {
        self.descending = true;
        self
    }

    /// Keeps the table's changes for `length`, so that it can be restored to any moment within that, brought back after a
    /// drop, and read as a stream of changes. Zero keeps none. The default is the cluster's setting `history.default`.
    /// Needs cluster version 2.
    pub fn history(mut self, length: Duration) -> Self {
        self.history = Some(length);
        self
    }

    /// Makes rows whose keys begin alike form groups, within which there are [transactions](crate::Table::transaction).
    /// It cannot be changed later. Needs cluster version 2.
    pub fn row_groups(mut self, row_groups: RowGroups) -> Self {
        self.row_groups = Some(row_groups);
        self
    }

    #[doc(hidden)]
    pub fn attributes(mut self, attributes: Attributes) -> Self {
        self.attributes = attributes;
        self
    }

    /// Puts the table in the place of the disabled one of its name.
    #[doc(hidden)]
    pub fn replace(mut self) -> Self {
        self.replace = true;
        self
    }

    pub(super) fn into_request(self) -> Result<v1::CreateTableRequest> {
        let Self { name, families, splits, replicas, descending, history, row_groups, attributes, replace } = self;
        check_table_name(&name)?;
        splits.iter().try_for_each(|key| limits::check_row_key(key)).map_err(|error| error.context("bad split"))?;
        Ok(v1::CreateTableRequest {
            request_id: random_id(),
            name,
            families: encode(families)?,
            splits,
            replicas,
            descending,
            history_ms: history.map(History::check_length).transpose()?,
            row_groups: row_groups.map(Into::into),
            attributes,
            replace,
        })
    }
}

/// Changes to a table, for [`alter_table`](crate::Client::alter_table).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[must_use]
pub struct Alter {
    set: Vec<Family>,
    drop: Vec<String>,
    history: Option<Duration>,
    replicas: Option<u32>,
    attributes: Attributes,
}

impl Alter {
    /// No changes yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a family, or replaces all the settings of the family with its name.
    pub fn set_family(mut self, family: Family) -> Self {
        self.set.push(family);
        self
    }

    /// Removes a family and its data.
    pub fn drop_family(mut self, name: impl Into<String>) -> Self {
        self.drop.push(name.into());
        self
    }

    /// Sets how many servers hold each region. Needs cluster version 2.
    pub fn replicas(mut self, replicas: u32) -> Self {
        self.replicas = Some(replicas);
        self
    }

    /// Sets for how long the table's changes are kept: see [`NewTable::history`]. Zero turns history off. What the new
    /// length does not cover is given up for good.
    pub fn history(mut self, length: Duration) -> Self {
        self.history = Some(length);
        self
    }

    /// Sets these attributes, and removes those with empty values.
    #[doc(hidden)]
    pub fn attributes(mut self, attributes: Attributes) -> Self {
        self.attributes = attributes;
        self
    }

    pub(super) fn into_request(self) -> Result<v1::AlterTableRequest> {
        if self == Self::default() {
            return Err(Error::invalid("nothing to alter: set or drop a family, or set the replicas or the history"));
        }
        Ok(v1::AlterTableRequest {
            set_families: encode(self.set)?,
            drop_families: self.drop,
            history_ms: self.history.map(History::check_length).transpose()?,
            replicas: self.replicas,
            attributes: self.attributes,
            ..Default::default()
        })
    }
}

fn encode(families: Vec<Family>) -> Result<Vec<v1::Family>> {
    families.into_iter().map(|family| family.validate().map(|()| family.into())).collect()
}
