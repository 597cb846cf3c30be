//! What each kind of call costs, and how a call is cut down to what its quotas allow.
//!
//! A call pays before it runs, and the charge is corrected by its reply. A call that is refused does not wait here,
//! since it would hold memory that other tables' calls need. Only a bulk load waits, which holds none.

use std::sync::Arc;

use prost::Message;
use terrace_common::{Error, ErrorKind, Result};
use terrace_env::time::{Instant, sleep};
use terrace_proto::v1;
use terrace_proto::v1::call::Request as Call;
use terrace_proto::v1::op::Kind as OpKind;
use terrace_proto::v1::reply::Response as Reply;

use super::account::{Account, Flow};

/// A page of a scan pays for at most this many rows before it is read. More would refuse short scans that run together,
/// and fewer would let long ones that begin together run up a larger debt.
const SCAN_DEPOSIT_ROWS: u64 = 64;

/// What one call has taken from the quotas of its table and its token.
pub(crate) struct Charge {
    /// At least one.
    accounts: [Option<Arc<Account>>; 2],
    flow: Flow,
    rows: u64,
    bytes: u64,
    /// False for a read that is of one instant only if it is whole. It goes into debt instead.
    pub(super) may_cut_read: bool,
}

impl Charge {
    /// `None` if there is no quota to charge.
    pub(super) fn new(accounts: [Option<Arc<Account>>; 2]) -> Option<Self> {
        accounts.iter().any(Option::is_some).then_some(Self {
            accounts,
            flow: Flow::Reads,
            rows: 0,
            bytes: 0,
            may_cut_read: true,
        })
    }

    /// Pays for a call, which it may shorten, or refuses it. `is_applied` tells whether an earlier attempt has applied a
    /// part of a write. A range delete is asked about as part 0.
    pub(super) fn admit(&mut self, call: &mut v1::Call, is_applied: impl Fn(u32) -> bool, now: Instant) -> Result<()> {
        let is_write = match &call.request {
            Some(Call::Commit(commit)) => !commit.mutations.is_empty(),
            request => matches!(request, Some(Call::Write(_) | Call::DeleteRange(_) | Call::FinishLoad(_))),
        };
        self.flow = if is_write { Flow::Writes } else { Flow::Reads };
        match &mut call.request {
            Some(Call::Get(get)) => {
                let rows = self.allow(get.rows.len().max(1) as u64, now)?;
                let rows = if self.may_cut_read { rows } else { get.rows.len() as u64 };
                get.rows.truncate(rows as usize);
                self.take(rows, 0);
            }
            Some(Call::Scan(scan)) => {
                let (slice, _) = self.tightest(|account| account.with_bucket(Flow::Reads, |bucket| bucket.slice()));
                if self.may_cut_read && slice != u64::MAX && (scan.max_rows == 0 || scan.max_rows > slice) {
                    scan.max_rows = slice;
                }
                let rows = scan.max_rows.max(1);
                self.allow(rows, now)?;
                self.take(rows.min(SCAN_DEPOSIT_ROWS), 0);
            }
            // It pays only for what it returns, since most of a reader's calls wait and find nothing.
            Some(Call::ReadChanges(read)) => {
                let (slice, _) = self.tightest(|account| account.with_bucket(Flow::Reads, |bucket| bucket.slice()));
                let slice = u32::try_from(slice).unwrap_or(u32::MAX);
                read.max_rows = if read.max_rows == 0 { slice } else { read.max_rows.min(slice) };
                self.allow(read.max_rows.max(1).into(), now)?;
            }
            Some(Call::Write(write)) => self.admit_write(&mut write.mutations, call.accepts_prefix, is_applied, now)?,
            Some(Call::Commit(commit)) if is_write => {
                self.admit_write(&mut commit.mutations, false, is_applied, now)?
            }
            Some(Call::Commit(commit)) => {
                self.allow(commit.reads.len() as u64, now)?;
                self.take(commit.reads.len() as u64, 0);
            }
            Some(Call::DeleteRange(_)) if is_applied(0) => {}
            Some(Call::DeleteRange(_) | Call::Explain(_) | Call::Estimate(_)) => {
                self.allow(1, now)?;
                self.take(1, 0);
            }
            Some(Call::BeginLoad(_)) => self.check_room(1)?,
            // A load pays once its size is known, and flushes and compactions are free.
            _ => {}
        }
        Ok(())
    }

    /// The mutations that an earlier attempt has applied are free, and are never cut off.
    fn admit_write(
        &mut self,
        mutations: &mut Vec<v1::Mutation>,
        accepts_prefix: bool,
        is_applied: impl Fn(u32) -> bool,
        now: Instant,
    ) -> Result<()> {
        let last_applied = mutations.iter().rposition(|mutation| is_applied(mutation.part));
        // The call is admitted with at least this many mutations, or not at all.
        let mut count = if accepts_prefix { last_applied.unwrap_or(0) + 1 } else { usize::MAX }.min(mutations.len());
        let new = mutations[..count].iter().filter(|mutation| !is_applied(mutation.part));
        let (mut rows, mut bytes) = new.fold((0, 0), |(rows, bytes), mutation| (rows + 1, bytes + growth(mutation)));
        if rows > 0
            && let Err(refusal) = self.check_room(bytes.min(1)).and_then(|()| self.allow(mutations.len() as u64, now))
        {
            // A refusal says that nothing has changed.
            let partly_applied = || Error::new(ErrorKind::OutcomeUnknown, refusal.message());
            return Err(if last_applied.is_some() { partly_applied() } else { refusal });
        }
        let (max_rows, room) = (self.allowance(now).0, self.tightest(Account::room).0);
        for growth in mutations[count..].iter().map(growth) {
            if rows >= max_rows || (growth > 0 && bytes >= room) {
                break;
            }
            (count, rows, bytes) = (count + 1, rows + 1, bytes + growth);
        }
        mutations.truncate(count);
        self.take(rows, bytes);
        Ok(())
    }

    /// Waits until the rows of a bulk load have been paid for, or `is_wanted` no longer holds. It pays a little at a
    /// time, so that ordinary writes go on meanwhile.
    pub async fn pay_for_load(&mut self, mut rows: u64, bytes: u64, is_wanted: impl Fn() -> bool) -> Result<()> {
        self.check_room(bytes)?;
        while rows > 0 && is_wanted() {
            match self.allow(rows, Instant::now()) {
                Ok(allowed) => {
                    self.take(allowed, 0);
                    rows -= allowed;
                }
                Err(refusal) if self.accounts().any(|it| it.rate_limit(Flow::Writes) == Some(0)) => {
                    return Err(refusal);
                }
                Err(refusal) => sleep(refusal.quota_wait().unwrap_or_default()).await,
            }
        }
        // Other loads and writes may have taken the room meanwhile.
        self.check_room(bytes)?;
        self.take(0, bytes);
        Ok(())
    }

    /// Corrects the charge by what the call has done.
    pub fn settle(self, reply: &Result<Reply, v1::Error>) {
        let (rows, bytes) = match reply {
            Ok(Reply::Get(reply)) => (reply.results.len().max(1) as u64, 0),
            Ok(Reply::Scan(page)) => (terrace_proto::rows_in_page(page).max(1), 0),
            Ok(Reply::Commit(reply)) if reply.conflict || reply.failed.is_some() => (self.rows, 0),
            Ok(Reply::ReadChanges(reply)) => (crate::streams::rows_in(reply), 0),
            // The gateway asks for these rows again.
            Ok(Reply::TooLarge(_)) => (0, 0),
            Err(error) if error.kind() != v1::error::Kind::OutcomeUnknown => (0, 0),
            _ => return,
        };
        if (rows, bytes) != (self.rows, self.bytes) {
            self.adjust(rows as f64 - self.rows as f64, -(self.bytes as i64));
        }
    }

    fn accounts(&self) -> impl Iterator<Item = &Account> {
        self.accounts.iter().flatten().map(|account| &**account)
    }

    /// The lowest `measure` of the accounts, and the account that has it.
    fn tightest(&self, measure: impl Fn(&Account) -> u64) -> (u64, &Account) {
        let measured = self.accounts().map(|account| (measure(account), account));
        measured.min_by_key(|(value, _)| *value).expect("a charge has an account")
    }

    fn allowance(&self, now: Instant) -> (u64, &Account) {
        self.tightest(|account| account.with_bucket(self.flow, |bucket| bucket.allowance(now)))
    }

    /// How many of `rows` the call may have now. Fails if that is none.
    fn allow(&self, rows: u64, now: Instant) -> Result<u64> {
        match self.allowance(now) {
            (0, account) => Err(account.too_fast(self.flow, rows, now)),
            (allowance, _) => Ok(allowance.min(rows)),
        }
    }

    fn check_room(&self, bytes: u64) -> Result<()> {
        let (room, account) = self.tightest(Account::room);
        if room < bytes { Err(account.no_room()) } else { Ok(()) }
    }

    fn take(&mut self, rows: u64, bytes: u64) {
        let bytes = bytes.min(i64::MAX as u64);
        self.rows += rows;
        self.bytes += bytes;
        self.adjust(rows as f64, bytes as i64);
    }

    fn adjust(&self, rows: f64, bytes: i64) {
        for account in self.accounts() {
            account.with_bucket(self.flow, |bucket| bucket.take(rows));
            if bytes != 0 {
                account.add_bytes(bytes);
            }
        }
    }
}

/// About how many bytes a mutation adds. One that only deletes counts as 0, so that the user can make room.
fn growth(mutation: &v1::Mutation) -> u64 {
    let adds_data = mutation.ops.iter().any(|op| matches!(op.kind(), OpKind::Put | OpKind::Increment | OpKind::Append));
    if adds_data { mutation.encoded_len() as u64 } else { 0 }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use terrace_common::Mutation;
    use terrace_proto::cluster::quota_shares::Entry;
    use terrace_proto::v1::{QuotaHolder, QuotaLimits};

    use super::*;

    /// This server has the whole of both rates.
    fn entry(rate: Option<u64>, bytes: Option<u64>) -> Entry {
        let (limits, share) = (QuotaLimits { reads: rate, writes: rate, bytes }, rate.map(|rate| rate as f64));
        Entry { limits: Some(limits), reads: share, writes: share, ..Entry::default() }
    }

    fn account(holder: QuotaHolder, entry: &Entry) -> Arc<Account> {
        let account = Account::new(holder, Instant::now());
        account.update(entry, Instant::now());
        Arc::new(account)
    }

    fn admit(account: &Arc<Account>, call: &mut v1::Call, applied: u32) -> Result<Charge> {
        let mut charge = Charge::new([Some(account.clone()), None]).unwrap();
        charge.admit(call, |part| part < applied, Instant::now()).map(|()| charge)
    }

    /// How many of `count` copies of a mutation are admitted.
    fn write(
        account: &Arc<Account>,
        mutation: &Mutation,
        count: u32,
        accepts_prefix: bool,
        applied: u32,
    ) -> Result<usize> {
        let write = v1::Write {
            id: None,
            mutations: (0..count).map(|part| v1::Mutation { part, ..mutation.clone().into() }).collect(),
        };
        let mut call = v1::Call { request: Some(Call::Write(write)), accepts_prefix, ..Default::default() };
        admit(account, &mut call, applied)?;
        let Some(Call::Write(write)) = call.request else { unreachable!() };
        Ok(write.mutations.len())
    }

    fn put() -> Mutation {
        Mutation::new("r").put("f", "q", [0; 1000])
    }

    #[tokio::test(start_paused = true)]
    async fn a_large_write_is_cut_short_or_goes_into_debt_and_what_was_applied_is_never_refused() {
        let table = account(QuotaHolder::table("t"), &entry(Some(100), None));
        assert_eq!(write(&table, &put(), 1000, true, 0), Ok(100));
        let refusal = write(&table, &put(), 1, true, 0).unwrap_err();
        assert_eq!(refusal.message(), "table 't' is over its quota of 100 writes a second");
        assert_eq!(write(&table, &put(), 1000, true, 7), Ok(7));
        sleep(refusal.quota_wait().unwrap() * 2).await;
        assert_eq!(write(&table, &put(), 1000, false, 0), Ok(1000));
        sleep(Duration::from_secs(9)).await;
        assert!(write(&table, &put(), 1, false, 0).is_err());
        assert_eq!(write(&table, &put(), 5, false, 5), Ok(5));
        assert_eq!(write(&table, &put(), 5, false, 1).unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_quota_admits_deletes_and_only_a_masters_report_makes_room() {
        let entry = entry(None, Some(10_000));
        let table = account(QuotaHolder::table("t"), &entry);
        assert_eq!(write(&table, &put(), 100, true, 0), Ok(10));
        sleep(Duration::from_secs(60)).await;
        assert!(write(&table, &put(), 1, false, 0).unwrap_err().message().contains("stored bytes"));
        assert_eq!(write(&table, &Mutation::new("r").delete_row(), 100, true, 0), Ok(100));
        for stored_bytes in [10_000, 8000] {
            sleep(Duration::from_secs(2)).await;
            table.update(&Entry { stored_bytes, ..entry.clone() }, Instant::now());
        }
        assert_eq!(write(&table, &put(), 100, true, 0), Ok(2));
    }

    #[tokio::test(start_paused = true)]
    async fn reads_pay_for_the_rows_that_they_return_under_the_tighter_quota() {
        let token = account(QuotaHolder::token("k"), &entry(Some(100), None));
        let get = || v1::Call {
            request: Some(Call::Get(v1::Get { rows: vec!["r".into(); 500], select: None })),
            ..Default::default()
        };
        admit(&token, &mut get(), 0).unwrap().settle(&Err(v1::Error::not_leader("", Vec::new())));
        let mut scan = v1::Call { request: Some(Call::Scan(v1::Scan::default())), ..Default::default() };
        let page = v1::ScanReply { counted: 4, ..Default::default() };
        admit(&token, &mut scan, 0).unwrap().settle(&Ok(Reply::Scan(page.encode_to_vec().into())));
        assert!(matches!(scan.request, Some(Call::Scan(v1::Scan { max_rows: 10, .. }))));

        let table = account(QuotaHolder::table("t"), &entry(Some(1000), None));
        let mut both = Charge::new([Some(table), Some(token)]).unwrap();
        both.admit(&mut get(), |_| false, Instant::now()).unwrap();
        assert_eq!(both.rows, 96);
        assert!(both.admit(&mut scan, |_| false, Instant::now()).unwrap_err().message().starts_with("token 'k'"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_transaction_and_a_read_of_one_group_are_admitted_whole_and_go_into_debt() {
        let table = account(QuotaHolder::table("t"), &entry(Some(100), None));
        let commit = Call::Commit(v1::Commit { mutations: vec![put().into(); 300], ..Default::default() });
        let get = Call::Get(v1::Get { rows: vec!["r".into(); 300], select: None });
        for request in [commit, get] {
            let mut call = v1::Call { request: Some(request.clone()), accepts_prefix: true, ..Default::default() };
            let mut charge = Charge { may_cut_read: false, ..Charge::new([Some(table.clone()), None]).unwrap() };
            charge.admit(&mut call, |_| false, Instant::now()).unwrap();
            assert_eq!((charge.rows, &call.request), (300, &Some(request)));
            assert!(admit(&table, &mut call, 0).is_err());
        }
    }

    #[tokio::test(start_paused = true)]
    async fn loads_that_wait_together_cannot_use_the_same_room() {
        let table = account(QuotaHolder::table("t"), &entry(Some(100), Some(5000)));
        let finish = || v1::Call { request: Some(Call::FinishLoad(Default::default())), ..Default::default() };
        let (mut first, mut second) =
            (admit(&table, &mut finish(), 0).unwrap(), admit(&table, &mut finish(), 0).unwrap());
        let (first, second) =
            tokio::join!(first.pay_for_load(500, 3000, || true), second.pay_for_load(500, 3000, || true));
        assert_ne!(first.is_ok(), second.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_bulk_load_waits_for_its_rows_and_must_fit() {
        let finish = || v1::Call { request: Some(Call::FinishLoad(Default::default())), ..Default::default() };
        let (table, started) = (account(QuotaHolder::table("t"), &entry(Some(100), Some(5000))), Instant::now());
        admit(&table, &mut finish(), 0).unwrap().pay_for_load(10_150, 3000, || true).await.unwrap();
        assert_eq!(started.elapsed().as_secs(), 100);
        assert!(admit(&table, &mut finish(), 0).unwrap().pay_for_load(1, 3000, || true).await.is_err());
        let closed = account(QuotaHolder::table("t"), &entry(Some(0), None));
        assert!(admit(&closed, &mut finish(), 0).unwrap().pay_for_load(1, 1, || true).await.is_err());
    }
}
