//! The greedy clients, and the check of what they have written.

use std::time::Duration;

use futures::future::{join_all, try_join_all};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_bench::cluster::Result;
use terrace_client::{Client, ErrorKind, Family, Filter, Mutation, NewTable, Scan, Select};
use terrace_env::time::sleep;

use crate::thrift::{Argument, Connection};

pub const LARGE_BYTES: usize = 8 << 20;
/// The sizes of the loads at 100%.
const LARGE_VERSIONS: usize = 60;
const VERSIONS_IN_ONE_WRITE: usize = 150_000;
const PATTERN_VALUE_BYTES: usize = 1_000_000;
/// With 1,024 descriptors, the gateway takes 256 connections.
const FROZEN_CLIENTS: usize = 240;
const FINISHED_SCANNERS: usize = 1100;
const ABANDONED_SCANNERS: usize = 1000;
const WIDE_REGIONS: usize = 100;
const WIDE_ROWS: usize = 12_000;
const WIDE_FAMILIES: usize = 16;
/// The tables of one region each. The region without a leader is another.
const SMALL_TABLES: [&str; 5] = ["large_versions", "many_versions", "pattern", "large_row", "small_row"];

pub struct Loads {
    client: Client,
    gateway: String,
    percent: usize,
}

/// Repeats a call while its errors are retryable. All writes here name their timestamps, or are the same each time.
pub async fn retry<T>(call: impl AsyncFn() -> terrace_client::Result<T>) -> Result<T> {
    loop {
        match call().await {
            Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown) => {
                println!("  retrying after: {error}");
                sleep(Duration::from_secs(1)).await;
            }
            outcome => return Ok(outcome?),
        }
    }
}

fn scale(count: usize, percent: usize) -> usize {
    (count * percent).div_ceil(100)
}

/// Bytes that do not compress.
fn large_value(seed: usize) -> Vec<u8> {
    let mut value = vec![0; LARGE_BYTES];
    SmallRng::seed_from_u64(seed as u64).fill(&mut value[..]);
    value
}

fn check(holds: bool, what: &str) -> Result {
    if holds { Ok(()) } else { Err(format!("afterwards, {what} is wrong").into()) }
}

impl Loads {
    /// How many replicas the server will have.
    pub fn replicas(percent: usize) -> u64 {
        (scale(WIDE_REGIONS, percent) + SMALL_TABLES.len() + 1) as u64
    }

    /// Creates the tables, and the rows that are only read.
    pub async fn prepare(client: Client, gateway: String, percent: usize) -> Result<Self> {
        for name in SMALL_TABLES {
            client.create_table(NewTable::new(name).family(Family::new("f").versions(1_000_000))).await?;
        }
        let families = (0..WIDE_FAMILIES).map(|n| Family::new(format!("f{n}")));
        let splits = (1..scale(WIDE_REGIONS, percent)).map(|n| format!("{n:02}"));
        client
            .create_table(splits.fold(families.fold(NewTable::new("wide"), NewTable::family), NewTable::split))
            .await?;
        let letters = large_value(0).into_iter().take(scale(PATTERN_VALUE_BYTES, percent)).map(|byte| b'a' + byte % 2);
        client.table("pattern").put("row", "f", "q", Vec::from_iter(letters)).await?;
        client.table("large_row").put("row", "f", "q", large_value(0)).await?;
        client.table("small_row").put("row", "f", "q", "value").await?;
        Ok(Self { client, gateway, percent })
    }

    fn scale(&self, count: usize) -> usize {
        scale(count, self.percent)
    }

    pub async fn run(&self) -> Result {
        // These stay connected, and read nothing, until the others are done.
        let (_frozen, ..) = tokio::try_join!(
            self.ask_without_reading(),
            self.write_large_versions(),
            self.write_many_versions(),
            self.match_a_costly_pattern(),
            self.leave_scanners_open(),
            self.fill_many_files(),
        )?;
        Ok(())
    }

    async fn ask_without_reading(&self) -> Result<Vec<Connection>> {
        let mut frozen = Vec::new();
        for _ in 0..self.scale(FROZEN_CLIENTS) {
            let mut connection = Connection::open(&self.gateway).await?;
            for _ in 0..2 {
                connection.send("getRow", &[Argument::Text("large_row"), Argument::Text("row")]).await?;
            }
            frozen.push(connection);
            // This keeps the listener's backlog from overflowing.
            sleep(Duration::from_millis(10)).await;
        }
        Ok(frozen)
    }

    async fn write_large_versions(&self) -> Result {
        let table = self.client.table("large_versions");
        for version in 1..=self.scale(LARGE_VERSIONS) {
            let put = Mutation::new("row").put_at("f", "q", version as u64, large_value(version));
            retry(async || table.mutate(put.clone()).await).await?;
            if version % 10 == 0 {
                retry(async || table.compact().await).await?;
            }
        }
        Ok(())
    }

    async fn write_many_versions(&self) -> Result {
        let versions = 1..=self.scale(VERSIONS_IN_ONE_WRITE) as u64;
        let put = versions.fold(Mutation::new("row"), |put, version| put.put_at("f", "q", version, "v"));
        retry(async || self.client.table("many_versions").mutate(put.clone()).await).await.map(drop)
    }

    async fn match_a_costly_pattern(&self) -> Result {
        let table = self.client.with_timeout(Duration::from_secs(3)).table("pattern");
        let filter = Filter::parse("ValueFilter(=, 'regexstring:a[ab]{5000}[^ab]')")?;
        // They are expected to time out.
        join_all((0..3).map(|_| table.count(Scan::new().filter(filter.clone())))).await;
        Ok(())
    }

    /// A call may be refused while the frozen clients wait for memory, which does this client's purpose no harm.
    async fn leave_scanners_open(&self) -> Result {
        let mut careless = Connection::open(&self.gateway).await?;
        let finished = self.scale(FINISHED_SCANNERS);
        for number in 0..finished + self.scale(ABANDONED_SCANNERS) {
            if let Ok(id) = careless.open_scanner("small_row").await?
                && number < finished
            {
                careless.call("scannerGetList", &[Argument::Number(id), Argument::Number(10)]).await?.ok();
            }
        }
        Ok(())
    }

    async fn fill_many_files(&self) -> Result {
        const WRITERS: usize = 4;
        let (table, regions) = (&self.client.table("wide"), self.scale(WIDE_REGIONS));
        let row = |n: usize| {
            let put = |row: Mutation, family| row.put(&format!("f{family}"), "q", [b'x'; 100]);
            (0..WIDE_FAMILIES).fold(Mutation::new(format!("{:02}-{n}", n % regions)), put)
        };
        let numbers = Vec::from_iter(0..self.scale(WIDE_ROWS));
        for round in numbers.chunks(WRITERS * 500) {
            let write = async |part: &[usize]| {
                retry(async || {
                    table.batch(part.iter().copied().map(row)).await.into_iter().try_for_each(|it| it.map(drop))
                })
                .await
            };
            try_join_all(round.chunks(500).map(write)).await?;
        }
        retry(async || table.flush().await).await
    }

    /// Reads back what the loads have written, and tries each port with new requests.
    pub async fn verify(&self) -> Result {
        let table = |name| self.client.table(name);
        for version in [1, self.scale(LARGE_VERSIONS)] {
            let select = Select::new().time_range(version as u64..=version as u64);
            let row = retry(async || table("large_versions").get_with("row", &select).await).await?;
            check(row.is_some_and(|row| row.cells[0].value == large_value(version)), "a large version")?;
        }
        let all = Select::new().versions(u32::MAX);
        let row = retry(async || table("many_versions").get_with("row", &all).await).await?;
        check(row.is_some_and(|row| row.cells.len() == self.scale(VERSIONS_IN_ONE_WRITE)), "the number of versions")?;
        let rows = retry(async || table("wide").count(Scan::new()).await).await?;
        check(rows == self.scale(WIDE_ROWS) as u64, "the number of rows in many files")?;

        retry(async || table("small_row").put("later", "f", "q", "written afterwards").await).await?;
        retry(async || table("small_row").flush().await).await?;
        let mut polite = Connection::open(&self.gateway).await?;
        let scanner = polite.open_scanner("small_row").await??;
        let rows = polite.call("scannerGetList", &[Argument::Number(scanner), Argument::Number(10)]).await??;
        check(String::from_utf8_lossy(&rows).contains("written afterwards"), "a scan through Thrift")?;
        let row = polite.call("getRow", &[Argument::Text("large_row"), Argument::Text("row")]).await??;
        check(row.len() > LARGE_BYTES, "a large row through Thrift")
    }
}
