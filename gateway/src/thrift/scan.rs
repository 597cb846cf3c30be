//! HBase's scanners: open, fetch and close, each over one scan of the client.
//!
//! A scanner keeps the rest of its last page between fetches, while the budget has memory to spare for that. Otherwise
//! it asks the servers for just the rows that each fetch wants, which keeps nothing but defeats their read-ahead.

use parking_lot::Mutex;
use terrace_budget::{Account, RequestMemory, Reservation, Stage};
use terrace_client::{Client, Cursor, Error, ErrorKind, Page, Result, Scan, Table};
use terrace_env::random::random_id;
use terrace_env::time::Instant;

use super::args::{self, Args};
use super::codec::Value;
use super::read::require_whole;
use super::results::RowList;
use crate::hbase::filter_language::FilterParser;
use crate::hbase::names;
use crate::hbase::registry::Registry;
use crate::memory::CallMemory;

/// A fetch returns fewer rows than were asked for once it has this much. Some clients take a short list for the
/// end of the scan, so this is far above any usual fetch.
const MAX_FETCH_BYTES: usize = 64 << 20;
/// A page ends with the row that reaches 1 MiB, so this covers all but pages of large rows.
const PAGE_BYTES: usize = 2 << 20;

pub struct Request {
    scan: Scan,
    /// Whether the client has set `batchSize`, and so expects wide rows in pieces.
    in_pieces: bool,
    /// HBase's `sortColumns`.
    sorted: bool,
}

impl From<Scan> for Request {
    fn from(scan: Scan) -> Self {
        Self { scan, in_pieces: false, sorted: false }
    }
}

impl Request {
    /// `caching` and `cacheBlocks` change no result, and are left to the client and the servers to decide.
    pub async fn from_tscan(mut fields: Args, filters: &FilterParser, client: &Client) -> Result<Self> {
        let before = fields.optional(3, "the timestamp")?.map_or(Ok(None), names::timestamp)?;
        let mut scan = Scan::new()
            .ascending()
            .start(fields.bytes(1, "the start row")?)
            .stop(fields.bytes(2, "the stop row")?)
            .select(args::select(fields.list(4, "the list of columns")?, before)?);
        let filter = fields.bytes(6, "the filter")?;
        if !filter.trim_ascii().is_empty() {
            scan = scan.filter(filters.parse(client, &filter).await?);
        }
        if fields.flag(9, "reversed")? {
            scan = scan.reverse();
        }
        let batch_size = fields.optional::<i32>(7, "batchSize")?.filter(|cells| *cells > 0);
        if let Some(cells) = batch_size {
            scan = scan.max_cells(cells as usize);
        }
        Ok(Self { scan, in_pieces: batch_size.is_some(), sorted: fields.flag(8, "sortColumns")? })
    }
}

pub struct Scanners {
    registry: Mutex<Registry<tokio::sync::Mutex<Scanner>>>,
    memory: RequestMemory,
    /// Holds the rows that all scanners keep between fetches.
    buffers: Account,
}

impl Scanners {
    pub fn new(memory: RequestMemory) -> Self {
        Self { registry: Mutex::new(Registry::new((random_id() >> 33) as i32)), buffers: memory.account(), memory }
    }

    /// Opens a scanner, and asks a server at once, so that a wrong table or family fails this call.
    pub async fn open(&self, table: &Table, request: Request, memory: &CallMemory) -> Result<Value> {
        let Request { scan, in_pieces, sorted } = request;
        let (cursor, buffer) = (table.cursor(scan)?, self.buffers.reservation(Stage::Thrift));
        let mut scanner = Scanner { cursor: Ok(cursor), buffer, in_pieces, sorted };
        scanner.begin(memory).await?;
        self.registry.lock().insert(scanner.into(), memory.connection(), Instant::now()).map(Value::I32)
    }

    pub async fn fetch(&self, id: i32, count: i32, memory: &CallMemory) -> Result<Value> {
        if count < 0 {
            return Err(Error::invalid(format!("the number of rows to fetch is negative: {count}")));
        }
        let Some(scanner) = self.registry.lock().renew(id, memory.connection(), Instant::now())? else {
            return Ok(RowList::default().finish());
        };
        let mut scanner = scanner.lock().await;
        let fetched = scanner.fetch(count as u64, memory).await;
        let mut registry = self.registry.lock();
        if scanner.cursor.as_ref().is_ok_and(Cursor::is_finished) {
            registry.finish(id);
        }
        // The fetch may have been long, so renew again. If the scanner was closed meanwhile, the fetched rows are still
        // returned.
        registry.renew(id, memory.connection(), Instant::now()).ok();
        // The pieces of a wide row have to be kept, whether or not memory is to spare. So they can pile up.
        let keeps_rows = |other: &tokio::sync::Mutex<Scanner>| other.try_lock().is_ok_and(|it| it.buffer.bytes() > 0);
        while self.buffers.held_bytes() > self.memory.limit() / 2 + scanner.buffer.bytes()
            && registry.remove_oldest(keeps_rows)
        {}
        fetched
    }

    pub fn close(&self, id: i32) -> Result<()> {
        self.registry.lock().remove(id)
    }

    pub fn close_idle(&self, now: Instant) {
        self.registry.lock().remove_idle(now);
    }
}

struct Scanner {
    /// Once a fetch has lost rows, every later one fails too: an empty list would claim that all were read.
    cursor: Result<Cursor>,
    /// Covers the rows that the cursor keeps.
    buffer: Reservation,
    in_pieces: bool,
    sorted: bool,
}

impl Scanner {
    async fn begin(&mut self, memory: &CallMemory) -> Result<()> {
        let cursor = self.cursor.as_mut().map_err(|error| error.clone())?;
        match read_ahead(cursor, &mut self.buffer, 0, memory).await? {
            Some(page) => cursor.push(page),
            None => cursor.check().await?,
        }
        self.buffer.resize(cursor.held_bytes());
        Ok(())
    }

    async fn fetch(&mut self, count: u64, memory: &CallMemory) -> Result<Value> {
        let cursor = self.cursor.as_mut().map_err(|error| error.clone())?;
        let (mut list, mut taken) = (RowList::default(), 0);
        let fill = async {
            while taken < count && list.bytes() < MAX_FETCH_BYTES && !cursor.is_finished() {
                if let Some(row) = cursor.pop() {
                    taken += 1;
                    list.push(if self.in_pieces { row } else { require_whole(row)? }, self.sorted, memory).await?;
                    continue;
                }
                let page = match read_ahead(cursor, &mut self.buffer, count - taken, memory).await? {
                    Some(page) => page,
                    None => cursor.fetch(Some(count - taken), memory.for_replies()).await?,
                };
                cursor.push(page);
            }
            Result::<()>::Ok(())
        };
        let outcome = match fill.await {
            Ok(()) => Ok(list.finish()),
            Err(error) if error.kind() != ErrorKind::Unavailable => Err(error),
            // No row has been lost, so the client may try again.
            Err(error) if taken == 0 => Err(error),
            Err(error) => Err(Error::new(ErrorKind::OutcomeUnknown, format!("the scanner has lost rows: {error}"))),
        };
        self.buffer.resize(cursor.held_bytes());
        if let Some(error) = outcome.as_ref().err().filter(|error| error.kind() != ErrorKind::Unavailable) {
            self.cursor = Err(error.clone());
            self.buffer.resize(0);
        }
        outcome
    }
}

/// A whole page, if `buffer` can be made to cover what is left of it once `wanted` rows have been taken.
async fn read_ahead(
    cursor: &Cursor,
    buffer: &mut Reservation,
    wanted: u64,
    memory: &CallMemory,
) -> Result<Option<Page>> {
    if !buffer.try_grow_spare_to(PAGE_BYTES) {
        return Ok(None);
    }
    let page = cursor.fetch(None, memory.for_replies()).await?;
    Ok((page.rows() <= wanted || buffer.try_grow_spare_to(page.bytes())).then_some(page))
}
