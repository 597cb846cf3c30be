//! Moves money between two rows of a row group: once with a condition, and once in a transaction that reads first.
//! Start `terrace standalone` first, or set `TERRACE_ADDR`.

#![allow(clippy::disallowed_methods, reason = "Terrace bans direct use of the runtime only in its own code")]

use terrace_client::{
    Client, Compare, Condition, Error, ErrorKind, Family, Mutation, NewTable, Result, RowGroups, Scan,
};

#[tokio::main]
pub async fn main() -> Result<()> {
    let client = Client::connect(std::env::var("TERRACE_ADDR").unwrap_or("127.0.0.1:7400".into())).await?;
    let accounts = client.table("example_accounts");
    let table = NewTable::new(accounts.name()).family(Family::new("a")).row_groups(RowGroups::Delimiter(b'#'));
    match client.create_table(table).await {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => accounts.truncate().await?,
        created => drop(created?),
    }
    accounts.increment("ada#checking", "a", "balance", 100).await?;

    // Both rows change, or neither does.
    for amount in [70, 70] {
        let has_enough = Condition::number("a", "balance", Compare::GreaterOrEqual, amount);
        let debit = Mutation::new("ada#checking").when(has_enough).increment("a", "balance", -amount);
        let credit = Mutation::new("ada#savings").increment("a", "balance", amount);
        println!("moved {amount}: {}", accounts.commit([debit, credit]).await?.applied);
    }

    // This runs again if any of Ada's accounts is changed, opened or closed before it commits.
    let interest = accounts.transaction(|transaction| async move {
        let rows = transaction.scan(Scan::new().prefix("ada#")).await?;
        let total: i64 = rows.iter().filter_map(|row| row.cell("a", "balance")?.counter()).sum();
        transaction.mutate(Mutation::new("ada#savings").increment("a", "balance", total / 20))?;
        Ok::<_, Error>(total / 20)
    });
    println!("interest: {}", interest.await?);
    Ok(())
}
