//! HBase's result structs.

use terrace_client::{Cell, Result, Row, TableInfo};

use super::codec::{Type, Value};
use crate::memory::CallMemory;

pub fn table_names(tables: Vec<TableInfo>) -> Value {
    Value::List(Type::Bytes, tables.into_iter().map(|table| Value::text(table.name)).collect())
}

pub fn table_states(tables: Vec<TableInfo>) -> Value {
    let entries = tables.into_iter().flat_map(|table| [Value::text(table.name), Value::Bool(table.enabled)]);
    Value::Map([Type::Bytes, Type::Bool], entries.collect())
}

/// A list of `TCell`.
pub async fn cells(cells: Vec<Cell>, memory: &CallMemory) -> Result<Value> {
    let list = Value::List(Type::Struct, cells.into_iter().map(cell).collect());
    memory.grow_by(list.size()).await?;
    Ok(list)
}

fn cell(cell: Cell) -> Value {
    Value::Struct(vec![(1, Value::Bytes(cell.value)), (2, Value::I64(cell.timestamp as i64))])
}

/// Builds a list of `TRowResult`.
#[derive(Default)]
pub struct RowList {
    rows: Vec<Value>,
    bytes: usize,
}

impl RowList {
    /// Adds a row that has one version of each column. `sorted` fills `sortedColumns` in place of `columns`.
    pub async fn push(&mut self, row: Row, sorted: bool, memory: &CallMemory) -> Result<()> {
        let named = row
            .cells
            .into_iter()
            .map(|own| [Value::Bytes([own.family.as_bytes(), b":", &own.qualifier].concat().into()), cell(own)]);
        let columns = if sorted {
            let column = |[name, cell]: [Value; 2]| Value::Struct(vec![(1, name), (2, cell)]);
            (3, Value::List(Type::Struct, named.map(column).collect()))
        } else {
            (2, Value::Map([Type::Bytes, Type::Struct], named.flatten().collect()))
        };
        let result = Value::Struct(vec![(1, Value::Bytes(row.key)), columns]);
        let bytes = result.size();
        self.rows.push(result);
        self.bytes += bytes;
        memory.grow_by(bytes).await
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn finish(self) -> Value {
        Value::List(Type::Struct, self.rows)
    }
}
