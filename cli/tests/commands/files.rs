use std::fs::File;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::standalone::Standalone;

#[test]
fn the_later_line_wins_within_and_across_batches() {
    let server = Standalone::with_table();
    let lines: String = (0..20_000).map(|line| format!("{};{line}\n", ["a", "n", "z"][line % 3])).collect();
    server.write("in", lines);
    let output = server
        .command("import t - --family g --columns k,v")
        .stdin(File::open(server.path("in")).unwrap())
        .output()
        .unwrap();
    let notes =
        "note: the delimiter is a semicolon\nnote: 19997 lines repeated the key of an earlier line, such as 'a'";
    assert!(String::from_utf8(output.stderr).unwrap().starts_with(notes));
    assert_eq!(String::from_utf8(output.stdout).unwrap(), "imported 20000 rows with 20000 cells\n");
    assert_eq!(server.rows("scan t"), "a g:v=19998; n g:v=19999; z g:v=19997");
}

#[test]
fn a_bad_line_stops_the_import_unless_it_is_set_aside() {
    let server = Standalone::with_table();
    server.write("in.csv", "k,v\na,1\nb,2,3\nc,4\nd,\n");
    let error = "line 3: it has 3 fields, and the header has 2\nAlready written: 1 row, up to line 2.";
    server.fails("import t in.csv --family g", 1, error);
    assert_eq!(server.rows("scan t"), "a g:v=1");
    server.fails("import t in.csv --family g --rejects ./in.csv", 2, "being imported");
    let totals = server.json("import t in.csv --family g --rejects bad.csv");
    assert_eq!(totals, [json!({"rows": 2, "cells": 2, "empty": 1, "rejected": 1})]);
    assert_eq!(server.read("bad.csv"), "k,v\nb,2,3\n");
    assert_eq!(server.rows("scan t"), "a g:v=1; c g:v=4");
    server.fails("import t in.csv --family x", 1, "no family 'x'");
    server.fails("import t in.csv", 1, "give --family");
    server.fails("import u in.csv --family g", 1, "'u'");
}

#[test]
fn an_export_imports_back_exactly() {
    let server = Standalone::with_table();
    server.ok(r"put t \x00\xFF f:\x0A\\ \xC3 g: \x22 --timestamp 1");
    server.ok(r#"put t \x00\xFF f:\x0A\\ "" --timestamp 9223372036854775806"#);
    let names: Vec<_> = (0..3000).map(|column| column.to_string()).collect();
    server.write("wide.csv", format!("k,{0}\nwide,{0}\n", names.join(",")));
    server.ok("import t wide.csv --family g");
    let original = server.ok("scan t --versions all --json");
    assert_eq!(original.lines().count(), 2);
    assert_eq!(server.ok("export t"), original);
    server.ok("table create copy --family f,versions=3 --family g");
    for file in ["out.jsonl", "out.jsonl.gz", "out.zst"] {
        assert_eq!(server.ok(&format!("export t {file}")), "exported 2 rows\n");
        server.ok("table truncate copy --yes");
        for _ in 0..2 {
            server.ok(&format!("import copy {file}"));
            assert!(server.ok("scan copy --versions all --json") == original, "{file}");
        }
    }
    let sheet = server.ok("export t --format csv --prefix wide");
    assert_eq!(sheet.lines().map(|line| line.split(',').count()).collect::<Vec<_>>(), [3001, 3001]);
}

#[test]
fn csv_runs_no_formula_unless_it_is_raw() {
    let server = Standalone::with_table();
    server.ok(r"put t =k f:a =1+1 g:b -5");
    server.ok(r"put t z f:c a,\x22b\x0A\\");
    server.ok("export t out.csv");
    assert_eq!(server.read("out.csv"), "row,f:a,f:c,g:b\n'=k,'=1+1,,-5\nz,,\"a,\"\"b\n\\\",\n");
    let original = server.rows("scan t");
    server.ok("export t out.csv --raw");
    server.ok("table truncate t --yes");
    server.ok("import t out.csv");
    assert_eq!(server.rows("scan t"), original);
}

#[test]
fn a_failed_export_leaves_an_earlier_file_alone() {
    let server = Standalone::with_table();
    std::fs::create_dir(server.path("backups")).unwrap();
    server.write("backups/t.jsonl", "earlier");
    server.fails("export t backups/t.jsonl --column x", 1, "no family 'x'");
    assert_eq!(server.read("backups/t.jsonl"), "earlier");
    assert_eq!(std::fs::read_dir(server.path("backups")).unwrap().count(), 1);
    server.fails("export t nowhere/t.jsonl", 1, "cannot create nowhere/t.jsonl");
}

#[test]
fn a_header_of_two_lines_is_refused_with_advice() {
    let server = Standalone::with_table();
    for first in ["name,sales,,cost,", "name,sales,sales,cost,cost", "name,sales,,,cost"] {
        server.write("sheet.csv", format!("{first}\n,q1,q2,q1,q2\nann,1,2,3,4\n"));
        server.fails("import t sheet.csv --family g", 1, "if the header takes two lines");
    }
    server.ok("import t sheet.csv --family g --skip-lines 2 --columns name,s1,s2,c1,c2");
    assert_eq!(server.rows("scan t"), "ann g:c1=3 g:c2=4 g:s1=1 g:s2=2");
}

/// What a command that must succeed prints on standard error.
#[track_caller]
fn notes(server: &Standalone, line: &str) -> String {
    let output = server.command(line).output().unwrap();
    let notes = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{line}: {notes}");
    notes
}

fn names_in(server: &Standalone, directory: &str) -> Vec<String> {
    let entries = std::fs::read_dir(server.path(directory)).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn many_files_are_read_in_order_and_errors_name_theirs() {
    let server = Standalone::with_table();
    std::fs::create_dir(server.path("parts")).unwrap();
    server.write("parts/part-10.csv", "k;v\na;10\n");
    server.write("parts/part-9.csv", "k;v\na;9\nb;9\n");
    server.write("parts/_SUCCESS", "");
    server.write("more.csv", "id,w\nc,1\nbad");
    server.fails("import t parts absent.csv --family g", 1, "cannot read absent.csv");
    server.fails("import t more.csv parts --family g", 1, "line 3 of more.csv: it has 1 field");
    let noted = notes(&server, "import t more.csv parts more.csv --family g --rejects bad.csv");
    assert_eq!(noted.matches("the delimiter is a semicolon").count(), 1, "{noted}");
    assert!(noted.contains("2 lines repeated the key of an earlier line, such as 'a'"), "{noted}");
    assert_eq!(server.rows("scan t"), "a g:v=10; b g:v=9; c g:w=1");
    assert_eq!(server.read("bad.csv"), "id,w\nbad\nbad");

    // Spark writes no header unless it is told to.
    server.write("parts/part-9.csv", "a,x\nb,y\n");
    server.write("parts/part-10.csv", "c,x\nd,y\n");
    server.fails("import t parts --family g", 1, "parts/part-10.csv: the header on line 1: the key would be");
}

#[test]
fn an_export_has_the_format_of_its_name_and_says_what_it_changed() {
    let server = Standalone::with_table();
    server.ok(r#"put t @k g:a +3 g:b "" g:c a\x00"#);
    server.ok("increment t z g:n -7");
    let noted = notes(&server, "export t out.TSV --type g:n=int64");
    assert_eq!(server.read("out.TSV"), "row\tg:a\tg:b\tg:c\tg:n\n'@k\t'+3\t\ta\\x00\t\nz\t\t\t\t-7\n");
    for change in
        ["2 values (first the key '@k') got a '", "(g:b of row '@k') became an empty", "(g:c of row '@k') had to"]
    {
        assert!(noted.contains(change), "{noted}");
    }
    assert!(notes(&server, "export t out.xlsx").contains("written as JSON Lines"));
    assert_eq!(notes(&server, "export t out.jsonl"), "");
    assert_eq!(server.read("out.xlsx"), server.read("out.jsonl"));
    server.fails("export t out.jsonl --type g:n=int64", 2, "--format parquet");
    server.fails("export t out.parquet --type n=int64", 1, "no family 'n'");

    let original = server.rows("scan t");
    assert!(notes(&server, "export t out.parquet").contains("written as bytes: 'g:c', 'g:n'"));
    server.ok("table truncate t --yes");
    let imported = server.command("import t -").stdin(File::open(server.path("out.parquet")).unwrap()).output();
    assert!(imported.unwrap().status.success());
    assert_eq!(server.rows("scan t"), original);
}

#[test]
fn a_writes_own_time_to_live_survives_json_lines_and_expired_cells_are_counted() {
    let server = Standalone::with_table();
    server.ok("put t a f:x lasting --timestamp 1");
    server.ok("put t a f:x expiring --ttl 1h");
    server.ok("put t z g:x expiring --ttl 2h");
    let original = server.ok("export t");
    assert!(original.contains(r#""value":"expiring","ttl_ms":3600000}"#) && original.contains("7200000"), "{original}");
    assert!(!server.ok("scan t --json").contains("ttl_ms"));
    server.write("t.jsonl", &original);
    for (table, flag) in [("u", ""), ("v", "--bulk")] {
        server.ok(&format!("table create {table} --family f,versions=3 --family g"));
        assert_eq!(notes(&server, &format!("import {table} t.jsonl {flag}")), "");
        assert_eq!(server.ok(&format!("export {table}")), original);
    }
    assert!(notes(&server, "export t t.csv").contains("had a time to live"));

    server.ok("table create brief --family f,ttl=1d");
    server.write("old.tsv", "a\t1700000000\tx\nb\t99999999999999\ty\n");
    let import = "import brief old.tsv --columns HBASE_ROW_KEY,HBASE_TS_KEY,f:v";
    assert!(notes(&server, import).contains("1 cell had already expired"));
    assert_eq!(server.json(import)[0]["expired"], 1);
    assert_eq!(server.rows("scan brief"), "b f:v=y");
}

#[test]
fn a_snapshot_is_exported_by_region_and_leaves_no_table() {
    let server = Standalone::with_table();
    server.ok("put t a g:v 1");
    server.ok("put t z g:w 2");
    server.ok("snapshot create t s");
    server.ok("put t b g:v later");
    assert_eq!(server.json("export t out.csv.gz/ --snapshot s"), [json!({"rows": 2, "files": 2})]);
    assert_eq!(names_in(&server, "out.csv.gz"), ["_SUCCESS", "part-00000.csv.gz", "part-00001.csv.gz"]);
    server.fails("export t out.csv.gz", 1, "is not empty");
    server.fails("export t failed.parquet/ --snapshot s --type g:w=bool", 1, "is no bool");
    server.fails("export other out.csv --snapshot s", 1, "is of table 't'");
    assert!(!server.path("failed.parquet").exists());
    assert_eq!(server.json("table list").len(), 1);
    server.ok("table truncate t --yes");
    server.ok("import t out.csv.gz");
    assert_eq!(server.rows("scan t"), "a g:v=1; z g:w=2");
}

#[test]
fn an_interrupted_export_leaves_nothing() {
    let server = Standalone::with_table();
    server.write("in.csv", (0..1000).fold("k,v\n".to_owned(), |text, row| format!("{text}{row},x\n")));
    server.ok("import t in.csv --family g");
    server.ok("quota set --table t --reads 1");
    std::fs::create_dir(server.path("out")).unwrap();
    for (name, signal) in [("out/t.jsonl.gz", Signal::INT), ("out", Signal::TERM)] {
        let mut export = server.command(&format!("export t {name} --format jsonl")).spawn().unwrap();
        while names_in(&server, "out").is_empty() {
            assert!(export.try_wait().unwrap().is_none());
            std::thread::yield_now();
        }
        kill_process(Pid::from_child(&export), signal).unwrap();
        assert_eq!(export.wait().unwrap().code(), Some(1));
        assert_eq!(names_in(&server, "out"), [""; 0]);
    }
}

#[test]
fn counters_and_tuple_keys_are_printed_as_such_and_times_may_be_dates() {
    let server = Standalone::with_table();
    server.write("in.csv", "device,time,v\nroof,1,a\nroofs,1,b\n");
    server.ok("import t in.csv --family g --key device,time");
    let prefix = r"--prefix (\x22roof\x22) --type row=tuple";
    assert_eq!(server.rows(&format!("scan t {prefix}")), r#"("roof", "1") g:v=a"#);
    assert!(server.ok(r"get t (\x22roofs\x22,\x221\x22) --type row=tuple").contains(r#"("roofs", "1")  g:v"#));
    server.ok("table create grouped --family g --group-delimiter /");
    server.ok("import grouped in.csv --key device,time");
    assert_eq!(server.rows("scan grouped"), "roof/1 g:v=a; roofs/1 g:v=b");
    server.ok("increment t n g:n -7");
    assert!(server.ok("get t n --type g=int64").ends_with("  -7\n"));
    assert_eq!(server.json("get t n --type g:n=int64")[0]["cells"][0]["value"], -7);
    assert!(notes(&server, "scan t --type g=int64").contains("is no int64"));

    server.ok("put t d f:v noon --timestamp 1767268800000");
    for (range, count) in [("2026-01-01..2026-01-02", 1), ("..2026-01-01T13:00:00+01:00", 0), ("1767268800000..1h", 1)]
    {
        assert_eq!(server.json(&format!("get t d --time-range {range}")).len(), count, "{range}");
    }
}
