//! Two-row transactions on separate row groups, against single puts.

use std::time::Duration;

use futures::future::LocalBoxFuture;
use terrace_client::{
    Client, Compare, Condition, Error, ErrorKind, Family, Mutation, NewTable, Result, Row, RowGroups, Scan, Select,
    Table,
};

use crate::measure::{ClosedLoop, Until, run};
use crate::report::{Report, Variant};
use crate::ycsb::REGIONS_PER_SERVER;

/// Every run drops these tables, so they have names that nobody else would choose.
const PLAIN_TABLE: &str = "terrace_bench_plain";
const GROUPED_TABLE: &str = "terrace_bench_grouped";
const FAMILY: &str = "f";
const NOTE: [u8; 100] = [b'n'; 100];
/// More than any run can move, so that no transfer fails its condition.
const OPENING_BALANCE: i64 = 1 << 40;

#[derive(Debug, Clone, Copy)]
enum Operation {
    Put,
    /// Two puts in one commit.
    Commit,
    /// Two increments in one commit, with a condition on the first.
    Transfer,
    /// Reads two balances, and then writes both.
    ReadAndWrite,
}

/// Each variant's name, table and operation.
const VARIANTS: [(&str, &str, Operation); 5] = [
    ("put", PLAIN_TABLE, Operation::Put),
    ("put-in-group", GROUPED_TABLE, Operation::Put),
    ("two-puts", GROUPED_TABLE, Operation::Commit),
    ("transfer", GROUPED_TABLE, Operation::Transfer),
    ("read-and-write", GROUPED_TABLE, Operation::ReadAndWrite),
];

/// The settings of a run. Every number is at least 1.
pub struct Transactions {
    pub groups: usize,
    pub clients: usize,
    pub runs: usize,
    /// Of each variant in each run.
    pub duration: Duration,
}

impl Transactions {
    /// Loads the tables, and measures the variants in turn. Fails if the balances do not add up afterwards.
    pub fn run<'a>(&'a self, client: &'a Client, progress: &'a dyn Fn(&str)) -> LocalBoxFuture<'a, Result<Report>> {
        // Boxed for the reason that `Ycsb::run` gives.
        Box::pin(self.load_and_measure(client, progress))
    }

    async fn load_and_measure(&self, client: &Client, progress: &dyn Fn(&str)) -> Result<Report> {
        let &Self { groups, clients, runs, duration } = self;
        if groups < clients {
            return Err(Error::invalid("each client needs groups of its own: give at least as many groups as clients"));
        }
        let regions = (client.status().await?.servers_up as usize * REGIONS_PER_SERVER).clamp(1, groups);
        progress(&format!("loading {groups} groups into tables {PLAIN_TABLE} and {GROUPED_TABLE}"));
        self.load(client, PLAIN_TABLE, None, regions).await?;
        self.load(client, GROUPED_TABLE, Some(RowGroups::Delimiter(b'#')), regions).await?;

        let mut figures = VARIANTS.map(|_| Vec::new());
        for number in 1..=runs {
            for ((name, table, operation), figures) in VARIANTS.into_iter().zip(&mut figures) {
                progress(&format!("run {number} of {runs}: {name}"));
                let share = groups / clients;
                let teller = |at| Teller {
                    table: client.table(table),
                    operation,
                    at,
                    clients,
                    share,
                    turn: at * share / clients,
                };
                let (tellers, _) = run((0..clients).map(teller).collect(), Until::Elapsed(duration / 10)).await?;
                figures.push(run(tellers, Until::Elapsed(duration)).await?.1.figures());
            }
        }
        self.check_total(&client.table(GROUPED_TABLE)).await?;
        let setting =
            format!("{clients} clients, each on its own of {groups} groups of two rows, in {regions} regions.");
        let variants = VARIANTS.iter().zip(&figures).map(|((name, ..), runs)| Variant::new(*name, runs));
        Ok(Report { setting, variants: variants.collect() })
    }

    async fn load(&self, client: &Client, name: &str, row_groups: Option<RowGroups>, regions: usize) -> Result<()> {
        let absent = |error: Error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) };
        client.drop_table(name).await.or_else(absent)?;
        let table = row_groups.into_iter().fold(NewTable::new(name).family(Family::new(FAMILY)), NewTable::row_groups);
        let splits = (1..regions).map(|region| key(region * self.groups / regions, ""));
        client.create_table(splits.fold(table, NewTable::split)).await?;
        let rows = (0..self.groups).flat_map(|group| [key(group, "a"), key(group, "b")]);
        let opened = client.table(name).batch(rows.map(|row| set_balance(&row, OPENING_BALANCE))).await;
        opened.into_iter().try_for_each(|outcome| outcome.map(drop))
    }

    async fn check_total(&self, table: &Table) -> Result<()> {
        let (mut rows, mut surplus) = (table.scan(Scan::new()), -2 * self.groups as i128 * i128::from(OPENING_BALANCE));
        while let Some(row) = rows.next().await {
            surplus += i128::from(balance(Some(&row?))?);
        }
        if surplus == 0 { Ok(()) } else { Err(Error::corrupt(format!("the balances' total is off by {surplus}"))) }
    }
}

fn key(group: usize, account: &str) -> String {
    format!("{group:08}#{account}")
}

fn set_balance(row: &str, balance: i64) -> Mutation {
    Mutation::new(row).put(FAMILY, "balance", balance.to_be_bytes())
}

fn balance(row: Option<&Row>) -> Result<i64> {
    let balance = row.and_then(|row| row.cell(FAMILY, "balance")?.counter());
    balance.ok_or_else(|| Error::corrupt("the benchmark wrote a balance, and a read did not find it"))
}

/// The groups are dealt to the clients in turn, and this is client `at`. The clients start at different places, so all regions are busy.
struct Teller {
    table: Table,
    operation: Operation,
    at: usize,
    clients: usize,
    /// How many groups it has.
    share: usize,
    turn: usize,
}

impl ClosedLoop for Teller {
    async fn step(&mut self) -> Result<()> {
        self.turn += 1;
        let group = self.turn % self.share * self.clients + self.at;
        let (table, from, to) = (&self.table, &key(group, "a"), || key(group, "b"));
        let note = |row: &str| Mutation::new(row).put(FAMILY, "note", NOTE);
        let commit = match self.operation {
            Operation::Put => return table.mutate(note(from)).await.map(drop),
            Operation::Commit => table.commit([note(from), note(&to())]).await?,
            Operation::Transfer => {
                let has_enough = Condition::number(FAMILY, "balance", Compare::GreaterOrEqual, 1);
                let debit = Mutation::new(from).when(has_enough).increment(FAMILY, "balance", -1);
                table.commit([debit, Mutation::new(to()).increment(FAMILY, "balance", 1)]).await?
            }
            Operation::ReadAndWrite => return read_and_write(table, from, &to()).await,
        };
        if commit.applied { Ok(()) } else { Err(Error::corrupt(format!("the balance of row {from} has run out"))) }
    }
}

async fn read_and_write(table: &Table, from: &str, to: &str) -> Result<()> {
    let body = |transaction: terrace_client::Transaction| async move {
        let rows = transaction
            .get_many(vec![from.to_owned(), to.to_owned()], &Select::new().column(FAMILY, "balance"))
            .await?;
        transaction.mutate(set_balance(from, balance(rows[0].as_ref())? - 1))?;
        transaction.mutate(set_balance(to, balance(rows[1].as_ref())? + 1))
    };
    table.transaction(body).await
}
