use std::fs::File;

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
    assert_eq!(String::from_utf8(output.stderr).unwrap(), "note: the delimiter is a semicolon\n");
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
