//! The `Scan` call, which opens, continues, renews and closes scanners.
//!
//! In HBase a scanner ends with its region, and the client opens the next. Here one scanner reads the scan's whole
//! range, and then says that the scan is over, as HBase's does when its filter is done. So splits and merges make no
//! difference to it. A client whose scanner is gone opens a new one behind the last row that it has.

use std::time::Duration;

use terrace_budget::{RequestMemory, Reservation};
use terrace_env::random::random_id;
use terrace_env::time::Instant;

use super::meta::MetaScan;
use super::results::Results;
use super::scanner::{Filling, Limits, Scanner, Source, Stop};
use super::selection::{Selection, table_name};
use crate::hbase::names::META_TABLE;
use crate::hbase::scan::Bounds;
use crate::hbase::scanners::{KeepsRows, Scanners};
use crate::rpc::call::{Answer, Call, Reply};
use crate::rpc::exception::Exception;
use crate::rpc::{pb, wire};

/// HBase's default scanner lease, which clients renew in time. A scanner is never closed sooner for being idle.
const LEASE: Duration = Duration::from_secs(60);
/// A reply ends with the cell or the row that reaches this size, if the client has asked for no smaller one.
const MAX_RESULT_BYTES: u64 = 64 << 20;
/// A wide row is fetched in pieces of this many cells, so that it need not be in memory all at once.
const PIECE_CELLS: usize = 4096;
/// A client that gets one of these opens a new scanner.
const UNKNOWN_SCANNER: &str = "org.apache.hadoop.hbase.UnknownScannerException";
const OUT_OF_ORDER: &str = "org.apache.hadoop.hbase.exceptions.OutOfOrderScannerNextException";
const SCANNER_RESET: &str = "org.apache.hadoop.hbase.exceptions.ScannerResetException";

pub struct Scans {
    scanners: Scanners<OpenScanner>,
    /// The upper half of every id. It is random, so that an id from another gateway names no scanner here.
    id_prefix: u64,
}

struct OpenScanner {
    scanner: Scanner,
    /// Covers the columns and the filter.
    request_memory: Reservation,
    /// The number that the next call must have. A client that has missed a reply repeats the number before.
    next_call: u64,
    /// Stays set if a call is abandoned or fails after it has taken rows.
    has_lost_rows: bool,
}

impl KeepsRows for OpenScanner {
    fn kept_bytes(&self) -> usize {
        self.scanner.kept_bytes() + self.request_memory.bytes()
    }
}

impl Scans {
    pub fn new(memory: RequestMemory) -> Self {
        Self { scanners: Scanners::new(memory), id_prefix: (random_id() >> 33) << 32 }
    }

    pub fn close_idle(&self) {
        self.scanners.close_idle();
    }

    pub async fn answer(&self, call: Call<'_>) -> Answer {
        let request: pb::ScanRequest = call.copied_request()?;
        let mut reply = Filling::new(Results::new(&call));
        let (id, stop) = match request.scanner_id {
            Some(id) => (id, self.resume(id, &call, &request, &mut reply).await?),
            None => self.open(&call, &request, &mut reply).await?,
        };
        Ok(encode(id, stop, reply))
    }

    async fn open(
        &self,
        call: &Call<'_>,
        request: &pb::ScanRequest,
        reply: &mut Filling<'_>,
    ) -> Result<(u64, Stop), Exception> {
        let (Some(region), Some(scan)) = (&request.region, &request.scan) else {
            return Err(Exception::refused("a scan needs either a scanner's id, or a region and what to read"));
        };
        let mut scanner = self.new_scanner(call, &table_name(region)?, scan)?;
        let stop = match limits(call, request) {
            Some(limits) => fill(&mut scanner, call, request, &limits, reply).await?,
            None => scanner.check().await.map(|()| Stop::Full)?,
        };
        // A scan that fits in one reply is never registered.
        if request.close_scanner() || stop == Stop::Finished && call.is_version_2 {
            return Ok((self.id_prefix, stop));
        }
        let request_bytes = call.param.len() + wire::count_fields(&call.param) * wire::FIELD_BYTES;
        let request_memory = self.scanners.reserve_request(request_bytes);
        let open = OpenScanner { scanner, request_memory, next_call: 0, has_lost_rows: false };
        let number = self.scanners.insert(open, call.memory.connection())?;
        if stop == Stop::Finished {
            self.scanners.finish(number);
        }
        Ok((self.id_prefix | number as u64, stop))
    }

    fn new_scanner(&self, call: &Call<'_>, table: &str, scan: &pb::Scan) -> Result<Scanner, Exception> {
        if scan.attribute.iter().any(|attribute| attribute.name == "_raw_" && attribute.value() != [0]) {
            return Err(Exception::refused("Terrace has no raw scans, since it keeps no delete markers to show"));
        }
        let (start, stop) = (scan.start_row.clone().unwrap_or_default(), scan.stop_row.clone().unwrap_or_default());
        let mut bounds = Bounds::classic(start, stop, scan.reversed());
        bounds.includes_start = scan.include_start_row();
        bounds.includes_stop = scan.include_stop_row.unwrap_or(bounds.includes_stop);
        let (select, trim) = Selection::from(scan).plan()?;
        let batch_size = scan.batch_size.filter(|cells| (1..=i32::MAX as u32).contains(cells));
        let source = if table == META_TABLE {
            Source::Meta(Box::new(MetaScan::new(call, &bounds, select)?))
        } else {
            let rows = bounds.scan().select(select).max_cells(batch_size.map_or(PIECE_CELLS, |cells| cells as usize));
            Source::Table(Box::new(self.scanners.pages(&call.client.table(table), rows)?))
        };
        let max_bytes = scan.max_result_size.filter(|bytes| *bytes > 0).unwrap_or(u64::MAX).min(MAX_RESULT_BYTES);
        Ok(Scanner::new(source, trim, batch_size.is_some(), max_bytes as usize))
    }

    async fn resume(
        &self,
        id: u64,
        call: &Call<'_>,
        request: &pb::ScanRequest,
        reply: &mut Filling<'_>,
    ) -> Result<Stop, Exception> {
        let unknown = || {
            let message =
                format!("there is no scanner {id}: it was closed, was idle too long, or is another gateway's");
            Exception::new(UNKNOWN_SCANNER, message)
        };
        // No scanner has the number 0.
        let (number, connection) = (i32::try_from(id ^ self.id_prefix).unwrap_or(0), call.memory.connection());
        let limits = limits(call, request);
        if request.close_scanner() && limits.is_none() {
            self.scanners.remove(number).ok();
            return Ok(Stop::Finished);
        }
        let Some(open) = self.scanners.renew(number, connection).map_err(|_| unknown())? else {
            return Ok(Stop::Finished);
        };
        let mut open = open.lock().await;
        let outcome = match request.next_call_seq {
            _ if open.has_lost_rows => Err(unknown()),
            Some(given) if given != open.next_call => {
                let message = format!("scanner {id} expects call {}, and this is call {given}", open.next_call);
                Err(Exception::new(OUT_OF_ORDER, message))
            }
            _ => open.advance(call, request, limits, reply).await,
        };
        match &outcome {
            Err(exception) if exception.is_retryable => {}
            Ok(Stop::Full | Stop::Heartbeat) if !request.close_scanner() => {
                self.scanners.after_fetch(number, &open, connection)
            }
            Ok(_) if reply.results.is_empty() && !call.is_version_2 && !request.close_scanner() => {
                self.scanners.finish(number)
            }
            // If this reply has rows and is lost, the client must hear that the scanner is gone, and not that it has ended.
            _ => drop(self.scanners.remove(number)),
        }
        outcome
    }
}

impl OpenScanner {
    async fn advance(
        &mut self,
        call: &Call<'_>,
        request: &pb::ScanRequest,
        limits: Option<Limits>,
        reply: &mut Filling<'_>,
    ) -> Result<Stop, Exception> {
        let mut stop = Stop::Full;
        if let Some(limits) = limits {
            self.has_lost_rows = true;
            let filled = fill(&mut self.scanner, call, request, &limits, reply).await;
            self.has_lost_rows = filled.is_err() && reply.has_taken_rows;
            stop = filled.map_err(|exception| {
                let needs_reset = exception.is_retryable && self.has_lost_rows;
                if needs_reset { Exception::new(SCANNER_RESET, exception.message) } else { exception }
            })?;
        }
        self.next_call += u64::from(request.next_call_seq.is_some());
        Ok(stop)
    }
}

/// `None` for a call that asks for no rows.
fn limits(call: &Call<'_>, request: &pb::ScanRequest) -> Option<Limits> {
    let results = request.number_of_rows.unwrap_or(u32::from(!request.close_scanner())) as usize;
    let patience = call.timeout.unwrap_or(LEASE).min(LEASE) / 2;
    (results > 0 && !request.renew()).then(|| Limits {
        results,
        rows: request.limit_of_rows.filter(|rows| *rows > 0).map(u64::from),
        takes_partials: request.client_handles_partials(),
        heartbeat_at: request.client_handles_heartbeats().then(|| Instant::now() + patience),
    })
}

async fn fill(
    scanner: &mut Scanner,
    call: &Call<'_>,
    request: &pb::ScanRequest,
    limits: &Limits,
    reply: &mut Filling<'_>,
) -> Result<Stop, Exception> {
    let stop = scanner.fill(reply, limits, call.memory).await?;
    // HBase ends a scan with rows in the same reply only at a limit. Clients other than its current one may drop such
    // rows, so they hear of the end in a reply of its own.
    let needs_own_reply = !call.is_version_2 && request.limit_of_rows() == 0 && !reply.results.is_empty();
    Ok(if stop == Stop::Finished && needs_own_reply { Stop::Full } else { stop })
}

fn encode(id: u64, stop: Stop, reply: Filling<'_>) -> Reply {
    let mut response = pb::ScanResponse {
        scanner_id: Some(id),
        more_results: Some(stop != Stop::Finished),
        more_results_in_region: Some(stop != Stop::Finished),
        heartbeat_message: Some(stop == Stop::Heartbeat),
        ttl: Some(LEASE.as_millis() as u32),
        ..Default::default()
    };
    if reply.cells.has_block() {
        response.cells_per_result = reply.results.iter().map(|it| it.associated_cell_count() as u32).collect();
        response.partial_flag_per_result = reply.results.iter().map(pb::RowResult::partial).collect();
    } else {
        response.results = reply.results;
    }
    reply.cells.finish(&response)
}
