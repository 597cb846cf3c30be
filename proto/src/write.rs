use std::time::Duration;

use bytes::Bytes;
use terrace_common::{Compare, Condition, Error, Mutation, Op, Outcome, Result};

use crate::read::{decode_cells, encode_cells};
use crate::v1::condition::Test;
use crate::v1::op::Kind;
use crate::v1::write_reply;
use crate::{millis, v1};

/// A comparison, whether it is of numbers, and its name on the wire.
const TESTS: [(Option<Compare>, bool, Test); 13] = [
    (None, false, Test::Absent),
    (Some(Compare::Less), false, Test::Less),
    (Some(Compare::LessOrEqual), false, Test::LessOrEqual),
    (Some(Compare::Equal), false, Test::Equal),
    (Some(Compare::NotEqual), false, Test::NotEqual),
    (Some(Compare::GreaterOrEqual), false, Test::GreaterOrEqual),
    (Some(Compare::Greater), false, Test::Greater),
    (Some(Compare::Less), true, Test::NumberLess),
    (Some(Compare::LessOrEqual), true, Test::NumberLessOrEqual),
    (Some(Compare::Equal), true, Test::NumberEqual),
    (Some(Compare::NotEqual), true, Test::NumberNotEqual),
    (Some(Compare::GreaterOrEqual), true, Test::NumberGreaterOrEqual),
    (Some(Compare::Greater), true, Test::NumberGreater),
];

/// `part` is left at 0, for the client to number the mutations of a write.
impl From<Mutation> for v1::Mutation {
    fn from(mutation: Mutation) -> Self {
        Self {
            part: 0,
            row: mutation.row,
            ops: mutation.ops.into_iter().map(Into::into).collect(),
            condition: encode_conditions(mutation.condition.into_iter().chain(mutation.extra_conditions).collect()),
            ttl_ms: mutation.ttl.map(millis),
        }
    }
}

impl TryFrom<v1::Mutation> for Mutation {
    type Error = Error;

    fn try_from(from: v1::Mutation) -> Result<Self> {
        let mutation = decode_mutation(from)?;
        mutation.validate()?;
        Ok(mutation)
    }
}

/// Leaves it to the caller to validate the mutation.
pub fn decode_mutation(from: v1::Mutation) -> Result<Mutation> {
    let ops = from.ops.into_iter().map(TryInto::try_into).collect::<Result<_>>()?;
    let mut conditions = from.condition.map_or(Ok(Vec::new()), decode_conditions)?.into_iter();
    Ok(Mutation {
        row: from.row,
        ops,
        condition: conditions.next(),
        extra_conditions: conditions.collect(),
        ttl: from.ttl_ms.map(Duration::from_millis),
    })
}

impl From<Op> for v1::Op {
    fn from(op: Op) -> Self {
        let make = |kind: Kind, family, qualifier, timestamp| Self {
            kind: kind.into(),
            family,
            qualifier,
            timestamp,
            ..Self::default()
        };
        match op {
            Op::Put { family, qualifier, timestamp, value } => {
                Self { value, ..make(Kind::Put, family, qualifier, timestamp) }
            }
            Op::DeleteRow { up_to } => make(Kind::DeleteRow, String::new(), Bytes::new(), up_to),
            Op::DeleteFamily { family, up_to } => make(Kind::DeleteFamily, family, Bytes::new(), up_to),
            Op::DeleteColumn { family, qualifier, up_to } => make(Kind::DeleteColumn, family, qualifier, up_to),
            Op::DeleteVersion { family, qualifier, timestamp } => {
                make(Kind::DeleteVersion, family, qualifier, timestamp)
            }
            Op::Increment { family, qualifier, by } => {
                Self { amount: by, ..make(Kind::Increment, family, qualifier, None) }
            }
            Op::Append { family, qualifier, value } => Self { value, ..make(Kind::Append, family, qualifier, None) },
        }
    }
}

impl TryFrom<v1::Op> for Op {
    type Error = Error;

    fn try_from(op: v1::Op) -> Result<Self> {
        let known = op.kind();
        let v1::Op { kind, family, qualifier, timestamp, value, amount } = op;
        Ok(match known {
            Kind::Put => Self::Put { family, qualifier, timestamp, value },
            Kind::DeleteRow => Self::DeleteRow { up_to: timestamp },
            Kind::DeleteFamily => Self::DeleteFamily { family, up_to: timestamp },
            Kind::DeleteColumn => Self::DeleteColumn { family, qualifier, up_to: timestamp },
            Kind::DeleteVersion => Self::DeleteVersion { family, qualifier, timestamp },
            Kind::Increment => Self::Increment { family, qualifier, by: amount },
            Kind::Append => Self::Append { family, qualifier, value },
            Kind::Unspecified => return Err(Error::invalid(format!("unknown kind of operation {kind}"))),
        })
    }
}

/// Several conditions travel as one of a kind that older servers refuse. They would ignore a new field of the mutation.
fn encode_conditions(mut conditions: Vec<Condition>) -> Option<v1::Condition> {
    if conditions.len() <= 1 {
        return conditions.pop().map(Into::into);
    }
    let all = conditions.into_iter().map(Into::into).collect();
    Some(v1::Condition { test: Test::All.into(), all, ..Default::default() })
}

fn decode_conditions(from: v1::Condition) -> Result<Vec<Condition>> {
    if from.test() != Test::All {
        return Ok(vec![from.try_into()?]);
    }
    if from.all.is_empty() || !(from.family.is_empty() && from.qualifier.is_empty() && from.value.is_empty()) {
        return Err(Error::invalid(
            "a condition of the kind ALL needs a list of conditions, and has no column or value",
        ));
    }
    from.all.into_iter().map(TryInto::try_into).collect()
}

/// Rewords the error with which a server of the first release refuses the kinds of condition that it lacks.
fn explain_old_server(error: Error) -> Error {
    let kind = error.message().strip_prefix("unknown kind of condition ").and_then(|kind| kind.parse::<i32>().ok());
    match kind.and_then(|kind| Test::try_from(kind).ok()) {
        None | Some(Test::Unspecified) => error,
        Some(Test::All) => Error::invalid(
            "this server is too old for a mutation with several conditions: upgrade the region servers first",
        ),
        Some(_) => Error::invalid(
            "this server is too old for a condition on a number: \
             upgrade every server, and then run 'terrace upgrade finish'",
        ),
    }
}

impl From<Condition> for v1::Condition {
    fn from(Condition { family, qualifier, expected, is_number }: Condition) -> Self {
        let (compare, value) = expected.unzip();
        let test =
            TESTS.iter().find(|row| (row.0, row.1) == (compare, is_number)).map_or(Test::Unspecified, |row| row.2);
        Self { family, qualifier, test: test.into(), value: value.unwrap_or_default(), all: Vec::new() }
    }
}

impl TryFrom<v1::Condition> for Condition {
    type Error = Error;

    fn try_from(from: v1::Condition) -> Result<Self> {
        if from.test() == Test::All || !from.all.is_empty() {
            return Err(Error::invalid(
                "only a mutation's outermost condition can hold others, and its kind must be ALL",
            ));
        }
        let Some((compare, is_number, _)) = TESTS.into_iter().find(|row| row.2 == from.test()) else {
            return Err(Error::invalid(format!("unknown kind of condition {}", from.test)));
        };
        if is_number && from.value.len() != size_of::<i64>() {
            return Err(Error::invalid("the value of a condition on a number must be 8 bytes long"));
        }
        Ok(Self {
            is_number,
            family: from.family,
            qualifier: from.qualifier,
            expected: compare.map(|compare| (compare, from.value)),
        })
    }
}

impl From<Result<Outcome>> for write_reply::Result {
    fn from(result: Result<Outcome>) -> Self {
        match result {
            Ok(Outcome { applied, cells, .. }) => {
                let families = if cells.is_empty() { Vec::new() } else { encode_cells(cells) };
                Self { error: None, condition_failed: !applied, families }
            }
            Err(error) => Self { error: Some(error.into()), ..Self::default() },
        }
    }
}

impl From<write_reply::Result> for Result<Outcome> {
    fn from(result: write_reply::Result) -> Self {
        match result.error {
            Some(error) => Err(explain_old_server(error.into())),
            None => Ok(Outcome::new(!result.condition_failed, decode_cells(result.families))),
        }
    }
}
