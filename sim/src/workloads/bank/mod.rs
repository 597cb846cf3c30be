//! Clients move money among the accounts of a few row groups, open and close accounts, and audit them.
//!
//! Every write also appends its id to a *journal* in its group's first row, without reading that. So the journal gives the
//! order in which the group's writes took effect, and causes no conflict that could hide a missed one. Each audit sees a
//! journal and the balances, which the [`Book`] checks.

mod book;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::Rng;
use rand::seq::IndexedRandom;
use terrace_client::{
    Compare, Condition, Error, ErrorKind, Family, Mutation, NewTable, Placement, Result, Row, RowGroups, Scan, Select,
    Table, Transaction,
};
use terrace_env::sim::{now, random_source};

use self::book::{ACCOUNTS, Audit, Balances, Book, Change, Verdict, Write};
use super::client::{Caller, Clients, draw_mix, expect_unavailable, new_table, read_all};
use crate::run::Context;

pub(super) const TABLE: &str = "bank";
/// With more, clients would seldom meet in one group.
const MAX_GROUPS: usize = 3;

#[derive(Clone, Copy)]
enum Action {
    /// A plain write to the first row.
    Deposit,
    /// One commit, with a condition on the payer's balance.
    Transfer,
    /// A transaction that gets two accounts, and sets both.
    ReadAndTransfer,
    /// A transaction that scans the group, and opens or closes an account.
    OpenOrClose,
    AuditByScan,
    AuditByGet,
    AuditOnFollower,
    /// A transaction that only reads, one account at a time.
    AuditInTransaction,
}

pub(super) struct Bank {
    context: Arc<Context>,
    rule: RowGroups,
    /// One for each group.
    books: Vec<Mutex<Book>>,
    actions: Vec<Action>,
}

fn prefix(group: usize) -> String {
    format!("g{group}#")
}

fn key(group: usize, account: usize) -> String {
    format!("g{group}#{account}")
}

pub(super) async fn start(context: &Arc<Context>, clients: &mut Clients) -> Arc<Bank> {
    use Action::*;
    let random = &mut random_source("bank");
    let rule = *[RowGroups::Delimiter(b'#'), RowGroups::Bytes(3)].choose(random).unwrap();
    let groups = random.random_range(1..=MAX_GROUPS);
    let family = Family::new("f").placement(*[Placement::Auto, Placement::Slow].choose(random).unwrap());
    let splits = (1..groups).filter(|_| random.random()).map(prefix);
    let table = splits.fold(new_table(context, TABLE).family(family).row_groups(rule), NewTable::split);
    context.cluster.client().create_table(table).await.unwrap();

    let mut actions = draw_mix(&[Deposit, Transfer, ReadAndTransfer, OpenOrClose], random).repeat(2);
    actions.extend(draw_mix(&[AuditByScan, AuditByGet, AuditOnFollower, AuditInTransaction], random));
    let books = (0..groups).map(|_| Mutex::default()).collect();
    let bank = Arc::new(Bank { context: context.clone(), rule, books, actions });
    for group in 0..groups {
        bank.deposit(&context.cluster.client().table(TABLE), group, 100).await;
    }
    for number in 0..random.random_range(3..=4) {
        clients.spawn(&format!("teller{number}"), |caller| bank.clone().run(caller)).await;
    }
    bank
}

impl Bank {
    async fn run(self: Arc<Self>, mut caller: Caller) {
        let table = &caller.client.table(TABLE);
        while caller.next_turn().await {
            let (staleness, random) = (caller.staleness(), &mut caller.random);
            let (group, amount) = (random.random_range(0..self.books.len()), random.random_range(1..40));
            // Money comes in through the first account.
            let from = if random.random() { 0 } else { random.random_range(0..ACCOUNTS) };
            let to = (from + random.random_range(1..ACCOUNTS)) % ACCOUNTS;
            match *self.actions.choose(random).unwrap() {
                Action::Deposit => self.deposit(table, group, amount).await,
                Action::Transfer => self.transfer(table, group, [from, to], amount).await,
                Action::ReadAndTransfer => {
                    self.transact(table, group, |it| read_and_transfer(it, group, [from, to], amount)).await;
                }
                Action::OpenOrClose => self.transact(table, group, |it| open_or_close(it, group, to.max(1))).await,
                audit => self.audit(table, group, audit, staleness).await,
            }
        }
    }

    async fn deposit(&self, table: &Table, group: usize, amount: i64) {
        let write = Write { changes: vec![(0, Change::Add(amount))], deposit: amount, ..Write::default() };
        let id = self.books[group].lock().begin(write, now());
        let result = table.mutate(journal_entry(group, id).increment("f", "balance", amount)).await;
        self.settle("deposit", group, id, result.map(|_| Verdict::Applied));
    }

    async fn transfer(&self, table: &Table, group: usize, [from, to]: [usize; 2], amount: i64) {
        let changes = vec![(to, Change::Add(amount)), (from, Change::Add(-amount))];
        let write = Write { changes, needs: Some((from, amount)), ..Write::default() };
        let (id, mutations) = self.begin(group, write);
        let result = table.commit(mutations).await;
        let verdict = result.map(|commit| if commit.applied { Verdict::Applied } else { Verdict::ConditionFailed });
        self.settle("transfer", group, id, verdict);
    }

    /// Each run of `plan` is a write of its own in the book, and all but the last must have no effect.
    async fn transact<F: Future<Output = Result<Write>>>(
        &self,
        table: &Table,
        group: usize,
        plan: impl Fn(Transaction) -> F,
    ) {
        let latest = &Mutex::new(None);
        let result = table.transaction(|transaction| {
            if let Some(id) = latest.lock().take() {
                self.books[group].lock().settle(id, Verdict::Refused, now());
                self.context.count("transactions repeated after a conflict");
            }
            let planned = plan(transaction.clone());
            async move {
                let (id, mutations) = self.begin(group, planned.await?);
                *latest.lock() = Some(id);
                mutations.into_iter().try_for_each(|mutation| transaction.mutate(mutation))
            }
        });
        let result = result.await;
        let latest = *latest.lock();
        match (latest, result) {
            (Some(id), result) => self.settle("transaction", group, id, result.map(|()| Verdict::Applied)),
            (None, result) => expect_unavailable(&self.context, "a transaction's read", &result.unwrap_err()),
        }
    }

    /// Enters a write in its book. Returns its id and its mutations.
    fn begin(&self, group: usize, write: Write) -> (u16, Vec<Mutation>) {
        let change = |&(account, change): &(usize, Change)| {
            let has_enough = |(_, amount)| Condition::number("f", "balance", Compare::GreaterOrEqual, amount);
            let condition = write.needs.filter(|(payer, _)| *payer == account).map(has_enough);
            let mutation = condition.into_iter().fold(Mutation::new(key(group, account)), Mutation::when);
            match change {
                Change::Add(amount) => mutation.increment("f", "balance", amount),
                Change::Set(Some(balance)) => mutation.put("f", "balance", balance.to_be_bytes()),
                Change::Set(None) => mutation.delete_row(),
            }
        };
        let mut mutations: Vec<_> = write.changes.iter().map(change).collect();
        let id = self.books[group].lock().begin(write, now());
        mutations.insert(0, journal_entry(group, id));
        (id, mutations)
    }

    fn settle(&self, kind: &str, group: usize, id: u16, result: Result<Verdict>) {
        match result {
            Ok(verdict) => {
                self.context.count(&format!("op.bank.{kind}"));
                self.books[group].lock().settle(id, verdict, now());
            }
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => self.context.count("transactions in doubt"),
            Err(error) => {
                expect_unavailable(&self.context, kind, &error);
                self.books[group].lock().settle(id, Verdict::Refused, now());
            }
        }
    }

    async fn audit(&self, table: &Table, group: usize, action: Action, staleness: Duration) {
        let (mut since, scan) = (now(), Scan::new().prefix(prefix(group)));
        let keys: Vec<_> = (0..ACCOUNTS).map(|account| key(group, account)).collect();
        let rows = match action {
            Action::AuditByGet => {
                let rows = table.get_many(keys, &Select::new()).await;
                rows.into_iter().filter_map(Result::transpose).collect()
            }
            Action::AuditOnFollower => {
                // The registers check how stale such a read is.
                since = Duration::ZERO;
                read_all(table, scan.select(Select::new().max_staleness(staleness))).await
            }
            Action::AuditInTransaction => table.transaction(|it| read_one_by_one(it, group)).await,
            _ => read_all(table, scan).await,
        };
        match rows {
            Ok(rows) => {
                self.context.count("op.bank.audit");
                self.books[group].lock().check("an audit", &to_audit(&rows, since..now()));
            }
            Err(error) => expect_unavailable(&self.context, "an audit", &error),
        }
    }

    /// Audits each group of the table or of a copy, which must be as it was at some time in `as_of`.
    pub async fn check(&self, kind: &str, table: &Table, as_of: Range<Duration>) -> Result<()> {
        for region in table.regions().await? {
            self.rule.check_split_key(&region.range.start).unwrap();
        }
        for (group, book) in self.books.iter().enumerate() {
            // A copy that has lost its row groups would refuse this.
            let rows = table.transaction(|it| read_group(it, group)).await?;
            book.lock().check(kind, &to_audit(&rows, as_of.start..as_of.end.min(now())));
        }
        Ok(())
    }
}

fn journal_entry(group: usize, id: u16) -> Mutation {
    Mutation::new(key(group, 0)).append("f", "journal", id.to_be_bytes())
}

fn to_balances<'a>(rows: impl IntoIterator<Item = &'a Row>) -> Balances {
    let mut balances = Balances::default();
    for row in rows {
        let account = usize::from(row.key[row.key.len() - 1] - b'0');
        balances[account] = row.cell("f", "balance").map(|cell| cell.counter().unwrap());
    }
    balances
}

fn to_audit(rows: &[Row], during: Range<Duration>) -> Audit {
    let journal = rows.iter().find_map(|row| row.value("f", "journal")).unwrap_or_default();
    let journal = journal.as_chunks().0.iter().map(|id| u16::from_be_bytes(*id)).collect();
    Audit { journal, balances: to_balances(rows), during }
}

fn only_balances() -> Select {
    Select::new().column("f", "balance")
}

async fn read_and_transfer(
    transaction: Transaction,
    group: usize,
    [from, to]: [usize; 2],
    amount: i64,
) -> Result<Write> {
    let rows = transaction.get_many([from, to].map(|account| key(group, account)), &only_balances()).await?;
    let seen = to_balances(rows.iter().flatten());
    let (paying, paid) = (seen[from].unwrap_or(0), seen[to].unwrap_or(0));
    let amount = amount.min(paying);
    let changes = vec![(from, Change::Set(Some(paying - amount))), (to, Change::Set(Some(paid + amount)))];
    Ok(Write { reads: vec![(from, seen[from]), (to, seen[to])], changes, ..Write::default() })
}

/// Closes an account into the first, or opens it with a third of the first's money.
async fn open_or_close(transaction: Transaction, group: usize, account: usize) -> Result<Write> {
    let seen = to_balances(&transaction.scan(Scan::new().prefix(prefix(group)).select(only_balances())).await?);
    let (moved, new) = match (seen[account], seen[0].unwrap_or(0) / 3) {
        (Some(balance), _) => (balance, None),
        (None, third) => (-third, Some(third)),
    };
    let changes = vec![(account, Change::Set(new)), (0, Change::Add(moved))];
    Ok(Write { reads: seen.into_iter().enumerate().collect(), changes, ..Write::default() })
}

async fn read_one_by_one(transaction: Transaction, group: usize) -> Result<Vec<Row>, Error> {
    let mut rows = Vec::new();
    for account in 0..ACCOUNTS {
        rows.extend(transaction.get(key(group, account)).await?);
    }
    Ok(rows)
}

async fn read_group(transaction: Transaction, group: usize) -> Result<Vec<Row>> {
    transaction.scan(Scan::new().prefix(prefix(group))).await
}
