//! Rows of 1 KiB that do not compress, scattered over the keys.

use std::ops::Range;

use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_bench::cluster::Result;
use terrace_client::{Mutation, Table};

use crate::writers::key;

pub const ROWS_PER_MIB: u32 = 1024;
const BATCH_ROWS: u32 = 256;

fn scattered(row: u32) -> [u8; 4] {
    key(row.wrapping_mul(0x9e37_79b1))
}

fn value(row: u32) -> Vec<u8> {
    let mut value = vec![0; 1000];
    SmallRng::seed_from_u64(row.into()).fill(&mut value[..]);
    value
}

pub async fn write(table: &Table, rows: Range<u32>) -> terrace_client::Result<()> {
    let outcomes = table.batch(rows.map(|row| Mutation::new(scattered(row)).put("f", "q", value(row)))).await;
    outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))
}

pub async fn load(table: &Table, rows: u32) -> Result {
    let batches = stream::iter((0..rows).step_by(BATCH_ROWS as usize));
    Ok(batches.map(|first| write(table, first..rows.min(first + BATCH_ROWS))).buffer_unordered(4).try_collect().await?)
}

pub async fn read(table: &Table, row: u32) -> Result {
    let is_right = table.get(scattered(row)).await?.as_ref().and_then(|it| it.value("f", "q")) == Some(&value(row));
    if is_right { Ok(()) } else { Err(format!("row {row} is wrong").into()) }
}

/// Makes 16 gets at a time until it is dropped, and checks them. 95% go to 5% of the rows.
pub async fn keep_reading(table: &Table, rows: u32) -> Result {
    let reader = |seed| async move {
        let mut random = SmallRng::seed_from_u64(seed);
        loop {
            let among = if random.random_ratio(95, 100) { 0..rows / 20 } else { rows / 20..rows };
            if let failure @ Err(_) = read(table, random.random_range(among)).await {
                return failure;
            }
        }
    };
    futures::future::try_join_all((0..16).map(reader)).await.map(drop)
}
