//! YCSB's core workloads against a cluster.

use std::time::Duration;

use futures::TryStreamExt;
use futures::future::LocalBoxFuture;
use terrace_client::{Client, Error, ErrorKind, Family, Mutation, NewTable, Result, Row, Scan, Table, limits};
use terrace_env::time::Instant;

use crate::measure::{Until, run};
use crate::report::{Report, Variant};
use crate::workload::{Distribution, FAMILY, Lengths, Loaded, Mix, Records, Store};

/// Every run drops this table and loads it anew, so it has a name that nobody else would choose.
const TABLE: &str = "terrace_bench_ycsb";
/// More than one, so that a server's cores are not all waiting for a single Raft group.
pub(crate) const REGIONS_PER_SERVER: usize = 2;
/// How many keys the split keys are chosen from. The regions then differ in size by a few percent.
const SAMPLED_KEYS: u64 = 10_000;
/// The warm-up takes a tenth of the measured time, up to this.
const MAX_WARM_UP: Duration = Duration::from_secs(5);

/// The settings of a run. Every number is at least 1.
pub struct Ycsb {
    pub mix: Mix,
    pub distribution: Distribution,
    pub records: u64,
    pub fields: usize,
    pub field_length: usize,
    pub clients: usize,
    pub duration: Duration,
}

impl Ycsb {
    /// Loads the table, warms up and measures. `progress` is called at each stage.
    pub fn run<'a>(&'a self, client: &'a Client, progress: &'a dyn Fn(&str)) -> LocalBoxFuture<'a, Result<Report>> {
        // Boxed, so that the workload is compiled in this crate, with its optimisation, and not in the crate that
        // awaits it.
        Box::pin(self.load_and_measure(client, progress))
    }

    async fn load_and_measure(&self, client: &Client, progress: &dyn Fn(&str)) -> Result<Report> {
        let &Self { mix, distribution, records: count, fields, field_length, clients, duration } = self;
        limits::check_size("a record", fields.saturating_mul(field_length), limits::MUTATION_BYTES)?;
        let records = Records::new(count, fields, Lengths::Fixed(field_length));
        records.insert(&Records::key(0)).validate()?;

        let regions = self.create_table(client).await?;
        progress(&format!("loading {count} records into table {TABLE}"));
        let start = Instant::now();
        let table = Loaded::new(client.table(TABLE), records).await?;
        let load_rate = count as f64 / start.elapsed().as_secs_f64();

        progress(&format!("loaded {load_rate:.0} records a second; running for {} s", duration.as_secs()));
        let warm_up = Until::Elapsed(MAX_WARM_UP.min(duration / 10));
        let (workers, _) = run(table.clients(clients, mix, distribution), warm_up).await?;
        let (_, timing) = run(workers, Until::Elapsed(duration)).await?;
        let setting = format!(
            "Workload {}, {}: {clients} clients on {count} records of {fields} x {field_length} bytes \
             in {regions} regions.",
            mix.name,
            distribution.name(),
        );
        Ok(Report { setting, variants: vec![Variant::new(format!("ycsb-{}", mix.name), &[timing.figures()])] })
    }

    /// Returns the number of regions.
    async fn create_table(&self, client: &Client) -> Result<usize> {
        let splits = splits(self.records, client.status().await?.servers_up as usize * REGIONS_PER_SERVER);
        let absent = |error: Error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) };
        client.drop_table(TABLE).await.or_else(absent)?;
        let table = splits.iter().fold(NewTable::new(TABLE).family(Family::new(FAMILY)), NewTable::split);
        client.create_table(table).await?;
        Ok(splits.len() + 1)
    }
}

/// Keys that cut the records into even parts. They are sampled, because the keys are decimal hashes, whose first digits
/// are far from uniform.
fn splits(records: u64, regions: usize) -> Vec<String> {
    let mut keys: Vec<_> = (0..records.min(SAMPLED_KEYS)).map(Records::key).collect();
    keys.sort();
    let regions = regions.min(keys.len());
    (1..regions).map(|region| keys[region * keys.len() / regions].clone()).collect()
}

impl Store for Table {
    async fn get(&self, key: &str) -> Result<Option<Row>> {
        self.get(key).await
    }

    async fn scan(&self, start: &str, limit: u64) -> Result<Vec<Row>> {
        self.scan(Scan::new().start(start).limit(limit)).try_collect().await
    }

    async fn write(&self, mutation: Mutation) -> Result<()> {
        self.mutate(mutation).await.map(drop)
    }

    async fn write_batch(&self, mutations: Vec<Mutation>) -> Result<()> {
        self.batch(mutations).await.into_iter().try_for_each(|outcome| outcome.map(drop))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_give_each_region_its_share_of_the_records() {
        let (splits, mut sizes) = (splits(60_000, 6), [0u32; 6]);
        for key in (0..60_000).map(Records::key) {
            sizes[splits.partition_point(|split| *split <= key)] += 1;
        }
        assert!(sizes.iter().all(|size| size.abs_diff(10_000) < 1000), "{sizes:?}");
    }

    #[test]
    fn a_tiny_table_gets_no_empty_region() {
        assert_eq!([1, 2].map(|records| splits(records, 6).len()), [0, 1]);
    }
}
