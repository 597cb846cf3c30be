//! Scenarios about imports and deletes.

use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use parquet::basic::Compression;
use parquet::data_type::{ByteArray, ByteArrayType, Int64Type};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_bench::cluster::{Cluster, Result, peak_resident_mib};
use terrace_client::{Mutation, Scan, Table};
use terrace_env::fs;
use terrace_env::time::{Instant, sleep};

use crate::common::{RUNS, create, report};

/// A CSV file is imported into an empty table of three replicas: by puts, in bulk, and in bulk at ten times the size.
pub async fn import(thousands: u32) -> Result {
    let (cluster, dir) = (Cluster::start(3).await?, tempfile::tempdir()?);
    let (file, rows) = (dir.path().join("rows.csv"), 1000 * thousands);
    let mib = write_csv(&file, rows)?;
    let mut results = [("by puts", None), ("in bulk", Some("--bulk"))].map(|way| (way, Vec::new(), 0));
    for _ in 0..RUNS {
        for ((_, flag), times, peak_mib) in &mut results {
            let (time, peak) = run_import(&cluster, &file, *flag, rows).await?;
            times.push(time);
            *peak_mib = peak.max(*peak_mib);
        }
    }
    for ((way, _), times, peak_mib) in results {
        report(&format!("{rows} rows, {mib} MiB, {way}, with at most {peak_mib} MiB resident"), times);
    }
    let mib = write_csv(&file, 10 * rows)?;
    let (time, peak) = run_import(&cluster, &file, Some("--bulk"), 10 * rows).await?;
    println!("{} rows, {mib} MiB, in bulk, with at most {peak} MiB resident: {} ms", 10 * rows, time.as_millis());
    Ok(())
}

/// The same rows are imported in bulk from CSV and from Parquet.
pub async fn parquet(thousands: u32) -> Result {
    let (cluster, dir, rows) = (Cluster::start(3).await?, tempfile::tempdir()?, 1000 * thousands);
    let (csv, parquet) = (dir.path().join("rows.csv"), dir.path().join("rows.parquet"));
    let files = [("CSV", &csv, write_csv(&csv, rows)?), ("Parquet", &parquet, convert_to_parquet(&csv, &parquet)?)];
    let mut results = files.map(|file| (file, Vec::new(), 0));
    for _ in 0..RUNS {
        for ((_, file, _), times, peak_mib) in &mut results {
            let (time, peak) = run_import(&cluster, file, Some("--bulk"), rows).await?;
            times.push(time);
            *peak_mib = peak.max(*peak_mib);
        }
    }
    for ((format, _, mib), times, peak_mib) in results {
        report(&format!("{rows} rows, {mib} MiB of {format}, in bulk, with at most {peak_mib} MiB resident"), times);
    }
    Ok(())
}

/// Writes the rows of [`write_csv`] in their order, with DuckDB's codec and size of row groups. Returns the size in MiB.
fn convert_to_parquet(csv: &Path, parquet: &Path) -> Result<u64> {
    const GROUP_ROWS: usize = 122_880;
    const AMOUNT: usize = 2;
    let columns =
        "optional binary id (UTF8); optional binary name (UTF8); optional int64 amount; optional binary note (UTF8);";
    let schema = parse_message_type(&format!("message rows {{ {columns} }}"))?;
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let mut file = SerializedFileWriter::new(fs::create(parquet)?, schema.into(), properties.into())?;
    let mut lines = BufReader::new(fs::open(csv)?).lines().skip(1).peekable();
    while lines.peek().is_some() {
        let lines = lines.by_ref().take(GROUP_ROWS).collect::<std::io::Result<Vec<_>>>()?;
        let (mut group, present) = (file.next_row_group()?, vec![1; lines.len()]);
        for position in 0.. {
            let Some(mut column) = group.next_column()? else { break };
            let fields = lines.iter().filter_map(|line| line.split(',').nth(position));
            if position == AMOUNT {
                let amounts = fields.map(str::parse).collect::<std::result::Result<Vec<i64>, _>>()?;
                column.typed::<Int64Type>().write_batch(&amounts, Some(&present), None)?;
            } else {
                let texts: Vec<_> = fields.map(ByteArray::from).collect();
                column.typed::<ByteArrayType>().write_batch(&texts, Some(&present), None)?;
            }
            column.close()?;
        }
        group.close()?;
    }
    file.close()?;
    Ok(fs::metadata(parquet)?.len() >> 20)
}

/// Writes rows with unsorted keys. Returns the size of the file in MiB.
pub fn write_csv(path: &Path, rows: u32) -> Result<u64> {
    let (mut out, mut random) = (BufWriter::new(fs::create(path)?), SmallRng::seed_from_u64(0));
    writeln!(out, "id,name,amount,note")?;
    for row in 0..rows {
        let (id, name, amount) = (row.wrapping_mul(0x9e37_79b1), random.random::<u64>(), random.random::<u16>());
        writeln!(out, "user{id:010},{name:x},{amount},{:x}{:x}", random.random::<u128>(), random.random::<u128>())?;
    }
    out.flush()?;
    Ok(fs::metadata(path)?.len() >> 20)
}

/// Returns how long the import took, and the peak memory of its process in MiB.
async fn run_import(cluster: &Cluster, file: &Path, flag: Option<&str>, rows: u32) -> Result<(Duration, u64)> {
    let (table, mut peak) = (create(cluster, 1).await?, 0);
    let mut command = Cluster::terrace()?;
    command.args(["import", "t", "--addr", &Cluster::address(0)]).arg(file).args(flag).stdout(Stdio::null());
    let (started, mut child) = (Instant::now(), command.spawn()?);
    while child.try_wait()?.is_none() {
        peak = peak_resident_mib(child.id()).unwrap_or(0).max(peak);
        sleep(Duration::from_millis(10)).await;
    }
    let time = started.elapsed();
    if !child.wait()?.success() || table.count(Scan::new()).await? != u64::from(rows) {
        return Err("the import has failed".into());
    }
    cluster.client.drop_table("t").await?;
    Ok((time, peak))
}

/// A short scan has to cross rows that have been put and deleted, and nobody flushes or compacts for it.
pub async fn deletes(thousands: u32) -> Result {
    let cluster = Cluster::start(3).await?;
    for _ in 0..RUNS {
        let table = create(&cluster, 1).await?;
        let live = (0..10).map(|row| Mutation::new(format!("z{row}")).put("f", "q", [0; 100]));
        table.batch(live).await.into_iter().try_for_each(|outcome| outcome.map(drop))?;
        let fresh = scan_time(&table, 200).await?;
        for is_delete in [false, true] {
            for first in (0..1000 * thousands).step_by(10_000) {
                let rows = (first..first + 10_000).map(|row| Mutation::new(format!("a{row:09}")));
                let rows = rows.map(|row| if is_delete { row.delete_row() } else { row.put("f", "q", [7; 100]) });
                table.batch(rows).await.into_iter().try_for_each(|outcome| outcome.map(drop))?;
            }
        }
        let (started, first) = (Instant::now(), scan_time(&table, 1).await?);
        while scan_time(&table, 1).await? > 2 * fresh {
            if started.elapsed() > Duration::from_secs(300) {
                return Err("the scan has not recovered".into());
            }
        }
        let (took, then) = (started.elapsed(), scan_time(&table, 200).await?);
        println!(
            "a scan takes {fresh:.0?} when fresh, {first:.0?} after the deletes, and {then:.0?} from {took:.1?} later on"
        );
        cluster.client.drop_table("t").await?;
    }
    Ok(())
}

/// The median of several scans of the first ten rows.
async fn scan_time(table: &Table, scans: usize) -> Result<Duration> {
    let mut times = Vec::new();
    for _ in 0..scans {
        let (started, mut rows, mut count) = (Instant::now(), table.scan(Scan::new().limit(10)), 0);
        while let Some(row) = rows.next().await {
            count += usize::from(row?.key.starts_with(b"z"));
        }
        times.push(Some(started.elapsed()).filter(|_| count == 10).ok_or("a scan has returned the wrong rows")?);
    }
    times.sort();
    Ok(times[scans / 2])
}
