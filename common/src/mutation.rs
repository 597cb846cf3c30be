//! Writes: a mutation of one row, its steps and conditions, and its outcome.

use std::time::Duration;

use bytes::Bytes;

use crate::{Cell, Compare, Error, Result, limits, owned, text};

/// Changes to one row. They are applied atomically, in the order in which they were added.
///
/// ```
/// # use terrace_common::{Condition, Mutation};
/// let rename = Mutation::new("user#42")
///     .when(Condition::equals("info", "name", "Ada"))
///     .put("info", "name", "Ada Lovelace")
///     .delete_column("info", "nickname")
///     .increment("stats", "edits", 1);
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use = "a mutation does nothing until it is sent to a table"]
pub struct Mutation {
    #[doc(hidden)]
    pub row: Bytes,
    #[doc(hidden)]
    pub ops: Vec<Op>,
    #[doc(hidden)]
    pub condition: Option<Condition>,
    /// The conditions after the first. `condition` cannot become a list, because a released client exposes its type.
    #[doc(hidden)]
    pub extra_conditions: Vec<Condition>,
    #[doc(hidden)]
    pub ttl: Option<Duration>,
}

/// One step of a [`Mutation`]. A delete's `up_to` is the highest timestamp that it removes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Op {
    Put {
        family: String,
        qualifier: Bytes,
        timestamp: Option<u64>,
        value: Bytes,
    },
    DeleteRow {
        up_to: Option<u64>,
    },
    DeleteFamily {
        family: String,
        up_to: Option<u64>,
    },
    DeleteColumn {
        family: String,
        qualifier: Bytes,
        up_to: Option<u64>,
    },
    /// Without a timestamp, this deletes the newest version.
    DeleteVersion {
        family: String,
        qualifier: Bytes,
        timestamp: Option<u64>,
    },
    Increment {
        family: String,
        qualifier: Bytes,
        by: i64,
    },
    Append {
        family: String,
        qualifier: Bytes,
        value: Bytes,
    },
}

impl Mutation {
    /// Starts a mutation of `row`.
    pub fn new(row: impl AsRef<[u8]>) -> Self {
        Self { row: owned(row), ops: Vec::new(), condition: None, extra_conditions: Vec::new(), ttl: None }
    }

    /// The key of the row that the mutation changes.
    pub fn row(&self) -> &[u8] {
        &self.row
    }

    /// Writes a value, timestamped by the server.
    pub fn put(self, family: &str, qualifier: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.with(Op::Put { family: family.into(), qualifier: owned(qualifier), timestamp: None, value: owned(value) })
    }

    /// Writes a value with a timestamp of your own. It replaces a version with the same timestamp.
    pub fn put_at(self, family: &str, qualifier: impl AsRef<[u8]>, timestamp: u64, value: impl AsRef<[u8]>) -> Self {
        let (qualifier, timestamp, value) = (owned(qualifier), Some(timestamp), owned(value));
        self.with(Op::Put { family: family.into(), qualifier, timestamp, value })
    }

    /// Makes `columns` the only content of the row's `family`. Reads of the family then stop at this write
    /// and need not look for older columns.
    pub fn replace<Q, V>(self, family: &str, columns: impl IntoIterator<Item = (Q, V)>) -> Self
    where
        Q: AsRef<[u8]>,
        V: AsRef<[u8]>,
    {
        let emptied = self.delete_family(family);
        columns.into_iter().fold(emptied, |mutation, (qualifier, value)| mutation.put(family, qualifier, value))
    }

    /// Deletes everything in the row.
    pub fn delete_row(self) -> Self {
        self.with(Op::DeleteRow { up_to: None })
    }

    /// Deletes the row's versions up to and including `timestamp`.
    pub fn delete_row_up_to(self, timestamp: u64) -> Self {
        self.with(Op::DeleteRow { up_to: Some(timestamp) })
    }

    /// Deletes everything in one family of the row.
    pub fn delete_family(self, family: &str) -> Self {
        self.with(Op::DeleteFamily { family: family.into(), up_to: None })
    }

    /// Deletes a family's versions up to and including `timestamp`.
    pub fn delete_family_up_to(self, family: &str, timestamp: u64) -> Self {
        self.with(Op::DeleteFamily { family: family.into(), up_to: Some(timestamp) })
    }

    /// Deletes every version of a column.
    pub fn delete_column(self, family: &str, qualifier: impl AsRef<[u8]>) -> Self {
        self.with(Op::DeleteColumn { family: family.into(), qualifier: owned(qualifier), up_to: None })
    }

    /// Deletes a column's versions up to and including `timestamp`.
    pub fn delete_column_up_to(self, family: &str, qualifier: impl AsRef<[u8]>, timestamp: u64) -> Self {
        self.with(Op::DeleteColumn { family: family.into(), qualifier: owned(qualifier), up_to: Some(timestamp) })
    }

    /// Deletes the version of a column that has exactly this timestamp.
    pub fn delete_version(self, family: &str, qualifier: impl AsRef<[u8]>, timestamp: u64) -> Self {
        self.with(Op::DeleteVersion { family: family.into(), qualifier: owned(qualifier), timestamp: Some(timestamp) })
    }

    /// Deletes the newest version of a column.
    pub fn delete_newest_version(self, family: &str, qualifier: impl AsRef<[u8]>) -> Self {
        self.with(Op::DeleteVersion { family: family.into(), qualifier: owned(qualifier), timestamp: None })
    }

    /// Adds to a [counter](Cell::counter). A missing counter counts as 0. The [`Outcome`] has the new value.
    pub fn increment(self, family: &str, qualifier: impl AsRef<[u8]>, by: i64) -> Self {
        self.with(Op::Increment { family: family.into(), qualifier: owned(qualifier), by })
    }

    /// Adds bytes to the end of a column's newest value. The [`Outcome`] has the new value.
    pub fn append(self, family: &str, qualifier: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.with(Op::Append { family: family.into(), qualifier: owned(qualifier), value: owned(value) })
    }

    /// Applies the mutation only if `condition` holds for the row just before it. If this is called several times,
    /// all the conditions must hold.
    pub fn when(mut self, condition: Condition) -> Self {
        match self.condition {
            None => self.condition = Some(condition),
            Some(_) => self.extra_conditions.push(condition),
        }
        self
    }

    /// All the conditions of the mutation, in the order in which they were added.
    #[doc(hidden)]
    pub fn conditions(&self) -> impl Iterator<Item = &Condition> {
        self.condition.iter().chain(&self.extra_conditions)
    }

    /// Lets every cell that this mutation writes expire `ttl` after its timestamp. The family's own time to
    /// live still applies.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }

    #[inline]
    fn with(mut self, op: Op) -> Self {
        self.ops.push(op);
        self
    }

    /// The bytes that the mutation counts towards [`limits::MUTATION_BYTES`].
    #[doc(hidden)]
    pub fn size(&self) -> usize {
        let op_size = |op: &Op| {
            op.family().map_or(0, str::len) + op.qualifier().map_or(0, Bytes::len) + op.value().map_or(0, Bytes::len)
        };
        let conditions: usize = self.conditions().map(|c| c.family.len() + c.qualifier.len() + c.value().len()).sum();
        self.row.len() + conditions + self.ops.iter().map(|op| op_size(op) + Cell::OVERHEAD_BYTES).sum::<usize>()
    }

    /// Checks everything that can be checked without the table's schema.
    #[doc(hidden)]
    pub fn validate(&self) -> Result<()> {
        self.validate_with(false)
    }

    /// As [`Self::validate`], except that a mutation may have only conditions, on which the others then depend.
    #[doc(hidden)]
    pub fn validate_in_transaction(&self) -> Result<()> {
        self.validate_with(self.condition.is_some())
    }

    fn validate_with(&self, may_change_nothing: bool) -> Result<()> {
        limits::check_row_key(&self.row)?;
        if self.ops.is_empty() && !may_change_nothing {
            return Err(Error::invalid("the mutation changes nothing: add a put or a delete"));
        }
        if self.ttl.is_some_and(|ttl| ttl.as_millis() == 0) {
            return Err(Error::invalid("a time to live must be at least 1 ms"));
        }
        for op in &self.ops {
            limits::check_qualifier(op.qualifier().map_or(&[], |qualifier| qualifier))?;
            limits::check_size("the value", op.value().map_or(0, Bytes::len), limits::VALUE_BYTES)?;
            if let Op::Put { timestamp: Some(timestamp), .. } = op
                && *timestamp > limits::TIMESTAMP
            {
                return Err(Error::invalid(format!(
                    "timestamp {timestamp} is past the limit of {}",
                    limits::TIMESTAMP
                )));
            }
        }
        let (count, limit) = (self.conditions().count(), limits::CONDITIONS);
        if count > limit {
            return Err(Error::invalid(format!("the mutation has {count} conditions, and the limit is {limit}")));
        }
        for condition in self.conditions() {
            limits::check_qualifier(&condition.qualifier)?;
            limits::check_size("the condition's value", condition.value().len(), limits::VALUE_BYTES)?;
        }
        limits::check_size("the row's mutation", self.size(), limits::MUTATION_BYTES)
    }
}

impl Op {
    /// The family that the step changes, or `None` if it changes all of them.
    #[inline]
    pub fn family(&self) -> Option<&str> {
        match self {
            Self::DeleteRow { .. } => None,
            Self::Put { family, .. }
            | Self::DeleteFamily { family, .. }
            | Self::DeleteColumn { family, .. }
            | Self::DeleteVersion { family, .. }
            | Self::Increment { family, .. }
            | Self::Append { family, .. } => Some(family),
        }
    }

    /// The column that the step changes, or `None` if it changes all of them.
    #[inline]
    pub fn qualifier(&self) -> Option<&Bytes> {
        match self {
            Self::DeleteRow { .. } | Self::DeleteFamily { .. } => None,
            Self::Put { qualifier, .. }
            | Self::DeleteColumn { qualifier, .. }
            | Self::DeleteVersion { qualifier, .. }
            | Self::Increment { qualifier, .. }
            | Self::Append { qualifier, .. } => Some(qualifier),
        }
    }

    fn value(&self) -> Option<&Bytes> {
        match self {
            Self::Put { value, .. } | Self::Append { value, .. } => Some(value),
            _ => None,
        }
    }
}

/// A test of the newest value of one column, for [`Mutation::when`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Condition {
    #[doc(hidden)]
    pub family: String,
    #[doc(hidden)]
    pub qualifier: Bytes,
    /// `None` requires the column to be absent.
    #[doc(hidden)]
    pub expected: Option<(Compare, Bytes)>,
    /// Whether both values are counters, and are compared as numbers.
    #[doc(hidden)]
    pub is_number: bool,
}

impl Condition {
    /// The column has no value. A column with an empty value is not absent.
    pub fn absent(family: &str, qualifier: impl AsRef<[u8]>) -> Self {
        Self { family: family.into(), qualifier: owned(qualifier), expected: None, is_number: false }
    }

    /// The column has a value.
    pub fn present(family: &str, qualifier: impl AsRef<[u8]>) -> Self {
        Self::compare(family, qualifier, Compare::GreaterOrEqual, [])
    }

    /// The column has exactly this value.
    pub fn equals(family: &str, qualifier: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self::compare(family, qualifier, Compare::Equal, value)
    }

    /// The column has a value, and `stored <compare> value` holds byte by byte.
    pub fn compare(family: &str, qualifier: impl AsRef<[u8]>, compare: Compare, value: impl AsRef<[u8]>) -> Self {
        Self { expected: Some((compare, owned(value))), ..Self::absent(family, qualifier) }
    }

    /// `counter <compare> number` holds for the column as a signed [counter](Cell::counter). A missing counter counts as
    /// 0, and a value that is no counter fails the mutation. Needs cluster version 2.
    pub fn number(family: &str, qualifier: impl AsRef<[u8]>, compare: Compare, number: i64) -> Self {
        Self { is_number: true, ..Self::compare(family, qualifier, compare, number.to_be_bytes()) }
    }

    /// Whether the condition holds for a column whose newest value is `stored`.
    #[doc(hidden)]
    pub fn holds(&self, stored: Option<&[u8]>) -> Result<bool> {
        Ok(match (&self.expected, stored) {
            (Some((compare, number)), stored) if self.is_number => {
                compare.accepts(stored.map_or(Ok(0), |stored| self.counter(stored))?.cmp(&self.counter(number)?))
            }
            (Some((compare, value)), Some(stored)) => compare.accepts(stored.cmp(value)),
            (expected, stored) => expected.is_none() && stored.is_none(),
        })
    }

    fn counter(&self, value: &[u8]) -> Result<i64> {
        value.try_into().map(i64::from_be_bytes).map_err(|_| {
            let column = text::quote([self.family.as_bytes(), &b":"[..], &self.qualifier[..]].concat());
            let bytes = value.len();
            Error::invalid(format!(
                "cannot compare {column} as a number: its value is {bytes} bytes long, and a counter's is 8"
            ))
        })
    }

    fn value(&self) -> &[u8] {
        self.expected.as_ref().map_or(&[], |(_, value)| value)
    }
}

/// What a [`Mutation`] did.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    /// False if the mutation's condition did not hold, and nothing changed.
    pub applied: bool,
    /// The new cell of each increment and append, in the mutation's order.
    pub cells: Vec<Cell>,
}

impl Outcome {
    #[doc(hidden)]
    pub fn new(applied: bool, cells: Vec<Cell>) -> Self {
        Self { applied, cells }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_compares_with_its_sign_and_a_missing_one_as_zero() {
        let holds = |stored: Option<i64>, compare, number| {
            let stored = stored.map(i64::to_be_bytes);
            Condition::number("f", "q", compare, number).holds(stored.as_ref().map(|bytes| &bytes[..])).unwrap()
        };
        assert!(holds(Some(-1), Compare::Less, 0) && holds(Some(5), Compare::Greater, -5));
        assert!(!holds(Some(i64::MIN), Compare::GreaterOrEqual, 10));
        assert!(holds(None, Compare::Equal, 0) && !holds(None, Compare::GreaterOrEqual, 1));
        let error = Condition::number("f", "q", Compare::Less, 0).holds(Some(b"100")).unwrap_err();
        assert!(error.message().contains("'f:q' as a number: its value is 3 bytes"), "{error}");
    }
}
