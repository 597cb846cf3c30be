//! The names of SSTs.

use std::fmt;

use terrace_common::TableId;
use terrace_env::random::random_id;

/// The name of an SST. It is random, and so is never reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId {
    /// The table that wrote the SST. A table that is restored from a snapshot shares the SSTs of another.
    pub table: TableId,
    pub random: u128,
}

impl FileId {
    pub fn new(table: TableId) -> Self {
        Self { table, random: u128::from(random_id()) << 64 | u128::from(random_id()) }
    }

    /// The inverse of `Display`. Accepts no other spelling of an id.
    pub fn parse(name: &str) -> Option<Self> {
        let (table, random) = name.strip_suffix(".sst")?.split_once('-')?;
        let id = Self { table: TableId(table.parse().ok()?), random: u128::from_str_radix(random, 16).ok()? };
        (id.to_string() == name).then_some(id)
    }
}

/// The SST's name, on local disk and in the store.
impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:032x}.sst", self.table, self.random)
    }
}
