//! HBase's scanners: open, fetch and close, each over one scan of the client.

use terrace_budget::{RequestMemory, Reservation};
use terrace_client::{Client, Error, ErrorKind, Result, Scan, Table};

use super::args::{self, Args};
use super::codec::Value;
use super::read::require_whole;
use super::results::RowList;
use crate::hbase::scan::{Bounds, Pages};
use crate::hbase::scanners::{self, KeepsRows};
use crate::hbase::{filter_language, names};
use crate::memory::CallMemory;

/// A fetch returns fewer rows than were asked for once it has this much. Some clients take a short list for the
/// end of the scan, so this is far above any usual fetch.
const MAX_FETCH_BYTES: usize = 64 << 20;
/// What a parsed filter takes for each byte of its text, at most. A list of prefixes of one letter comes nearest.
const FILTER_EXPANSION: usize = 16;
/// What a selected column takes beside its names.
const COLUMN_BYTES: usize = 128;

pub struct Request {
    scan: Scan,
    /// Whether the client has set `batchSize`, and so expects wide rows in pieces.
    in_pieces: bool,
    /// HBase's `sortColumns`.
    sorted: bool,
    /// The length of the filter's text.
    filter_bytes: usize,
}

impl From<Scan> for Request {
    fn from(scan: Scan) -> Self {
        Self { scan, in_pieces: false, sorted: false, filter_bytes: 0 }
    }
}

impl Request {
    /// `caching` and `cacheBlocks` change no result, and are left to the client and the servers to decide.
    pub async fn from_tscan(mut fields: Args, client: &Client) -> Result<Self> {
        let before = fields.optional(3, "the timestamp")?.map_or(Ok(None), names::timestamp)?;
        let (start, stop) = (fields.bytes(1, "the start row")?, fields.bytes(2, "the stop row")?);
        let mut scan = Bounds::classic(start, stop, fields.flag(9, "reversed")?)
            .scan()
            .select(args::select(fields.list(4, "the list of columns")?, before)?);
        let filter = fields.bytes(6, "the filter")?;
        if !filter.trim_ascii().is_empty() {
            scan = scan.filter(filter_language::parse(client, &filter).await?);
        }
        let batch_size = fields.optional::<i32>(7, "batchSize")?.filter(|cells| *cells > 0);
        if let Some(cells) = batch_size {
            scan = scan.max_cells(cells as usize);
        }
        let sorted = fields.flag(8, "sortColumns")?;
        Ok(Self { scan, in_pieces: batch_size.is_some(), sorted, filter_bytes: filter.len() })
    }

    /// About how much memory the columns and the filter take.
    fn bytes(&self) -> usize {
        let columns = self.scan.select.columns.iter();
        let names =
            columns.map(|it| COLUMN_BYTES + it.family.len() + it.qualifiers.start.len() + it.qualifiers.end.len());
        names.sum::<usize>() + FILTER_EXPANSION * self.filter_bytes
    }
}

pub struct Scanners(scanners::Scanners<Scanner>);

impl Scanners {
    pub fn new(memory: RequestMemory) -> Self {
        Self(scanners::Scanners::new(memory))
    }

    /// Opens a scanner, and asks a server at once, so that a wrong table or family fails this call.
    pub async fn open(&self, table: &Table, request: Request, memory: &CallMemory) -> Result<Value> {
        let request_bytes = request.bytes();
        let Request { scan, in_pieces, sorted, .. } = request;
        let mut pages = self.0.pages(table, scan)?;
        if !pages.read_ahead(0, memory).await? {
            pages.check().await?;
        }
        pages.fit_buffer();
        let request_memory = self.0.reserve_request(request_bytes);
        self.0
            .insert(Scanner { pages: Ok(pages), request_memory, in_pieces, sorted }, memory.connection())
            .map(Value::I32)
    }

    pub async fn fetch(&self, id: i32, count: i32, memory: &CallMemory) -> Result<Value> {
        if count < 0 {
            return Err(Error::invalid(format!("the number of rows to fetch is negative: {count}")));
        }
        let Some(scanner) = self.0.renew(id, memory.connection())? else {
            return Ok(RowList::default().finish());
        };
        let mut scanner = scanner.lock().await;
        let fetched = scanner.fetch(count as u64, memory).await;
        if scanner.pages.as_ref().is_ok_and(Pages::is_finished) {
            self.0.finish(id);
        }
        self.0.after_fetch(id, &scanner, memory.connection());
        fetched
    }

    pub fn close(&self, id: i32) -> Result<()> {
        self.0.remove(id)
    }

    pub fn close_idle(&self) {
        self.0.close_idle();
    }
}

struct Scanner {
    /// Once a fetch has lost rows, every later one fails too: an empty list would claim that all were read.
    pages: Result<Pages>,
    request_memory: Reservation,
    in_pieces: bool,
    sorted: bool,
}

impl KeepsRows for Scanner {
    fn kept_bytes(&self) -> usize {
        self.pages.as_ref().map_or(0, Pages::kept_bytes) + self.request_memory.bytes()
    }
}

impl Scanner {
    async fn fetch(&mut self, count: u64, memory: &CallMemory) -> Result<Value> {
        let pages = self.pages.as_mut().map_err(|error| error.clone())?;
        let (mut list, mut taken) = (RowList::default(), 0);
        let fill = async {
            while taken < count && list.bytes() < MAX_FETCH_BYTES && !pages.is_finished() {
                let Some(row) = pages.pop() else {
                    pages.fetch(count - taken, memory).await?;
                    continue;
                };
                taken += 1;
                list.push(if self.in_pieces { row } else { require_whole(row)? }, self.sorted, memory).await?;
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
        pages.fit_buffer();
        if let Some(error) = outcome.as_ref().err().filter(|error| error.kind() != ErrorKind::Unavailable) {
            self.pages = Err(error.clone());
        }
        outcome
    }
}
