//! What a change stream yields.

use std::time::Duration;

use bytes::Bytes;
use terrace_common::Op;
use terrace_proto::v1::change::Event;
use terrace_proto::v1::change_op::Kind;
use terrace_proto::{key_range, v1};

use super::ChangeToken;
use crate::{Error, Family, KeyRange, Mutation, Result};

/// One event of a [stream](crate::Table::changes).
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Change {
    /// Resumes a stream right after this event.
    pub token: ChangeToken,
    /// When the region committed the change, in milliseconds since 1970. For [`ChangeEvent::Progress`], the watermark.
    pub committed_ms: u64,
    /// What happened.
    pub event: ChangeEvent,
}

/// What happened to a table. Ranges lie within the stream's keys.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum ChangeEvent {
    /// One mutation.
    Row(RowChange),
    /// Several mutations that were applied as one.
    Transaction(Vec<RowChange>),
    /// Every row in the range was deleted. A range delete or a truncation gives one event for each region.
    DeleteRange(KeyRange),
    /// A bulk load added rows. They are not in the stream: scan the range for them.
    Load(KeyRange),
    /// The table was altered. Each region gives one event. The cells of a family that is no longer listed are gone.
    #[non_exhaustive]
    Alter {
        /// The keys for which the change has now taken effect.
        range: KeyRange,
        /// All the table's families, changed or not.
        families: Vec<Family>,
    },
    /// Nothing happened, and the token says how far the stream is. It is the first event and the last, and comes about
    /// once a second in between.
    Progress,
}

/// The effect of one mutation.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RowChange {
    /// The row's key.
    pub row: Bytes,
    /// The deletes, and then the puts. A column's puts are oldest first.
    pub ops: Vec<ChangeOp>,
}

/// One step of a [`RowChange`]. A delete removes the versions up to and including `up_to`, or all without it.
///
/// The steps give the mutation's effect, and not its wording. Deleting one version, for example, appears as a delete of
/// the column and puts of the versions that remain.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields are those of a cell")]
pub enum ChangeOp {
    /// A put, or the result of an increment or an append. `expires_ms` is when the write's own time to live ends.
    Put { family: String, qualifier: Bytes, timestamp: u64, value: Bytes, expires_ms: Option<u64> },
    /// A delete in all the table's families.
    DeleteRow { up_to: Option<u64> },
    /// A delete in one family.
    DeleteFamily { family: String, up_to: Option<u64> },
    /// A delete in one column.
    DeleteColumn { family: String, qualifier: Bytes, up_to: Option<u64> },
}

impl ChangeEvent {
    /// The rows of a mutation or of a transaction. Other events have none.
    pub fn rows(&self) -> &[RowChange] {
        match self {
            Self::Row(row) => std::slice::from_ref(row),
            Self::Transaction(rows) => rows,
            _ => &[],
        }
    }

    pub(super) fn decode(event: Option<Event>) -> Result<Self> {
        Ok(match event.ok_or_else(unknown)? {
            Event::Write(write) => {
                let rows = write.rows.into_iter().map(RowChange::decode).collect::<Result<Vec<_>>>()?;
                <[_; 1]>::try_from(rows).map_or_else(Self::Transaction, |[row]| Self::Row(row))
            }
            Event::DeleteRange(range) => Self::DeleteRange(range.into()),
            Event::Load(range) => Self::Load(range.into()),
            Event::Alter(alter) => Self::Alter {
                range: key_range(&alter.range),
                families: alter.families.into_iter().map(Family::try_from).collect::<Result<_>>()?,
            },
        })
    }
}

impl RowChange {
    /// Mutations that have the same effect on another table, if they are applied in order. There is only one, unless the
    /// puts differ in their times to live.
    pub fn mutations(&self) -> Vec<Mutation> {
        let (mut mutations, mut current, mut has_put) = (Vec::new(), Mutation::new(&self.row), false);
        for op in self.ops.iter().cloned() {
            let op = match op {
                ChangeOp::Put { family, qualifier, timestamp, value, expires_ms } => {
                    // A version that had expired when its column was rewritten may have lost its time of expiry.
                    let ttl = expires_ms.map(|ms| Duration::from_millis(ms.saturating_sub(timestamp).max(1)));
                    if has_put && ttl != current.ttl {
                        mutations.push(std::mem::replace(&mut current, Mutation::new(&self.row)));
                    }
                    (current.ttl, has_put) = (ttl, true);
                    Op::Put { family, qualifier, timestamp: Some(timestamp), value }
                }
                ChangeOp::DeleteRow { up_to } => Op::DeleteRow { up_to },
                ChangeOp::DeleteFamily { family, up_to } => Op::DeleteFamily { family, up_to },
                ChangeOp::DeleteColumn { family, qualifier, up_to } => Op::DeleteColumn { family, qualifier, up_to },
            };
            current.ops.push(op);
        }
        mutations.push(current);
        mutations
    }

    fn decode(v1::RowChange { row, ops }: v1::RowChange) -> Result<Self> {
        Ok(Self { row, ops: ops.into_iter().map(ChangeOp::decode).collect::<Result<_>>()? })
    }
}

impl ChangeOp {
    fn decode(op: v1::ChangeOp) -> Result<Self> {
        let kind = op.kind();
        let v1::ChangeOp { family, qualifier, timestamp, value, expires_ms, .. } = op;
        Ok(match kind {
            Kind::Put => Self::Put { family, qualifier, timestamp: timestamp.ok_or_else(unknown)?, value, expires_ms },
            Kind::DeleteRow => Self::DeleteRow { up_to: timestamp },
            Kind::DeleteFamily => Self::DeleteFamily { family, up_to: timestamp },
            Kind::DeleteColumn => Self::DeleteColumn { family, qualifier, up_to: timestamp },
            Kind::Unspecified => return Err(unknown()),
        })
    }
}

fn unknown() -> Error {
    Error::invalid("the stream has a change that this client does not know: upgrade the client")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn puts_share_a_mutation_only_if_they_have_the_same_time_to_live() {
        let put = |timestamp, expires_ms| ChangeOp::Put {
            family: "f".into(),
            qualifier: "q".into(),
            timestamp,
            value: "v".into(),
            expires_ms,
        };
        let ops = vec![ChangeOp::DeleteRow { up_to: None }, put(1, Some(11)), put(2, Some(12)), put(3, None)];
        let expiring = Mutation::new("r").delete_row().put_at("f", "q", 1, "v").put_at("f", "q", 2, "v");
        assert_eq!(
            RowChange { row: "r".into(), ops }.mutations(),
            [expiring.ttl(Duration::from_millis(10)), Mutation::new("r").put_at("f", "q", 3, "v")]
        );
    }
}
