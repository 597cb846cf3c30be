//! Creates a table, writes, reads and scans. Start `terrace standalone` first, or set `TERRACE_ADDR`.

#![allow(clippy::disallowed_methods, reason = "Terrace bans direct use of the runtime only in its own code")]

use terrace_client::{Client, Family, NewTable, Result, Scan};

#[tokio::main]
pub async fn main() -> Result<()> {
    let client = Client::connect(std::env::var("TERRACE_ADDR").unwrap_or("127.0.0.1:7400".into())).await?;
    client.create_table(NewTable::new("quickstart").family(Family::new("info"))).await?;
    let users = client.table("quickstart");
    users.put("ada", "info", "name", "Ada Lovelace").await?;
    users.put("alan", "info", "name", "Alan Turing").await?;
    println!("{:?}", users.get("ada").await?);
    let mut rows = users.scan(Scan::new().prefix("a"));
    while let Some(row) = rows.next().await {
        println!("{:?}", row?.cells[0].value);
    }
    client.drop_table("quickstart").await
}
