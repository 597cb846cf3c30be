//! Gets, alone and in batches.

use terrace_client::{Bytes, Filter, Row, Select, Table};

use super::meta::MetaScan;
use super::results::Results;
use super::selection::{Selection, table_name};
use crate::hbase::names::META_TABLE;
use crate::hbase::scan::Bounds;
use crate::hbase::select::Trim;
use crate::rpc::call::{Answer, Call};
use crate::rpc::exception::Exception;
use crate::rpc::pb;

pub async fn answer(call: Call<'_>) -> Answer {
    let pb::GetRequest { region, get } = call.request()?;
    let table = call.memory.meter(call.client.table(table_name(&region)?));
    let found = Read::new(&get)?.one(&call, &table, &get.row).await?;
    let mut results = Results::new(&call);
    let result = Some(found.add_to(&mut results).await?);
    Ok(results.finish(&pb::GetResponse { result }))
}

/// What a get, or any other action, returns.
pub enum Found {
    Row(Option<Row>),
    Exists(bool),
    /// The results of increments and appends, if there are any.
    Written(Option<Row>),
}

impl Found {
    pub async fn add_to(&self, results: &mut Results<'_>) -> Result<pb::RowResult, Exception> {
        match self {
            Self::Row(row) | Self::Written(row) => results.add(row.as_ref()).await,
            Self::Exists(exists) => Ok(pb::RowResult { exists: Some(*exists), ..Default::default() }),
        }
    }

    pub fn bytes(&self) -> usize {
        if let Self::Row(Some(row)) = self { row.size() } else { 0 }
    }
}

/// All of a get but its row.
pub struct Read {
    select: Select,
    trim: Option<Trim>,
    existence_only: bool,
}

impl Read {
    pub fn new(get: &pb::Get) -> Result<Self, Exception> {
        if get.closest_row_before() {
            return Err(Exception::refused(
                "Terrace does not serve getRowOrBefore, as HBase 2 does not: scan in reverse",
            ));
        }
        let (mut select, trim) = Selection::from(get).plan()?;
        let existence_only = get.existence_only();
        if existence_only && trim.is_none() && select.filter.is_none() {
            select = select.filter(Filter::FirstKeyOnly).filter(Filter::KeyOnly { length_as_value: false });
        }
        Ok(Self { select, trim, existence_only })
    }

    pub async fn one(&mut self, call: &Call<'_>, table: &Table, key: &Bytes) -> Result<Found, Exception> {
        let row = if table.name() == META_TABLE {
            let bounds = Bounds::classic(key.clone(), key.clone(), false);
            Box::pin(MetaScan::new(call, &bounds, self.select.clone())?.first()).await?
        } else {
            table.get_with(key, &self.select).await?
        };
        Ok(self.found(row))
    }

    /// Reads many rows with few calls to the servers. Once the rows are past `max_bytes`, the rest are `None`.
    pub async fn many(
        &mut self,
        table: &Table,
        keys: &[Bytes],
        max_bytes: usize,
    ) -> Vec<Option<Result<Found, Exception>>> {
        let rows = table.get_many_within(keys, &self.select, max_bytes).await;
        let convert = |row: terrace_client::Result<_>| match row {
            // The client has no kind for this error. `tests/hbase/test_native.py` pins its text.
            Err(error) if error.message().starts_with("the rows are past") => None,
            row => Some(row.map(|row| self.found(row)).map_err(Exception::from)),
        };
        rows.into_iter().map(convert).collect()
    }

    fn found(&mut self, mut row: Option<Row>) -> Found {
        if let (Some(trim), Some(row)) = (&mut self.trim, &mut row) {
            trim.apply(row);
        }
        let row = row.filter(|row| !row.cells.is_empty());
        if self.existence_only { Found::Exists(row.is_some()) } else { Found::Row(row) }
    }
}
