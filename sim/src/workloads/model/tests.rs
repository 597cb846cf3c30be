//! The checks, on small histories that are right and wrong. Second 0 is timestamp 100,000.

use std::time::Duration;

use terrace_client::{Cell, Error, ErrorKind, Family, Filter, KeyRange, Mutation, Outcome, Result, Row, Scan};

use super::ledger::{Ledger, Span};
use super::reads::{Answer, Read};
use super::writes::{MARKER_FAMILY, ReadBack, RowWrites, Write, with_marker};

fn ledger(family: Family) -> Ledger {
    Ledger::new(100_000, vec![family, Family::new(MARKER_FAMILY)])
}

fn second(second: u64) -> Span {
    Duration::from_secs(second)..Duration::from_secs(second + 1)
}

fn cell(family: &str, timestamp: u64, value: &'static str) -> Cell {
    Cell::new(family.into(), "".into(), timestamp, value.into())
}

fn put(key: &str, timestamp: u64, value: &str) -> Mutation {
    Mutation::new(key).put_at("f", "", timestamp, value)
}

fn applied() -> Result<Outcome> {
    Ok(Outcome::new(true, Vec::new()))
}

fn failed(kind: ErrorKind) -> Result<Outcome> {
    Err(Error::new(kind, "failed"))
}

/// Enters a write in the second `at`, whose row is read back in the next.
fn write(
    ledger: &mut Ledger,
    at: u64,
    mutation: Mutation,
    result: Result<Outcome>,
    seen: &[Cell],
) -> Result<(), String> {
    let read_back = ReadBack { cells: seen.to_vec(), span: second(at + 1) };
    RowWrites { writes: &[Write { mutation, result }], span: second(at), read_back: Some(&read_back) }.enter(ledger)
}

fn check(ledger: &Ledger, at: u64, scan: Scan, answer: Answer) -> Result<(), String> {
    let read = Read { kind: "scan", scan, as_of: second(at), returned: second(at).end, answer };
    read.check(ledger).map(drop).map_err(|(_, wrong)| wrong)
}

fn rows(rows: &[(&'static str, u64, &'static str)]) -> Answer {
    Answer::Rows(rows.iter().map(|&(key, at, value)| Row::new(key.into(), vec![cell("f", at, value)])).collect())
}

#[test]
fn a_read_sees_what_was_acknowledged_before_it_and_may_see_what_is_in_flight() {
    let mut ledger = ledger(Family::new("f"));
    write(&mut ledger, 1, put("a", 1, "old"), applied(), &[]).unwrap();
    write(&mut ledger, 5, put("a", 2, "new"), applied(), &[]).unwrap();
    write(&mut ledger, 7, put("a", 3, "refused"), failed(ErrorKind::Unavailable), &[]).unwrap();
    let passes_at =
        |seen: &[_]| (0..9).filter(|&at| check(&ledger, at, Scan::new(), rows(seen)).is_ok()).collect::<Vec<_>>();
    assert_eq!(passes_at(&[]), [0, 1]);
    assert_eq!(passes_at(&[("a", 1, "old")]), [1, 2, 3, 4, 5]);
    assert_eq!(passes_at(&[("a", 2, "new")]), [5, 6, 7, 8]);
    assert!(passes_at(&[("a", 3, "refused")]).is_empty());

    let wrong = check(&ledger, 6, Scan::new(), rows(&[("a", 1, "old")])).unwrap_err();
    assert!(wrong.contains("has seen\n  [f:''@1='old']\nExpected\n  [f:''@2='new']"), "{wrong}");
    assert!(wrong.contains("5.000000 to 6.000000: applied"), "{wrong}");
}

#[test]
fn a_scan_or_a_count_fails_if_it_skips_repeats_misorders_or_invents_a_row() {
    let mut ledger = ledger(Family::new("f"));
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|key| (key, 1, "v"));
    for (key, ..) in [a, b, c] {
        write(&mut ledger, 1, put(key, 1, "v"), applied(), &[]).unwrap();
    }
    let passes = |scan: Scan, answer| check(&ledger, 5, scan, answer).is_ok();
    assert!(passes(Scan::new(), rows(&[a, b, c])) && passes(Scan::new().reverse(), rows(&[c, b, a])));
    for wrong in [&[a, c][..], &[a, b], &[a, b, b, c], &[a, c, b], &[a, b, c, d]] {
        assert!(!passes(Scan::new(), rows(wrong)), "{wrong:?}");
    }
    for first_two in [Scan::new().limit(2), Scan::new().filter(Filter::Page(2)), Scan::new().stop("c")] {
        assert!(passes(first_two.clone(), rows(&[a, b])) && !passes(first_two.clone(), rows(&[a, b, c])));
        assert_eq!([1, 2, 3].map(|count| passes(first_two.clone(), Answer::Count(count))), [false, true, false]);
    }
}

#[test]
fn a_write_in_doubt_is_settled_by_the_read_after_it() {
    let settle = |seen: &[Cell]| {
        let mut ledger = ledger(Family::new("f"));
        write(&mut ledger, 1, put("a", 1, "old"), applied(), &[])?;
        write(&mut ledger, 2, put("a", 2, "new"), failed(ErrorKind::OutcomeUnknown), seen)?;
        Ok::<_, String>(
            [("a", 1, "old"), ("a", 2, "new")].map(|row| check(&ledger, 9, Scan::new(), rows(&[row])).is_ok()),
        )
    };
    assert_eq!(settle(&[cell("f", 1, "old")]), Ok([true, false]));
    assert_eq!(settle(&[cell("f", 2, "new")]), Ok([false, true]));
    assert!(settle(&[]).unwrap_err().contains("after writes in doubt"));
}

#[test]
fn a_reply_and_a_timestamp_must_be_the_models() {
    let append = |timestamp, reply| {
        let mut ledger = ledger(Family::new("f"));
        write(&mut ledger, 1, put("a", 1, "x"), applied(), &[])?;
        let (mutation, reply) = (Mutation::new("a").append("f", "", "y"), vec![cell("f", timestamp, reply)]);
        write(&mut ledger, 2, with_marker(mutation, 7), Ok(Outcome::new(true, reply)), &[cell("m", timestamp, "7")])
    };
    assert_eq!(append(102_500, "xy"), Ok(()));
    assert!(append(102_500, "xyy").unwrap_err().contains("has the reply"));
    assert!(append(104_000, "xy").unwrap_err().contains("has the timestamp 104000"));
}

#[test]
fn a_cell_expires_on_time_give_or_take_the_error_of_the_clocks() {
    let mut ledger = ledger(Family::new("f").ttl(Duration::from_millis(10_500)));
    write(&mut ledger, 1, put("a", 100_000, "v"), applied(), &[]).unwrap();
    for (error, last_seen, first_missed) in [(0, 10, 10), (2, 12, 8)] {
        ledger.clock_error = Duration::from_secs(error);
        let passes = |at, seen: &[_]| check(&ledger, at, Scan::new(), rows(seen)).is_ok();
        assert_eq!((2..20).rfind(|&at| passes(at, &[("a", 100_000, "v")])), Some(last_seen));
        assert_eq!((2..20).find(|&at| passes(at, &[])), Some(first_missed));
    }
}

#[test]
fn raising_a_ttl_revives_nothing_and_leaves_a_row_unknown_only_if_it_races_with_an_expiry() {
    for (altered_at, is_seen) in [(5, Some(true)), (10, None), (15, Some(false))] {
        let mut ledger = ledger(Family::new("f").ttl(Duration::from_millis(10_500)));
        write(&mut ledger, 1, put("a", 100_000, "v"), applied(), &[]).unwrap();
        ledger.alter(vec![Family::new("f")], &["f".into()], &second(altered_at));
        let passes = |ledger: &Ledger, at, seen: &[_]| check(ledger, at, Scan::new(), rows(seen)).is_ok();
        assert_eq!(passes(&ledger, 20, &[("a", 100_000, "v")]), is_seen != Some(false));
        assert_eq!(passes(&ledger, 20, &[]), is_seen != Some(true));
        ledger.delete_range(&KeyRange::all(), &second(21));
        assert!(passes(&ledger, 22, &[]) && !passes(&ledger, 22, &[("a", 100_000, "v")]));
    }
}
