//! What clients have done to one row group, and the check that its history is serializable. Pure.
//!
//! An audit's journal names a serial order. The history is serializable in that order if running the writes one at a time
//! gives each the balances that it read, and ends in those that the audit saw. The order must also agree with real time,
//! and with every other audit.

use std::ops::Range;
use std::time::Duration;

pub(super) const ACCOUNTS: usize = 4;

/// `None` for an account that is closed.
pub(super) type Balances = [Option<i64>; ACCOUNTS];

#[derive(Debug, Clone, Copy)]
pub(super) enum Change {
    Add(i64),
    Set(Option<i64>),
}

/// Accounts are named by their index.
#[derive(Debug, Default)]
pub(super) struct Write {
    pub reads: Vec<(usize, Option<i64>)>,
    /// A condition: the least that an account must hold.
    pub needs: Option<(usize, i64)>,
    pub changes: Vec<(usize, Change)>,
    /// What the write adds to the group's total.
    pub deposit: i64,
}

impl Write {
    fn is_covered_by(&self, balances: &Balances) -> bool {
        self.needs.is_none_or(|(account, amount)| balances[account].unwrap_or(0) >= amount)
    }
}

/// What a client was told.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Applied,
    ConditionFailed,
    Refused,
}

#[derive(Debug)]
struct Entry {
    write: Write,
    called: Duration,
    /// `None` while the write is under way, and for good if it is in doubt.
    returned: Option<(Verdict, Duration)>,
}

impl Entry {
    fn has_returned(&self, verdict: Verdict, before: Duration) -> bool {
        self.returned.is_some_and(|returned| returned.0 == verdict && returned.1 < before)
    }
}

#[derive(Debug)]
pub(super) struct Audit {
    pub journal: Vec<u16>,
    pub balances: Balances,
    /// The group was like this at some time in here.
    pub during: Range<Duration>,
}

#[derive(Default)]
pub(super) struct Book {
    /// By id.
    entries: Vec<Entry>,
    longest_journal: Vec<u16>,
}

impl Book {
    /// Returns the write's id.
    pub fn begin(&mut self, write: Write, called: Duration) -> u16 {
        self.entries.push(Entry { write, called, returned: None });
        (self.entries.len() - 1).try_into().unwrap()
    }

    pub fn settle(&mut self, id: u16, verdict: Verdict, returned: Duration) {
        self.entries[usize::from(id)].returned = Some((verdict, returned));
    }

    pub fn check(&mut self, what: &str, audit: &Audit) {
        if let Err(problem) = self.replay(audit) {
            panic!("in {what} of the bank, {problem}\n{audit:?}");
        }
        if audit.journal.len() > self.longest_journal.len() {
            self.longest_journal.clone_from(&audit.journal);
        }
    }

    fn replay(&self, Audit { journal, balances: seen, during }: &Audit) -> Result<(), String> {
        let require = |holds: bool, problem: &dyn Fn() -> String| if holds { Ok(()) } else { Err(problem()) };
        let agrees = journal.iter().zip(&self.longest_journal).all(|(own, known)| own == known);
        require(agrees, &|| format!("the journal departs from an earlier one: {:?}", self.longest_journal))?;
        let entries: Vec<_> = journal.iter().map(|id| &self.entries[usize::from(*id)]).collect();
        let total: i64 = seen.iter().flatten().sum();
        let deposited: i64 = entries.iter().map(|entry| entry.write.deposit).sum();
        require(total == deposited, &|| format!("the total is {total}, and {deposited} was deposited"))?;

        // The balances before each write of the journal, and after the last.
        let (mut states, mut is_applied) = (vec![Balances::default()], vec![false; self.entries.len()]);
        let mut latest_call = Duration::ZERO;
        for (&id, entry) in journal.iter().zip(&entries) {
            let (mut balances, write) = (states[states.len() - 1], &entry.write);
            let about = |problem: &str| format!("write {id} {problem}: {entry:?} on {balances:?}");
            require(!std::mem::replace(&mut is_applied[usize::from(id)], true), &|| about("was applied twice"))?;
            let is_denied = entry.returned.is_some_and(|(verdict, _)| verdict != Verdict::Applied);
            require(!is_denied, &|| about("was applied, although its client was told otherwise"))?;
            require(entry.called <= during.end, &|| about("is from the future"))?;
            require(!entry.has_returned(Verdict::Applied, latest_call), &|| about("follows one that began after it"))?;
            let are_reads_current = write.reads.iter().all(|&(account, read)| balances[account] == read);
            require(are_reads_current, &|| about("is not serializable, since it read other balances"))?;
            require(write.is_covered_by(&balances), &|| about("was applied against its condition"))?;
            latest_call = latest_call.max(entry.called);
            for &(account, change) in &write.changes {
                balances[account] = match change {
                    Change::Add(amount) => Some(balances[account].unwrap_or(0) + amount),
                    Change::Set(balance) => balance,
                };
            }
            states.push(balances);
        }
        require(states.last() == Some(seen), &|| format!("the journal leads to {:?}", states.last()))?;

        for (id, entry) in self.entries.iter().enumerate() {
            let is_lost = !is_applied[id] && entry.has_returned(Verdict::Applied, during.start);
            require(!is_lost, &|| format!("write {id} is lost: {entry:?}"))?;
            if let Some((Verdict::ConditionFailed, returned)) = entry.returned.filter(|(_, at)| *at < during.start) {
                let first = entries.iter().rposition(|other| other.has_returned(Verdict::Applied, entry.called));
                let last = entries.iter().position(|other| other.called > returned).unwrap_or(entries.len());
                let possible = states.get(first.map_or(0, |at| at + 1)..=last).unwrap_or_default();
                let was_short = possible.iter().any(|balances| !entry.write.is_covered_by(balances));
                require(was_short, &|| format!("write {id} has failed a condition that held all along: {entry:?}"))?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_wrong_history_is_named() {
        let (mut book, at) = (Book::default(), Duration::from_secs);
        let deposit = Write { changes: vec![(0, Change::Add(10))], deposit: 10, ..Write::default() };
        // Both of these open an account only because they saw no other: a write skew.
        let open = |own, other| Write {
            reads: vec![(other, None)],
            changes: vec![(own, Change::Set(Some(0)))],
            ..Write::default()
        };
        let overdraft = Write { needs: Some((0, 5)), ..Write::default() };
        for (write, called) in [(deposit, 0), (open(1, 2), 2), (open(2, 1), 2), (overdraft, 4)] {
            book.begin(write, at(called));
        }
        book.settle(0, Verdict::Applied, at(1));
        book.settle(3, Verdict::ConditionFailed, at(5));
        let replay = |journal: &[u16], balances, from| {
            book.replay(&Audit { journal: journal.to_vec(), balances, during: at(from)..at(9) })
        };
        let opened = [Some(10), Some(0), None, None];
        assert_eq!(replay(&[0, 1], opened, 3), Ok(()));
        for (problem, words) in [
            (replay(&[0, 1], [Some(7), Some(0), None, None], 3), "the total is 7"),
            (replay(&[0, 1, 2], [Some(10), Some(0), Some(0), None], 3), "not serializable"),
            (replay(&[0, 1, 1], opened, 3), "twice"),
            (replay(&[1, 0], opened, 3), "began after it"),
            (replay(&[0], opened, 3), "leads to"),
            (replay(&[], Balances::default(), 3), "is lost"),
            (replay(&[0, 1, 3], opened, 3), "told otherwise"),
            (replay(&[0, 1], opened, 6), "held all along"),
        ] {
            assert!(problem.as_ref().is_err_and(|problem| problem.contains(words)), "{words}: {problem:?}");
        }
    }
}
