//! A parsed row, before it becomes a mutation or goes to the sorter.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use terrace_client::{Cell, Mutation, Result};
use terrace_common::{Op, limits};
use terrace_engine::Put;

/// The cells of one entry. They borrow from the entry's text where they can, so that a bulk import copies nothing into
/// a [`Mutation`].
pub struct Row<'a> {
    pub key: Cow<'a, [u8]>,
    pub puts: Vec<Put<'a>>,
    /// The cells that have a time to live of their own.
    pub expiring: Vec<(Duration, Put<'a>)>,
}

impl<'a> Row<'a> {
    pub fn new(key: impl Into<Cow<'a, [u8]>>) -> Self {
        Self { key: key.into(), puts: Vec::new(), expiring: Vec::new() }
    }

    pub fn push(&mut self, put: Put<'a>, ttl: Option<Duration>) {
        match ttl {
            Some(ttl) => self.expiring.push((ttl, put)),
            None => self.puts.push(put),
        }
    }

    /// All cells, each with its own time to live.
    pub fn cells(&self) -> impl Iterator<Item = (Option<Duration>, &Put<'a>)> {
        self.puts.iter().map(|put| (None, put)).chain(self.expiring.iter().map(|(ttl, put)| (Some(*ttl), put)))
    }

    /// Checks the limits here, so that a line which exceeds one can be rejected like any other bad line.
    pub fn checked(self) -> Result<Self> {
        limits::check_row_key(&self.key)?;
        // Building a mutation copies the row, so that is skipped for a row too small to exceed any limit.
        let bytes = |put: &Put| put.family.len() + put.qualifier.len() + put.value.len() + Cell::OVERHEAD_BYTES;
        let is_far_from_limits = self.expiring.is_empty()
            && self.puts.iter().all(|put| put.timestamp <= Some(limits::TIMESTAMP))
            && self.puts.iter().map(bytes).sum::<usize>() <= limits::QUALIFIER_BYTES;
        if !is_far_from_limits {
            self.mutations().try_for_each(|mutation| mutation.validate())?;
        }
        Ok(self)
    }

    /// A mutation has one time to live, so a row may need several.
    pub fn mutations(&self) -> impl Iterator<Item = Mutation> {
        let lasting = Mutation { ops: self.puts.iter().map(op).collect(), ..Mutation::new(&self.key) };
        (!self.puts.is_empty()).then_some(lasting).into_iter().chain(self.expiring_mutations())
    }

    pub fn expiring_mutations(&self) -> impl Iterator<Item = Mutation> {
        let mut by_ttl = BTreeMap::new();
        for (ttl, put) in &self.expiring {
            by_ttl.entry(*ttl).or_insert_with(|| Mutation::new(&self.key).ttl(*ttl)).ops.push(op(put));
        }
        by_ttl.into_values()
    }
}

fn op(put: &Put) -> Op {
    Op::Put {
        family: put.family.clone().into(),
        qualifier: put.qualifier.to_vec().into(),
        timestamp: put.timestamp,
        value: put.value.to_vec().into(),
    }
}
