//! `terrace changes`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};
use terrace_client::blocking::Client;
use terrace_client::{Change, ChangeQuery};

use crate::standalone::Standalone;

fn with_history() -> Standalone {
    let server = Standalone::start();
    server.ok("table create t --family f,versions=3 --family g --history 1h");
    server
}

/// The lines that are not progress, without what differs from run to run.
fn events(lines: &[Value]) -> Vec<Value> {
    let strip = |line: &Value| {
        let mut line = line.as_object().unwrap().clone();
        assert!(line.remove("token").unwrap().is_string() && line.remove("committed_ms").unwrap().is_u64());
        Value::from(line)
    };
    lines.iter().filter(|line| line.get("watermark_ms").is_none()).map(strip).collect()
}

#[test]
fn each_kind_of_change_is_a_line_after_which_its_token_resumes() {
    let server = with_history();
    // Later than any time that the server assigns, so that the increment and the append get it too.
    let late = 9_000_000_000_000u64;
    server.write("in.csv", "k,x\nm,1\nn,2\n");
    for command in [
        &format!(r"put t r f:q v g:n \x00\x00\x00\x00\x00\x00\x00\x01 --timestamp {late}"),
        "increment t r g:n 64",
        "append t r f:q w",
        "put t s f:a 1 --timestamp 5 --ttl 36500d --replace",
        "delete t r g f:q --up-to 7",
        "put t r f:q x --if-absent f:z --timestamp 8",
        "delete t r",
        "delete-range t --start a --stop c",
        "import t in.csv --family f --bulk",
        "table alter t --drop-family g --yes",
    ] {
        server.ok(command);
    }
    let put =
        |column, timestamp: u64, value| json!({"op": "put", "column": column, "timestamp": timestamp, "value": value});
    let expiring =
        json!({"op": "put", "column": "f:a", "timestamp": 5, "value": "1", "expires_ms": 3_153_600_000_005u64});
    let expected = [
        json!({"row": "r", "changes": [put("f:q", late, "v"), put("g:n", late, r"\x00\x00\x00\x00\x00\x00\x00\x01")]}),
        json!({"row": "r", "changes": [put("g:n", late, r"\x00\x00\x00\x00\x00\x00\x00A")]}),
        json!({"row": "r", "changes": [put("f:q", late, "vw")]}),
        json!({"row": "s", "changes": [{"op": "delete_family", "family": "f"}, expiring]}),
        json!({"row": "r", "changes": [
            {"op": "delete_family", "family": "g", "up_to": 7}, {"op": "delete_column", "column": "f:q", "up_to": 7}]}),
        json!({"row": "r", "changes": [put("f:q", 8, "x")]}),
        json!({"row": "r", "changes": [{"op": "delete_row"}]}),
        json!({"delete_range": {"start": "a", "stop": "c"}}),
        json!({"bulk_load": {"start": "m", "stop": r"n\x00"}}),
        json!({"alter": {"start": "", "stop": "", "families": ["f"]}}),
    ];
    let lines = server.json("changes t");
    assert_eq!(events(&lines), expected);
    for (at, line) in lines.iter().enumerate() {
        let rest = server.json(&format!("changes t --from {}", line["token"].as_str().unwrap()));
        assert_eq!(events(&rest), events(&lines[at + 1..]), "after {line}");
    }
    assert_eq!(events(&server.json("changes t --from 10m --prefix s"))[0], expected[3]);
    let words = server.ok("changes t --start r --stop s");
    assert!(words.contains("Z  r  put f:q at 8  x\n") && words.contains("Z  r  delete the row\n"), "{words}");
}

#[test]
fn a_follower_prints_a_write_without_waiting_for_more() {
    let server = with_history();
    server.ok("put t before f:q v");
    let mut follower = server.command("changes t --from now --follow --json").stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(follower.stdout.take().unwrap()).lines();
    let mut lines = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert!(lines.next().unwrap()["watermark_ms"].is_u64());
    server.ok("put t after f:q v");
    assert_eq!(lines.find(|line| line.get("row").is_some()).unwrap()["row"], "after");
    drop(lines);
    assert!(follower.wait().unwrap().success());
}

#[test]
fn a_start_that_cannot_work_is_refused() {
    let server = with_history();
    server.ok("table create plain --family f");
    server.ok("table create other --family f --history 1h");
    let token = server.json("changes t")[0]["token"].as_str().unwrap().to_owned();
    server.fails("changes plain", 1, "terrace table alter plain --history");
    server.fails("changes absent", 1, "there is no table");
    server.fails(&format!("changes other --from {token}"), 1, "another table");
    server.fails(&format!("changes t --from {}", &token[..token.len() - 2]), 2, "damaged token");
    server.fails("changes t --from yesterday", 2, "is no moment");
    server.fails("changes t --prefix a --start b", 2, "no key lies");
}

#[test]
fn the_blocking_client_iterates_over_changes_and_resumes_from_a_token() {
    let server = with_history();
    let table = Client::connect(&server.address).unwrap().table("t");
    let writes = |query: ChangeQuery| -> Vec<Change> {
        table.changes(query).map(Result::unwrap).filter(|change| !change.event.rows().is_empty()).collect()
    };
    for row in ["b", "a"] {
        table.put(row, "f", "q", "v").unwrap();
    }
    let all = writes(ChangeQuery::new());
    assert_eq!(Vec::from_iter(all.iter().map(|change| change.event.rows()[0].row.clone())), ["b", "a"]);
    let rest = writes(ChangeQuery::new().after(all[0].token.clone()));
    assert_eq!(Vec::from_iter(rest.iter().map(|change| &change.event)), [&all[1].event]);
}
