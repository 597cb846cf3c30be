//! Puts, deletes, increments and appends, alone or as one atomic group, with or without a condition.

use std::time::Duration;

use prost::Message;
use terrace_client::{Bytes, Compare, Error, ErrorKind, Mutation, Row, Table};
use terrace_common::Op;
use terrace_common::text::quote;

use super::results::Results;
use super::selection::{ALL_TIME, table_name, time_range};
use crate::hbase::names::{META_TABLE, family_name, timestamp};
use crate::hbase::write::{Check, Write, builds_on_value, delete_family_version};
use crate::rpc::call::{Answer, Call};
use crate::rpc::cells::{CellReader, CellType, KeyValue};
use crate::rpc::exception::Exception;
use crate::rpc::pb::mutation_proto::{DeleteType, MutationType};
use crate::rpc::pb::{self, CompareType};

/// What a cell of a block takes in memory beyond its bytes, as an operation and then in a request to a server.
const CELL_BYTES: usize = 256;
/// HBase's `LATEST_TIMESTAMP`.
const LATEST: u64 = i64::MAX as u64;
const WRONG_ROW: &str = "the mutations of one atomic write, their cells and its condition must all have the same row";

pub async fn answer(mut call: Call<'_>) -> Answer {
    let request: pb::MutateRequest = call.request()?;
    let table = call.memory.meter(call.client.table(table_name(&request.region)?));
    reserve_cells(&call, request.mutation.associated_cell_count().max(0) as usize).await?;
    let nonce_group = request.nonce_group();
    let cells = take_cells(&request.mutation, &mut call.cells)?;
    let change = Change::new(request.mutation, cells, nonce_group)?;
    let (applied, row) = change.apply(&table, request.condition.as_ref()).await?;
    let mut results = Results::new(&call);
    let result = match row {
        Some(row) => Some(results.add(Some(&row)).await.map_err(after_write)?),
        None => None,
    };
    Ok(results.finish(&pb::MutateResponse { result, processed: Some(applied) }))
}

/// A client must not repeat a write just because its result could not be returned.
pub fn after_write(exception: Exception) -> Exception {
    Exception::refused(format!("the write was applied, but its result cannot be returned: {}", exception.message))
}

/// A client repeats a write whose outcome is unknown, unless it is told not to.
pub fn write_failure(error: Error, is_repeatable: bool) -> Exception {
    if error.kind() == ErrorKind::OutcomeUnknown && !is_repeatable {
        return Exception::refused(format!("the write may have been applied, and is not safe to repeat: {error}"));
    }
    error.into()
}

/// Reserves the memory for as many cells of the call's block as its request has counted.
pub async fn reserve_cells(call: &Call<'_>, count: usize) -> Result<(), Exception> {
    Ok(call.memory.grow_by(count.min(call.cells.max_cells()) * CELL_BYTES).await?)
}

/// Takes a mutation's cells out of the call's block. After a failure, the block is of no further use.
pub fn take_cells(proto: &pb::MutationProto, block: &mut CellReader) -> Result<Vec<KeyValue>, Exception> {
    (0..proto.associated_cell_count()).map(|_| Ok(block.read()?)).collect()
}

/// One or more of HBase's mutations of one row, which are applied atomically.
pub struct Change {
    mutation: Mutation,
    /// The deletes of a family's versions at one timestamp, each with the number of operations before it.
    family_versions: Vec<(usize, String, u64)>,
    nonce: Option<u128>,
    returns_results: bool,
}

impl Change {
    /// `cells` are those that came in the call's block.
    pub fn new(proto: pb::MutationProto, cells: Vec<KeyValue>, nonce_group: u64) -> Result<Self, Exception> {
        let kind = proto.mutate_type();
        let row = proto.row.clone().or_else(|| cells.first().map(|cell| cell.row.clone())).unwrap_or_default();
        let mut mutation = Mutation::new([]);
        (mutation.row, mutation.ops) = (row, Vec::with_capacity(cells.len()));
        let builds = matches!(kind, MutationType::Increment | MutationType::Append);
        let nonce = (builds && proto.nonce() != 0).then(|| u128::from(nonce_group) << 64 | u128::from(proto.nonce()));
        if builds && time_range(proto.time_range.as_ref()) != ALL_TIME {
            return Err(Exception::refused("Terrace does not serve an increment or an append with a time range"));
        }
        let mut change = Self { mutation, family_versions: Vec::new(), nonce, returns_results: builds };
        proto.attribute.iter().try_for_each(|attribute| change.set_attribute(attribute))?;
        let row = change.mutation.row.clone();
        cells.into_iter().chain(embedded_cells(&proto, &row)).try_for_each(|cell| change.add(kind, cell))?;
        if kind == MutationType::Delete && change.mutation.ops.is_empty() && change.family_versions.is_empty() {
            change.mutation.ops.push(Op::DeleteRow { up_to: timestamp(proto.timestamp.unwrap_or(LATEST) as i64)? });
        }
        Ok(change)
    }

    /// Attributes that are not named here mean something only to coprocessors, and are ignored.
    fn set_attribute(&mut self, attribute: &pb::NameBytesPair) -> Result<(), Exception> {
        match (attribute.name.as_str(), attribute.value()) {
            ("_ttl", value) => {
                let malformed = |_| Exception::refused("a mutation's time to live must be 8 bytes long");
                let ms = i64::from_be_bytes(value.try_into().map_err(malformed)?);
                self.mutation.ttl = (ms != i64::MAX).then(|| Duration::from_millis(ms.max(1) as u64));
            }
            ("_rr_", [0]) => self.returns_results = false,
            ("acl" | "VISIBILITY", _) => {
                return Err(Exception::refused("Terrace has neither access lists nor visibility labels on cells"));
            }
            _ => {}
        }
        Ok(())
    }

    fn add(&mut self, kind: MutationType, cell: KeyValue) -> Result<(), Exception> {
        if cell.row != self.mutation.row {
            return Err(Exception::refused(WRONG_ROW));
        }
        if !cell.tags.is_empty() {
            return Err(Exception::refused("Terrace does not store the tags of cells"));
        }
        let (family, timestamp) = (family_name(&cell.family)?, timestamp(cell.timestamp)?);
        let KeyValue { qualifier, value, .. } = cell;
        self.mutation.ops.push(match (kind, cell.kind) {
            (MutationType::Increment, _) => {
                let malformed = |_| Exception::refused("the amount of an increment must be 8 bytes long");
                Op::Increment { family, qualifier, by: i64::from_be_bytes(value[..].try_into().map_err(malformed)?) }
            }
            (MutationType::Append, _) => Op::Append { family, qualifier, value },
            (_, CellType::Put) => Op::Put { family, qualifier, timestamp, value },
            (_, CellType::DeleteVersion) => Op::DeleteVersion { family, qualifier, timestamp },
            (_, CellType::DeleteColumn) => Op::DeleteColumn { family, qualifier, up_to: timestamp },
            (_, CellType::DeleteFamily) => Op::DeleteFamily { family, up_to: timestamp },
            (_, CellType::DeleteFamilyVersion) => {
                self.family_versions.push((self.mutation.ops.len(), family, timestamp.unwrap_or(LATEST)));
                return Ok(());
            }
        });
        Ok(())
    }

    /// Adds the next of a `RowMutations`.
    pub fn then(mut self, next: Self) -> Result<Self, Exception> {
        if next.mutation.row != self.mutation.row {
            return Err(Exception::refused(WRONG_ROW));
        }
        if !self.writes_cells() {
            self.mutation.ttl = next.mutation.ttl;
        } else if next.writes_cells() && next.mutation.ttl != self.mutation.ttl {
            return Err(Exception::refused("the mutations of one atomic write must have the same time to live"));
        }
        let before = self.mutation.ops.len();
        self.family_versions.extend(next.family_versions.into_iter().map(|(at, family, it)| (before + at, family, it)));
        self.mutation.ops.extend(next.mutation.ops);
        self.nonce = self.nonce.or(next.nonce);
        self.returns_results |= next.returns_results;
        Ok(self)
    }

    fn writes_cells(&self) -> bool {
        self.mutation.ops.iter().any(|op| matches!(op, Op::Put { .. }) || builds_on_value(op))
    }

    pub fn row(&self) -> &Bytes {
        &self.mutation.row
    }

    /// Whether this only puts and deletes, and can go to its server [as it is](Self::into_mutation).
    pub fn is_plain(&self) -> bool {
        self.family_versions.is_empty() && !self.mutation.ops.iter().any(builds_on_value)
    }

    pub fn into_mutation(self) -> Mutation {
        self.mutation
    }

    /// Returns whether the condition held, and the results of increments and appends. These are a row without cells if
    /// the client does not want them.
    pub async fn apply(
        self,
        table: &Table,
        condition: Option<&pb::Condition>,
    ) -> Result<(bool, Option<Row>), Exception> {
        check_writable(table)?;
        let Self { mut mutation, family_versions, nonce, returns_results } = self;
        let (row, check) = (mutation.row.clone(), condition.map(|it| check(it, &mutation.row)).transpose()?);
        if !family_versions.is_empty() {
            let (mut ops, mut taken) = (std::mem::take(&mut mutation.ops).into_iter(), 0);
            for (at, family, timestamp) in family_versions {
                mutation.ops.extend(ops.by_ref().take(at - taken));
                taken = at;
                mutation = Box::pin(delete_family_version(table, mutation, &family, timestamp)).await?;
            }
            mutation.ops.extend(ops);
        }
        let write = Write { mutation, check, nonce };
        let is_repeatable = write.is_repeatable();
        match write.apply(table).await {
            Ok(outcome) if outcome.cells.is_empty() => Ok((outcome.applied, None)),
            Ok(outcome) => Ok((true, Some(Row::new(row, if returns_results { outcome.cells } else { Vec::new() })))),
            Err(error) => Err(write_failure(error, is_repeatable)),
        }
    }
}

pub fn check_writable(table: &Table) -> Result<(), Exception> {
    if table.name() == META_TABLE {
        return Err(Exception::refused("hbase:meta is made up from Terrace's regions, and cannot be written"));
    }
    Ok(())
}

/// The cells that a mutation has inside its message.
fn embedded_cells<'a>(proto: &'a pb::MutationProto, row: &'a Bytes) -> impl Iterator<Item = KeyValue> + 'a {
    let is_delete = proto.mutate_type() == MutationType::Delete;
    // As in HBase, only a put passes its own timestamp on to its cells.
    let default_timestamp = proto.timestamp.filter(|_| !is_delete).unwrap_or(LATEST);
    proto.column_value.iter().flat_map(move |column| {
        column.qualifier_value.iter().map(move |cell| KeyValue {
            row: row.clone(),
            family: column.family.clone(),
            qualifier: cell.qualifier.clone().unwrap_or_default(),
            timestamp: cell.timestamp.unwrap_or(default_timestamp) as i64,
            kind: match cell.delete_type() {
                _ if !is_delete && cell.delete_type.is_none() => CellType::Put,
                DeleteType::DeleteOneVersion => CellType::DeleteVersion,
                DeleteType::DeleteMultipleVersions => CellType::DeleteColumn,
                DeleteType::DeleteFamily => CellType::DeleteFamily,
                DeleteType::DeleteFamilyVersion => CellType::DeleteFamilyVersion,
            },
            value: cell.value.clone().unwrap_or_default(),
            tags: cell.tags.clone().unwrap_or_default(),
        })
    })
}

fn check(condition: &pb::Condition, row: &Bytes) -> Result<Check, Exception> {
    if condition.row != row {
        return Err(Exception::refused(WRONG_ROW));
    }
    if condition.filter.is_some() || time_range(condition.time_range.as_ref()) != ALL_TIME {
        return Err(Exception::refused("Terrace does not serve checkAndMutate with a filter or a time range"));
    }
    let comparator = condition.comparator.clone().unwrap_or_default();
    let value = match comparator.name.strip_prefix("org.apache.hadoop.hbase.filter.") {
        Some("BinaryComparator") => pb::CheckedValue::decode(comparator.serialized_comparator.unwrap_or_default())
            .map_err(|cause| Exception::refused(format!("the condition's comparator is malformed: {cause}")))?
            .comparable
            .and_then(|comparable| comparable.value)
            .unwrap_or_default(),
        Some("NullComparator") => Bytes::new(),
        _ => {
            let name = quote(&comparator.name);
            return Err(Exception::refused(format!("checkAndMutate takes a BinaryComparator, and not {name}")));
        }
    };
    // HBase has the given value on the left of the operator, and Terrace the stored one.
    let compare = match condition.compare_type() {
        CompareType::Less => Compare::Greater,
        CompareType::LessOrEqual => Compare::GreaterOrEqual,
        CompareType::Equal => Compare::Equal,
        CompareType::NotEqual => Compare::NotEqual,
        CompareType::GreaterOrEqual => Compare::LessOrEqual,
        CompareType::Greater => Compare::Less,
        CompareType::NoOp if value.is_empty() => Compare::Equal,
        CompareType::NoOp => return Err(Exception::refused("checkAndMutate cannot compare with NO_OP")),
    };
    let qualifier = condition.qualifier.clone().unwrap_or_default();
    Ok(Check { family: family_name(condition.family())?, qualifier, compare, value })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delete_of_the_newest_version_is_not_retried_if_it_may_have_been_applied() {
        let is_retried = |mutation: &Mutation, nonce: Option<u128>, kind: ErrorKind| {
            let write = Write { mutation: mutation.clone(), check: None, nonce };
            write_failure(Error::new(kind, "no reply"), write.is_repeatable()).is_retryable
        };
        let newest = Mutation::new("r").delete_newest_version("f", "q");
        assert!(!is_retried(&newest, None, ErrorKind::OutcomeUnknown));
        assert!(is_retried(&newest, None, ErrorKind::Unavailable));
        assert!(is_retried(&newest, Some(1), ErrorKind::OutcomeUnknown));
        assert!(is_retried(&Mutation::new("r").delete_version("f", "q", 5), None, ErrorKind::OutcomeUnknown));
    }
}
