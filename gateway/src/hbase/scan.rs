//! HBase's scanners: open, fetch and close, each over one scan of the client.

use std::pin::Pin;

use futures::stream::Peekable;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use terrace_client::{Error, Filter, Result, Rows, Scan, Table};
use terrace_env::random::random_id;
use terrace_env::time::Instant;

use super::args::{self, Args};
use super::read::require_whole;
use super::registry::Registry;
use super::results::RowList;
use crate::memory::Reservation;
use crate::thrift::Value;

/// A fetch returns fewer rows than were asked for once it has this much. Some clients take a short list for the
/// end of the scan, so this is far above any usual fetch.
const MAX_FETCH_BYTES: usize = 64 << 20;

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
    pub fn from_tscan(mut fields: Args) -> Result<Self> {
        let before = fields.optional(3, "the timestamp")?.map_or(Ok(None), args::timestamp)?;
        let mut scan = Scan::new()
            .ascending()
            .start(fields.bytes(1, "the start row")?)
            .stop(fields.bytes(2, "the stop row")?)
            .select(args::select(fields.list(4, "the list of columns")?, before)?);
        let filter = fields.bytes(6, "the filter")?;
        if !filter.trim_ascii().is_empty() {
            // Compiling a pattern can take long. The region server does it, within its CPU budget.
            scan = scan.filter(Filter::parse_uncompiled(filter)?);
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

pub struct Scanners(Mutex<Registry<tokio::sync::Mutex<Scanner>>>);

impl Scanners {
    pub fn new() -> Self {
        Self(Mutex::new(Registry::new((random_id() >> 33) as i32)))
    }

    /// Opens a scanner, and reads its first page at once, so that a wrong table or family fails this call.
    pub async fn open(&self, table: &Table, Request { scan, in_pieces, sorted }: Request) -> Result<Value> {
        let mut rows = table.scan(scan).peekable();
        if let Some(Err(error)) = Pin::new(&mut rows).peek().await {
            return Err(error.clone());
        }
        let scanner = Scanner { rows, in_pieces, sorted, failure: None };
        self.0.lock().insert(scanner.into(), Instant::now()).map(Value::I32)
    }

    pub async fn fetch(&self, id: i32, count: i32, memory: &mut Reservation<'_>) -> Result<Value> {
        if count < 0 {
            return Err(Error::invalid(format!("the number of rows to fetch is negative: {count}")));
        }
        let scanner = self.0.lock().renew(id, Instant::now())?;
        let mut scanner = scanner.lock().await;
        let fetched = scanner.fetch(count, memory).await;
        scanner.failure = fetched.as_ref().err().cloned();
        // The fetch may have been long, so renew again. If the scanner was closed meanwhile, the fetched rows are still
        // returned.
        self.0.lock().renew(id, Instant::now()).ok();
        fetched
    }

    pub fn close(&self, id: i32) -> Result<()> {
        self.0.lock().remove(id)
    }

    pub fn close_idle(&self, now: Instant) {
        self.0.lock().remove_idle(now);
    }
}

struct Scanner {
    rows: Peekable<Rows>,
    in_pieces: bool,
    sorted: bool,
    /// A failed fetch loses rows, so every later one fails too: an empty list would claim that all were read.
    failure: Option<Error>,
}

impl Scanner {
    async fn fetch(&mut self, count: i32, memory: &mut Reservation<'_>) -> Result<Value> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let mut list = RowList::default();
        for _ in 0..count {
            let Some(row) = self.rows.try_next().await? else { break };
            list.push(if self.in_pieces { row } else { require_whole(row)? }, self.sorted, memory).await?;
            if list.bytes() >= MAX_FETCH_BYTES {
                break;
            }
        }
        Ok(list.finish())
    }
}
