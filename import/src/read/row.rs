//! A parsed row, before it becomes a mutation or goes to the sorter.

use std::borrow::Cow;
use std::time::Duration;

use terrace_client::{Cell, Mutation, Result};
use terrace_common::{Op, limits};
use terrace_engine::Put;

/// The cells of one entry. They borrow from the entry's text where they can, so that a bulk import copies nothing into
/// a [`Mutation`].
pub struct Row<'a> {
    pub key: Cow<'a, [u8]>,
    pub puts: Vec<Put<'a>>,
    pub ttl: Option<Duration>,
}

impl<'a> Row<'a> {
    pub fn new(key: impl Into<Cow<'a, [u8]>>) -> Self {
        Self { key: key.into(), puts: Vec::new(), ttl: None }
    }

    /// Checks the limits here, so that a line which exceeds one can be rejected like any other bad line.
    pub fn checked(self) -> Result<Self> {
        limits::check_row_key(&self.key)?;
        // Building a mutation copies the row, so that is skipped for a row too small to exceed any limit.
        let bytes = |put: &Put| put.family.len() + put.qualifier.len() + put.value.len() + Cell::OVERHEAD_BYTES;
        let is_far_from_limits = self.ttl.is_none()
            && self.puts.iter().all(|put| put.timestamp <= Some(limits::TIMESTAMP))
            && self.puts.iter().map(bytes).sum::<usize>() <= limits::QUALIFIER_BYTES;
        if !is_far_from_limits && !self.puts.is_empty() {
            self.mutation().validate()?;
        }
        Ok(self)
    }

    pub fn mutation(&self) -> Mutation {
        let op = |put: &Put| Op::Put {
            family: put.family.clone().into(),
            qualifier: put.qualifier.to_vec().into(),
            timestamp: put.timestamp,
            value: put.value.to_vec().into(),
        };
        Mutation { ops: self.puts.iter().map(op).collect(), ttl: self.ttl, ..Mutation::new(&self.key) }
    }
}
