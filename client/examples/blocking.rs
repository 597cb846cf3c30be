//! A batch, a conditional write and a scan, without async code. Start `terrace standalone` first, or set
//! `TERRACE_ADDR`.

use terrace_client::blocking::Client;
use terrace_client::{Condition, ErrorKind, Family, Mutation, NewTable, Result, Scan};

pub fn main() -> Result<()> {
    let client = Client::connect(std::env::var("TERRACE_ADDR").unwrap_or("127.0.0.1:7400".into()))?;
    let seats = client.table("example_seats");
    match client.create_table(NewTable::new(seats.name()).family(Family::new("seat"))) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => seats.truncate()?,
        created => drop(created?),
    }

    let free = ["1A", "1B", "2A"].map(|seat| Mutation::new(seat).put("seat", "holder", "nobody"));
    for result in seats.batch(free) {
        result?;
    }
    for name in ["Ada", "Alan"] {
        let claim = Mutation::new("1A").when(Condition::equals("seat", "holder", "nobody")).put("seat", "holder", name);
        println!("{name} gets 1A: {}", seats.mutate(claim)?.applied);
    }
    for row in seats.scan(Scan::new()) {
        let row = row?;
        println!("{} {}", row.key.escape_ascii(), row.value("seat", "holder").unwrap_or_default().escape_ascii());
    }
    Ok(())
}
