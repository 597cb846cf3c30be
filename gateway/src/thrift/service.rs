//! Dispatches a call by its name, and turns its result or error into a reply.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use terrace_budget::RequestMemory;
use terrace_client::{Client, Error, ErrorKind, KeyRange, Result, Scan, Select, Table};
use terrace_common::text::quote;
use terrace_env::time::Instant;

use super::args::{Args, OptionalField};
use super::codec::{ApplicationError, Fields, Header, MessageKind, Value, encode};
use super::scan::{self, Scanners};
use super::{read, results, tables, thrift2, write};
use crate::hbase::compactions::Compactions;
use crate::hbase::scan::Bounds;
use crate::hbase::tables::{delete, set_enabled};
use crate::memory::CallMemory;
use crate::meter::Meter;

/// The calls that declare `IllegalArgument`, and answer a wrong request with it. All others raise `IOError`, because a
/// client may take an exception that its call does not declare for success.
const RAISE_ILLEGAL_ARGUMENT: [&str; 9] = [
    "createTable",
    "mutateRow",
    "mutateRowTs",
    "mutateRows",
    "mutateRowsTs",
    "checkAndPut",
    "scannerGet",
    "scannerGetList",
    "scannerClose",
];

pub struct Service {
    pub meter: Arc<Meter>,
    client: Client,
    scanners: Scanners,
    compactions: Compactions,
}

impl Service {
    pub fn new(client: Client, meter: Arc<Meter>, memory: RequestMemory) -> Self {
        Self { meter, client, scanners: Scanners::new(memory), compactions: Compactions::default() }
    }

    pub fn close_idle_scanners(&self) {
        self.scanners.close_idle();
    }

    /// Carries out a call, and returns the encoded reply. `memory` grows to cover the rows that are read.
    pub async fn answer(&self, header: &Header, arguments: Fields, memory: &CallMemory) -> Vec<u8> {
        let method = str::from_utf8(&header.method).unwrap_or_default();
        let started = Instant::now();
        let answer = if thrift2::is_call(method, &arguments) {
            Ok(Answer::Thrift2)
        } else {
            self.call(method, &mut Args::new(arguments), memory).await
        };
        self.meter.thrift_latency.record(started.elapsed());
        if matches!(answer, Err(_) | Ok(Answer::UnknownMethod | Answer::Thrift2)) {
            self.meter.thrift_failures.fetch_add(1, Relaxed);
        }
        let field = match answer {
            Ok(Answer::Value(value)) => Some((0, value)),
            Ok(Answer::Void) => None,
            Ok(Answer::UnknownMethod) => {
                let method = quote(&header.method);
                let message = format!("there is no call {method} in HBase's Thrift 1 service; Thrift 2 is not served");
                return ApplicationError::UnknownMethod.encode(header, &message);
            }
            Ok(Answer::Thrift2) => {
                let message =
                    format!("this {method} is a call of HBase's Thrift 2 service, and only Thrift 1 is served");
                return ApplicationError::UnknownMethod.encode(header, &message);
            }
            // `getClusterId` declares no exception, not even `IOError`.
            Err(error) if method == "getClusterId" => {
                return ApplicationError::Internal.encode(header, error.message());
            }
            Err(error) => Some(exception(method, &error)),
        };
        encode(header, MessageKind::Reply, field.as_slice())
    }

    async fn call(&self, method: &str, args: &mut Args, memory: &CallMemory) -> Result<Answer> {
        let client = &self.client;
        Ok(match method {
            "createTable" => {
                tables::create(client, args.table(1)?, args.list(2, "the list of families")?).await?.into()
            }
            "deleteTable" => delete(client, &args.table(1)?).await?.into(),
            "enableTable" => set_enabled(client, &args.table(1)?, true).await?.into(),
            "disableTable" => set_enabled(client, &args.table(1)?, false).await?.into(),
            "isTableEnabled" => Value::Bool(client.describe_table(args.table(1)?).await?.enabled).into(),
            "compact" | "majorCompact" => {
                self.compactions.start(client, &args.table_or_region(1)?, KeyRange::all()).await?.into()
            }
            "getTableNames" => results::table_names(client.list_tables().await?).into(),
            "getTableNamesWithIsTableEnabled" => results::table_states(client.list_tables().await?).into(),
            "getColumnDescriptors" => tables::families(client, &args.table(1)?).await?.into(),
            "getTableRegions" => tables::regions(&self.table(args)?).await?.into(),
            "getRegionInfo" => tables::region_at(client, &args.row(1)?).await?.into(),
            "getThriftServerType" => Value::I32(1).into(),
            "getClusterId" => Value::text(client.status().await?.cluster_id).into(),
            "grant" | "revoke" => {
                return Err(Error::invalid(format!("cannot {method}: Terrace has no access control by user")));
            }

            "get" | "getVer" | "getVerTs" | "getRowOrBefore" => self.read_cells(method, args, memory).await?.into(),
            "getRow" => self.read_row(args, None, None, memory).await?.into(),
            "getRowTs" => self.read_row(args, None, Some(3), memory).await?.into(),
            "getRowWithColumns" => self.read_row(args, Some(3), None, memory).await?.into(),
            "getRowWithColumnsTs" => self.read_row(args, Some(3), Some(4), memory).await?.into(),
            "getRows" => self.read_rows(args, None, None, memory).await?.into(),
            "getRowsTs" => self.read_rows(args, None, Some(3), memory).await?.into(),
            "getRowsWithColumns" => self.read_rows(args, Some(3), None, memory).await?.into(),
            "getRowsWithColumnsTs" => self.read_rows(args, Some(3), Some(4), memory).await?.into(),

            "mutateRow" => write::mutate_row(&self.table(args)?, args, None).await?.into(),
            "mutateRowTs" => write::mutate_row(&self.table(args)?, args, Some(4)).await?.into(),
            "mutateRows" => write::mutate_rows(&self.table(args)?, args, None).await?.into(),
            "mutateRowsTs" => write::mutate_rows(&self.table(args)?, args, Some(3)).await?.into(),
            "deleteAll" => write::delete(&self.table(args)?, args, Some(3), None).await?.into(),
            "deleteAllTs" => write::delete(&self.table(args)?, args, Some(3), Some(4)).await?.into(),
            "deleteAllRow" => write::delete(&self.table(args)?, args, None, None).await?.into(),
            "deleteAllRowTs" => write::delete(&self.table(args)?, args, None, Some(3)).await?.into(),
            "atomicIncrement" => write::increment(&self.table(args)?, args).await?.into(),
            "increment" => write::increment_all(client, vec![args.required(1, "the increment")?]).await?.into(),
            "incrementRows" => write::increment_all(client, args.list(1, "the list of increments")?).await?.into(),
            "append" => write::append(client, args.required(1, "the append")?, memory).await?.into(),
            "checkAndPut" => write::check_and_put(&self.table(args)?, args).await?.into(),

            "scannerOpen" => self.open_range(memory, args, None, 3, None).await?.into(),
            "scannerOpenTs" => self.open_range(memory, args, None, 3, Some(4)).await?.into(),
            "scannerOpenWithStop" => self.open_range(memory, args, Some(3), 4, None).await?.into(),
            "scannerOpenWithStopTs" => self.open_range(memory, args, Some(3), 4, Some(5)).await?.into(),
            "scannerOpenWithPrefix" => {
                let scan =
                    Scan::new().ascending().prefix(args.bytes(2, "the prefix")?).select(args.select(Some(3), None)?);
                self.scanners.open(&self.table(args)?, scan.into(), memory).await?.into()
            }
            "scannerOpenWithScan" => {
                let request = scan::Request::from_tscan(args.required(2, "the scan")?, &self.client).await?;
                self.scanners.open(&self.table(args)?, request, memory).await?.into()
            }
            "scannerGet" => self.scanners.fetch(args.scanner()?, 1, memory).await?.into(),
            "scannerGetList" => {
                self.scanners.fetch(args.scanner()?, args.required(2, "the number of rows")?, memory).await?.into()
            }
            "scannerClose" => self.scanners.close(args.scanner()?)?.into(),
            _ => Answer::UnknownMethod,
        })
    }

    /// The table that the first argument names.
    fn table(&self, args: &mut Args) -> Result<Table> {
        Ok(self.client.table(args.table(1)?))
    }

    async fn read_cells(&self, method: &str, args: &mut Args, memory: &CallMemory) -> Result<Value> {
        let (table, row, column) = (memory.meter(self.table(args)?), args.row(2)?, args.column(3)?);
        let found = match method {
            "getRowOrBefore" => read::row_or_before(&table, &row, &column.family).await?,
            "getVerTs" => {
                let select = args.select(None, Some(4))?.versions(args.versions(5)?);
                table.get_with(row, &column.add_to(select)).await?
            }
            "getVer" => table.get_with(row, &column.add_to(Select::new().versions(args.versions(4)?))).await?,
            _ => table.get_with(row, &column.add_to(Select::new())).await?,
        };
        results::cells(found.map(|row| row.cells).unwrap_or_default(), memory).await
    }

    async fn read_row(
        &self,
        args: &mut Args,
        columns: OptionalField,
        timestamp: OptionalField,
        memory: &CallMemory,
    ) -> Result<Value> {
        read::row(&memory.meter(self.table(args)?), &args.row(2)?, &args.select(columns, timestamp)?, memory).await
    }

    async fn read_rows(
        &self,
        args: &mut Args,
        columns: OptionalField,
        timestamp: OptionalField,
        memory: &CallMemory,
    ) -> Result<Value> {
        let keys = args.list(2, "the list of rows")?;
        read::rows(&memory.meter(self.table(args)?), &keys, &args.select(columns, timestamp)?, memory).await
    }

    async fn open_range(
        &self,
        memory: &CallMemory,
        args: &mut Args,
        stop: OptionalField,
        columns: i16,
        timestamp: OptionalField,
    ) -> Result<Value> {
        let start = args.bytes(2, "the start row")?;
        let stop = stop.map(|stop| args.bytes(stop, "the stop row")).transpose()?.unwrap_or_default();
        let scan = Bounds::classic(start, stop, false).scan().select(args.select(Some(columns), timestamp)?);
        self.scanners.open(&self.table(args)?, scan.into(), memory).await
    }
}

enum Answer {
    Value(Value),
    Void,
    UnknownMethod,
    /// The call has a name of Thrift 1, and the arguments of Thrift 2.
    Thrift2,
}

impl From<Value> for Answer {
    fn from(value: Value) -> Self {
        Self::Value(value)
    }
}

impl From<()> for Answer {
    fn from((): ()) -> Self {
        Self::Void
    }
}

/// The field of a call's result that raises `error`.
fn exception(method: &str, error: &Error) -> (i16, Value) {
    let message = (1, Value::text(error.message()));
    match error.kind() {
        ErrorKind::AlreadyExists if method == "createTable" => (3, Value::Struct(vec![message])),
        ErrorKind::Invalid if RAISE_ILLEGAL_ARGUMENT.contains(&method) => (2, Value::Struct(vec![message])),
        // The second field of `IOError` is `canRetry`.
        kind => (1, Value::Struct(vec![message, (2, Value::Bool(kind == ErrorKind::Unavailable))])),
    }
}
