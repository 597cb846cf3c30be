use std::fs::File;
use std::process::Output;

use serde_json::json;
use terrace_client::Error;
use terrace_client::blocking::Client;

use crate::standalone::{Standalone, assert_error};

fn shell(server: &Standalone, script: &str) -> Output {
    server.write("script", script);
    server.command("shell").stdin(File::open(server.path("script")).unwrap()).output().unwrap()
}

#[test]
fn the_writes_between_begin_and_commit_are_applied_together_or_not_at_all() {
    let server = Standalone::with_table();
    server.ok("table create bank --family f --group-delimiter # --split b#");
    let transfer = |amount: i64| {
        let debit = format!("increment bank a#1 f:n -{amount} --if-number f:n >= {amount}");
        shell(&server, &format!("begin bank\nincrement bank a#2 f:n {amount}\n{debit}\ncommit"))
    };
    server.ok("increment bank a#1 f:n 100");
    assert_eq!(String::from_utf8(transfer(70).stdout).unwrap(), "70\n30\ncommitted 2 writes\n");
    let before = server.rows("scan bank");
    assert_error(transfer(31), 1, "line 4: not applied: the condition of write 2, to row 'a#1', does not hold");
    for (rest, cause) in [
        ("put bank b#1 f:q 1\ncommit", "cannot cross row groups, and it uses both 'a#' and 'b#'"),
        ("put bank a#4 absent:q 1\ncommit", "has no family 'absent'"),
        ("put t a#4 f:q 1\ncommit", "cannot write to 't'"),
        ("delete-range bank --prefix a --yes\ncommit", "end it first"),
        ("begin bank", "open already"),
        ("", "has no 'commit'"),
    ] {
        assert_error(shell(&server, &format!("begin bank\nput bank a#3 f:q 1\n{rest}")), 1, cause);
    }
    let aborted = shell(&server, "begin bank\ndelete bank a#1\ncount bank\nabort");
    assert_eq!(String::from_utf8(aborted.stdout).unwrap(), "2\naborted: dropped 1 write\n");
    assert_eq!(server.rows("scan bank"), before);
    assert_error(shell(&server, "commit"), 1, "no transaction is open");
    assert_error(shell(&server, "begin t"), 1, "has no row groups");
}

#[test]
fn counters_compare_with_their_sign() {
    let server = Standalone::with_table();
    server.ok("increment t low f:n -5 --if-number f:n = 0");
    server.ok("increment t high f:n 5");
    server.ok("put t low f:q -1 --if-number f:n < -4");
    server.fails("delete t low --if-number f:n >= 0", 1, "does not hold");
    server.fails("append t low f:q x --if-number f:q > 0", 1, "its value is 2 bytes long");
    server.fails("delete t low --if-number f:n > ten", 2, "'ten' is no whole number");
    let overdrawn = server.json("scan t --filter \"SingleColumnValueFilter('f', 'n', <, 'long:0')\"");
    assert_eq!(Vec::from_iter(overdrawn.iter().map(|row| &row["row"])), ["low"]);
}

#[test]
fn a_table_shows_its_groups_and_no_command_divides_one() {
    let server = Standalone::start();
    server.fails("table create t --family f --group-bytes 2 --split abc", 1, "would divide the row group 'ab'");
    server.fails("table create t --family f --group-delimiter ::", 2, "one byte");
    server.ok("table create t --family f --group-bytes 2");
    assert_eq!(server.json("table describe t")[0]["row_groups"], json!({"bytes": 2}));
    server.fails("region split t --at abc", 1, "split at 'ab' instead");
    server.ok("region split t --at ab");
}

#[test]
fn the_benchmark_of_transactions_runs_each_variant() {
    let lines = Standalone::start().json("bench transactions --clients 2 --groups 8 --runs 1 --seconds 0.1");
    assert_eq!(lines.len(), 5);
    assert!(lines.iter().all(|line| line["ops_per_second"].as_f64().unwrap() > 0.0), "{lines:?}");
}

#[test]
fn the_blocking_client_repeats_a_transaction_after_a_conflict_and_drops_one_that_fails() {
    let server = Standalone::start();
    server.ok("table create t --family f --group-bytes 1");
    let table = Client::connect(&server.address).unwrap().table("t");
    let mut seen = Vec::new();
    let copied = table.transaction(|transaction| {
        let value = transaction.get("a1")?.map(|row| row.cells[0].value.clone());
        seen.push(value.clone());
        // The first run fails for want of the row, which appears before that run has been checked.
        let Some(value) = value else { return table.put("a1", "f", "q", "late").and(Err(Error::invalid("no row"))) };
        transaction.put("a2", "f", "q", value)
    });
    assert_eq!((copied, seen), (Ok(()), vec![None, Some("late".into())]));
    let failed = table.transaction(|transaction| transaction.delete("a1").and(Err::<(), _>(Error::invalid("stop"))));
    assert_eq!(failed.unwrap_err().message(), "stop");
    assert_eq!(server.rows("scan t"), "a1 f:q=late; a2 f:q=late");
}
