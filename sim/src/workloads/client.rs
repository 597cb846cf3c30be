//! What the clients of all workloads share: their hosts, their pace, their scans, and the errors that they may see.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, Either, select};
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use terrace_client::{Client, Error, ErrorKind, NewTable, ReplyMemory, Result, Row, Scan, Table};
use terrace_env::sim::random_source;
use terrace_env::time::{sleep, timeout};
use tokio::task::JoinHandle;

use crate::run::Context;

/// From shorter than an election, which leaves many writes in doubt, to longer than most faults.
const TIMEOUTS_MS: [u64; 5] = [100, 700, 3000, 10_000, 30_000];
/// How long a client may take to end once the faults have stopped. A slow scan pauses for a part of that.
const JOIN_TIMEOUT: Duration = Duration::from_secs(600);

/// The tasks of a run's clients.
pub(super) struct Clients {
    context: Arc<Context>,
    tasks: Vec<(String, JoinHandle<()>)>,
}

/// What a client's task starts with.
pub(super) struct Caller {
    pub context: Arc<Context>,
    /// It shares nothing with any other task's.
    pub client: Client,
    pub random: SmallRng,
    /// The most operations in a burst, and how many of them are left.
    max_burst: u32,
    burst_left: u32,
    /// The longest pause between operations outside a burst.
    max_pause: Duration,
}

impl Clients {
    pub fn new(context: &Arc<Context>) -> Self {
        Self { context: context.clone(), tasks: Vec::new() }
    }

    /// Runs a client on a new host.
    pub async fn spawn<F: Future<Output = ()> + Send + 'static>(&mut self, name: &str, run: impl FnOnce(Caller) -> F) {
        let (process, mut random) = (self.context.client_process(name), random_source(&format!("client {name}")));
        let connected = process.spawn(Client::connect(self.context.cluster.addresses())).await.unwrap();
        let client = connected.unwrap().with_timeout(Duration::from_millis(*TIMEOUTS_MS.choose(&mut random).unwrap()));
        let max_burst = *[3, 6, 12].choose(&mut random).unwrap();
        let max_pause = Duration::from_secs(*[2, 4, 12].choose(&mut random).unwrap());
        let caller = Caller { context: self.context.clone(), client, random, max_burst, burst_left: 0, max_pause };
        self.tasks.push((name.to_owned(), process.spawn(run(caller))));
    }

    pub async fn join(self) {
        for (name, task) in self.tasks {
            let ended = timeout(JOIN_TIMEOUT, task).await;
            ended.unwrap_or_else(|_| panic!("the client {name} is stuck, although the faults have stopped")).unwrap();
        }
    }
}

impl Caller {
    /// Waits for the time of the next operation. Returns false once the run stops.
    ///
    /// Operations are what a run spends most of its CPU on, so they come in bursts that begin just before a fault.
    pub async fn next_turn(&mut self) -> bool {
        if self.burst_left > 0 {
            self.burst_left -= 1;
            // Most are in flight as the fault strikes, and some come while the cluster reacts.
            let max_ms = *[2, 10, 10, 100, 1000].choose(&mut self.random).unwrap();
            sleep(Duration::from_millis(self.random.random_range(0..max_ms))).await;
        } else {
            let pause = std::pin::pin!(sleep(self.random.random_range(Duration::ZERO..self.max_pause)));
            if let Either::Left(_) = select(std::pin::pin!(self.context.next_fault()), pause).await {
                self.burst_left = self.random.random_range(0..self.max_burst);
            }
        }
        self.context.is_running()
    }

    /// A bound for a read that a follower may answer.
    pub fn staleness(&mut self) -> Duration {
        Duration::from_millis(*[0, 20, 500, 5000].choose(&mut self.random).unwrap())
    }

    /// Reads a scan as a stream, or in small pages with pauses between them. Returns the rows, whose pieces it has
    /// joined, and the error that cut the scan short.
    pub async fn scan(&mut self, table: &Table, scan: Scan) -> (Vec<Row>, Result<()>) {
        let (max_cells, mut pieces) = (scan.max_cells.unwrap_or(usize::MAX), Vec::new());
        let result = match self.random.random_ratio(1, 3) {
            true => self.read_pages(table, scan, &mut pieces).await,
            false => read_stream(table, scan, &mut pieces).await,
        };
        let mut rows: Vec<Row> = Vec::new();
        for piece in pieces {
            assert!(
                (1..=max_cells).contains(&piece.cells.len()),
                "a scan with {max_cells} cells a piece has {piece:?}"
            );
            match rows.last_mut().filter(|row| row.partial) {
                Some(row) => {
                    assert_eq!(row.key, piece.key, "a scan of {} has left out the end of a row", table.name());
                    row.partial = piece.partial;
                    row.cells.extend(piece.cells);
                }
                None => rows.push(piece),
            }
        }
        let unfinished = rows.pop_if(|row| row.partial);
        assert!(unfinished.is_none() || result.is_err(), "a scan has ended inside the row {unfinished:?}");
        (rows, result)
    }

    async fn read_pages(&mut self, table: &Table, scan: Scan, pieces: &mut Vec<Row>) -> Result<()> {
        let mut cursor = table.cursor(scan)?;
        // Pages grow, so that a long scan takes few of them.
        let mut page_rows = self.random.random_range(1..4);
        while !cursor.is_finished() {
            let page = cursor.fetch(Some(page_rows), Arc::new(UnlimitedMemory)).await?;
            cursor.push(page);
            pieces.extend(std::iter::from_fn(|| cursor.pop()));
            page_rows += page_rows / 2 + 1;
            if self.random.random_ratio(1, 4) && !cursor.is_finished() {
                self.context.count("scans paused until a fault");
                self.context.next_fault().await;
                sleep(Duration::from_millis(self.random.random_range(0..3000))).await;
            }
        }
        Ok(())
    }
}

struct UnlimitedMemory;

impl ReplyMemory for UnlimitedMemory {
    fn reserve(&self, _bytes: usize) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    fn settle(&self, _reserved: usize, _used: usize) {}
}

async fn read_stream(table: &Table, scan: Scan, rows: &mut Vec<Row>) -> Result<()> {
    let mut stream = table.scan(scan);
    while let Some(row) = stream.next().await {
        rows.push(row?);
    }
    Ok(())
}

pub(super) async fn read_all(table: &Table, scan: Scan) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    read_stream(table, scan, &mut rows).await.map(|()| rows)
}

/// Fails the run unless a fault can explain the error, which must also say that nothing has changed.
pub(super) fn expect_unavailable(context: &Context, what: &str, error: &Error) {
    assert!(error.kind() == ErrorKind::Unavailable, "{what} has failed as {:?}: {error}", error.kind());
    context.count("calls unavailable");
}

/// A table with the default number of replicas, or as many as the cluster has servers.
pub(super) fn new_table(context: &Context, name: &str) -> NewTable {
    NewTable::new(name).replicas(context.plan.region_servers.clamp(1, 3) as u32)
}

/// Draws which of `all` a seed uses: at least one, and each with a weight of 1 or 4. Choose evenly from the result.
pub(super) fn draw_mix<T: Copy>(all: &[T], random: &mut SmallRng) -> Vec<T> {
    let mut mix = vec![*all.choose(random).unwrap()];
    for &item in all {
        mix.extend(std::iter::repeat_n(item, *[0, 1, 1, 4].choose(random).unwrap()));
    }
    mix
}
