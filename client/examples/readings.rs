//! Tuple keys, counters and filters, on the readings of some sensors. Start `terrace standalone` first, or set
//! `TERRACE_ADDR`.

#![allow(clippy::disallowed_methods, reason = "Terrace bans direct use of the runtime only in its own code")]

use std::cmp::Reverse;

use terrace_client::{Client, Comparator, Compare, ErrorKind, Family, Filter, NewTable, Result, Scan, Select, key};

#[tokio::main]
pub async fn main() -> Result<()> {
    let client = Client::connect(std::env::var("TERRACE_ADDR").unwrap_or("127.0.0.1:7400".into())).await?;
    let table = client.table("example_readings");
    let new = NewTable::new(table.name()).family(Family::new("reading")).family(Family::new("stats"));
    match client.create_table(new).await {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => table.truncate().await?,
        created => drop(created?),
    }

    // A sensor's own row comes first, then its readings, newest first. Encoded values compare as numbers too.
    for (sensor, minute, celsius) in [("roof", 5, -3.5), ("roof", 10, 1.0), ("roof", 15, -0.5), ("cellar", 5, 9.0)] {
        table.put(key::encode(&(sensor, Reverse(minute))), "reading", "celsius", key::encode(&celsius)).await?;
        let total = table.increment(key::encode(sensor), "stats", "readings", 1).await?;
        println!("{sensor}: reading {total} stored");
    }

    let frost = Filter::Value(Compare::Less, Comparator::binary(key::encode(&0.0)));
    let mut rows =
        table.scan(Scan::new().prefix(key::encode("roof")).select(Select::new().family("reading").filter(frost)));
    while let Some(row) = rows.next().await {
        let row = row?;
        let (sensor, Reverse(minute)): (String, Reverse<u32>) = key::decode(&row.key)?;
        println!("{sensor}: {} °C at minute {minute}", key::decode::<f64>(&row.cells[0].value)?);
    }
    Ok(())
}
