//! Reads several regions of a scan at once, and returns the rows in the scan's order.
//!
//! The scan is cut at the regions' borders into *parts*. While the caller reads one part, a task for each of the next
//! few reads that part's first rows into a buffer. When a part's turn comes, its scan continues where the task stopped.
//! The parts divide the keys among them, so the rows are the same however the regions split or merge meanwhile.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use terrace_client::{Bytes, KeyRange, Result, Row, Scan, Table};
use terrace_common::filter::depends_on_earlier_rows;
use terrace_env::task::OwnedTask;

/// How many parts are read beside the current one. More would hide more of the store's latency, at a buffer each.
const PARTS_AHEAD: usize = 7;
/// A part's task stops at the row that fills this. Larger buffers would overlap more of the reading of large regions.
const BUFFER_BYTES: usize = 8 << 20;

type RowStream = BoxStream<'static, Result<Row>>;

/// Cuts a scan of a table with the given order into parts, in the order of their rows.
pub async fn split_by_region(table: &Table, scan: Scan, is_descending: bool) -> Result<Vec<Scan>> {
    if scan.limit.is_some() || scan.select.filter.as_ref().is_some_and(depends_on_earlier_rows) {
        return Ok(vec![scan]);
    }
    let borders = table.regions().await?.into_iter().map(|region| region.range.start);
    Ok(split_at(scan.in_table(is_descending), borders))
}

/// `scan.reverse` must mean descending key order. Borders that are out of order are ignored.
fn split_at(scan: Scan, borders: impl Iterator<Item = Bytes>) -> Vec<Scan> {
    let Some(mut rest) = scan.keys() else { return vec![scan] };
    let mut parts = Vec::new();
    for border in borders {
        if border > rest.start && rest.ends_after(&border) {
            let start = std::mem::replace(&mut rest.start, border.clone());
            parts.push(scan.clone().range(KeyRange { start, end: border }));
        }
    }
    parts.push(scan.clone().range(rest));
    // The lowest part can be invalid although the scan is valid: it may begin just after a key of the greatest length.
    if scan.validate().and(parts[0].validate()).is_err() {
        return vec![scan];
    }
    if scan.reverse {
        parts.reverse();
    }
    parts
}

/// The rows of all the parts. The caller must stop at the first error.
pub fn read_parts(table: &Table, parts: Vec<Scan>) -> RowStream {
    let table = table.clone();
    read_ahead(parts, move |part| table.scan(part.clone()).boxed())
}

fn read_ahead<P: Send + 'static>(parts: Vec<P>, open: impl Fn(&P) -> RowStream + Send + 'static) -> RowStream {
    let mut unopened = parts.into_iter();
    let mut started = VecDeque::new();
    // Advanced only when the rows of the previous part have all been taken.
    let turns = std::iter::from_fn(move || {
        let room = 1 + PARTS_AHEAD - started.len();
        started.extend(unopened.by_ref().take(room).map(|part| (Buffering::start(open(&part)), part)));
        let (buffering, part) = started.pop_front()?;
        Some(buffering.finish(open(&part)))
    });
    stream::iter(turns).then(|rows| rows).flatten().boxed()
}

/// A task that reads the first rows of a part. Dropping it aborts the task.
struct Buffering {
    /// Yields all the part's rows: the buffered ones, then the rest.
    task: OwnedTask<RowStream>,
    is_wanted: Arc<AtomicBool>,
}

impl Buffering {
    fn start(rows: RowStream) -> Self {
        let is_wanted = Arc::new(AtomicBool::new(false));
        Self { task: OwnedTask::spawn(fill_buffer(rows, is_wanted.clone())), is_wanted }
    }

    /// Stops buffering at the next row, and returns the part's rows. If the task has failed, it returns `afresh`, a new
    /// scan of the part: the region may have been unavailable long before its turn, which must not fail the export.
    async fn finish(self, afresh: RowStream) -> RowStream {
        self.is_wanted.store(true, Relaxed);
        self.task.await.unwrap_or(afresh)
    }
}

async fn fill_buffer(mut rows: RowStream, is_wanted: Arc<AtomicBool>) -> Result<RowStream> {
    let (mut buffer, mut bytes) = (Vec::new(), 0);
    while bytes < BUFFER_BYTES && !is_wanted.load(Relaxed) {
        let Some(row) = rows.try_next().await? else { return Ok(stream::iter(buffer).map(Ok).boxed()) };
        bytes += size_of::<Row>() + row.size();
        buffer.push(row);
    }
    Ok(stream::iter(buffer).map(Ok).chain(rows).boxed())
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;

    use terrace_client::{Cell, Error, limits};

    use super::*;

    /// Rows of a mebibyte each, whose keys are the part's number and their own.
    fn rows_of(part: u8, count: u8) -> impl Iterator<Item = Result<Row>> {
        let cell = Cell::new("f".into(), Bytes::new(), 1, vec![0; 1 << 20].into());
        (0..count).map(move |row| Ok(Row::new(vec![part, row].into(), vec![cell.clone()])))
    }

    async fn run_other_tasks() {
        for _ in 0..100 {
            tokio::task::yield_now().await;
        }
    }

    #[tokio::test]
    async fn the_next_parts_are_read_up_to_their_buffers_and_rows_keep_their_order() {
        let read = Arc::new([const { AtomicUsize::new(0) }; 10]);
        let counters = read.clone();
        let mut rows = read_ahead((0..10).collect(), move |&part: &u8| {
            let counters = counters.clone();
            stream::iter(rows_of(part, 20)).inspect(move |_| _ = counters[part as usize].fetch_add(1, Relaxed)).boxed()
        });
        assert_eq!(rows.next().await.unwrap().unwrap().key, [0, 0][..]);
        run_other_tasks().await;
        assert_eq!(read.each_ref().map(|rows| rows.load(Relaxed)), [1, 8, 8, 8, 8, 8, 8, 8, 0, 0]);
        let keys: Vec<_> = rows.map_ok(|row| (row.key[0], row.key[1])).try_collect().await.unwrap();
        assert_eq!(keys, Vec::from_iter((0..10).flat_map(|part| (0..20).map(move |row| (part, row))).skip(1)));
        assert!(read.iter().all(|rows| rows.load(Relaxed) == 20));
    }

    #[tokio::test]
    async fn a_part_that_fails_early_is_read_again_and_a_lasting_error_keeps_its_place() {
        let is_down = Arc::new(AtomicBool::new(true));
        let outage = is_down.clone();
        let mut rows = read_ahead(vec![0, 1, 2], move |&part: &u8| {
            let fails = part == 2 || (part == 1 && outage.load(Relaxed));
            stream::iter(rows_of(part, 2).chain(fails.then(|| Err(Error::unavailable("down"))))).boxed()
        });
        rows.next().await.unwrap().unwrap();
        run_other_tasks().await;
        is_down.store(false, Relaxed);
        let keys: Vec<_> = rows.map(|row| row.ok().map(|row| row.key[0] * 10 + row.key[1])).collect().await;
        assert_eq!(keys, [Some(1), Some(10), Some(11), Some(20), Some(21), None]);
    }

    #[tokio::test]
    async fn dropping_the_rows_ends_the_tasks() {
        let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
        let mut rows =
            read_ahead(vec![1, 0, 0], |&count| stream::iter(rows_of(0, count)).chain(stream::pending()).boxed());
        rows.next().await.unwrap().unwrap();
        run_other_tasks().await;
        assert_eq!(tasks(), 2);
        drop(rows);
        run_other_tasks().await;
        assert_eq!(tasks(), 0);
    }

    #[test]
    fn parts_cover_the_scans_keys_in_its_direction() {
        let split = |scan: Scan| -> Vec<_> {
            let borders = ["", "c", "f", "e", "m"].map(Bytes::from).into_iter();
            split_at(scan, borders).iter().filter_map(Scan::keys).collect()
        };
        let range = |start: &str, end: &str| KeyRange::new(start, end);
        assert_eq!(split(Scan::new()), [range("", "c"), range("c", "f"), range("f", "m"), range("m", "")]);
        assert_eq!(split(Scan::new().start("c").stop("m")), [range("c", "f"), range("f", "m")]);
        assert_eq!(split(Scan::new().reverse().start("f").stop("d")), [range("f", "f\0"), range("d\0", "f")]);
        assert_eq!(split(Scan::new().prefix("g")), [range("g", "h")]);
        assert_eq!(split(Scan::new().start("m").stop("c")), []);
        assert_eq!(split(Scan::new().reverse().stop(vec![b'a'; limits::ROW_KEY_BYTES])).len(), 1);
    }
}
