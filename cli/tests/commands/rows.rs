use std::process::Stdio;

use crate::standalone::Standalone;

#[test]
fn a_row_is_printed_as_a_table_or_as_json_with_its_bytes_escaped() {
    let server = Standalone::with_table();
    assert_eq!(server.ok(r"put t r\x00 f:café a\\b\xFF g: 2 --timestamp 7"), "");
    assert_eq!(
        server.ok(r"get t r\x00"),
        "ROW    COLUMN  TIMESTAMP  VALUE\nr\\x00  f:café  7          a\\\\b\\xFF\nr\\x00  g:      7          2\n"
    );
    assert_eq!(
        server.ok(r"get --json t r\x00 f").trim_end(),
        r#"{"row":"r\\x00","cells":[{"column":"f:café","timestamp":7,"value":"a\\\\b\\xFF"}]}"#
    );
    assert_eq!(server.ok("get t missing") + &server.ok("get t missing --json"), "");
}

#[test]
fn keys_and_values_may_begin_with_a_hyphen() {
    let server = Standalone::with_table();
    server.ok("--timeout 1m put t -r f:a -5 f:b --x=1 --ttl 1h f:c -h f:d - --json");
    server.ok("put t -r -- f:e --json");
    assert_eq!(server.ok("append t -r f:a -6"), "-5-6\n");
    assert_eq!(server.rows("scan t --start -r"), "-r f:a=-5-6 f:b=--x=1 f:c=-h f:d=- f:e=--json");
    assert_eq!(server.ok("increment t -1 g:n"), "1\n");
    assert_eq!(server.ok("increment t -1 g:n -8 --json"), "{\"value\":-7}\n");
    server.fails("increment t -r f:a", 1, "a counter's is 8");
}

#[test]
fn versions_are_read_and_deleted_by_timestamp() {
    let server = Standalone::with_table();
    for timestamp in 1..=3 {
        server.ok(&format!("put t r f:a {timestamp} f:b {timestamp} --timestamp {timestamp}"));
    }
    assert_eq!(server.rows("get t r f:a --versions 2"), "r f:a=3 f:a=2");
    assert_eq!(server.rows("get t r f:a --versions all --time-range ..3"), "r f:a=2 f:a=1");
    assert_eq!(server.rows("get t r --timestamp 1"), "r f:a=1 f:b=1");
    for (delete, left) in [
        ("f:a --timestamp 2", "r f:a=3 f:a=1 f:b=3 f:b=2 f:b=1"),
        ("f:b --newest", "r f:a=3 f:a=1 f:b=2 f:b=1"),
        ("f:b --up-to 1", "r f:a=3 f:a=1 f:b=2"),
        ("f --up-to 1", "r f:a=3 f:b=2"),
        ("--up-to 2", "r f:a=3"),
        ("", ""),
    ] {
        server.ok(&format!("delete t r {delete}"));
        assert_eq!(server.rows("get t r --versions all"), left, "{delete}");
    }
    server.ok("put t r f:old 1 --timestamp 1 --ttl 1h");
    assert_eq!(server.rows("get t r"), "");
}

#[test]
fn a_write_can_replace_delete_and_depend_on_a_condition() {
    let server = Standalone::with_table();
    assert_eq!(server.ok("put t r f:a 1 f:b 2 g:c 3 --if-absent f:a"), "applied\n");
    let refused = server.command("put t r f:a 9 --if-absent f:a --json").output().unwrap();
    assert_eq!((refused.status.code(), &refused.stdout[..]), (Some(1), &b"{\"applied\":false}\n"[..]));
    server.fails("delete t r --if f:a > 1", 1, "not applied");
    server.fails("increment t r g:n --if-present f:z", 1, "not applied");
    server.ok("put t r f:d 4 --delete f:a --if f:a = 1");
    assert_eq!(server.rows("get t r"), "r f:b=2 f:d=4 g:c=3");
    server.ok("put t r f:e 5 f:f 6 --replace");
    assert_eq!(server.rows("get t r"), "r f:e=5 f:f=6 g:c=3");
    server.ok("delete t r g f:e");
    assert_eq!(server.rows("get t r --max-staleness 1s"), "r f:f=6");
}

#[test]
fn scans_choose_rows_and_columns_in_memory_and_in_files() {
    let server = Standalone::with_table();
    server.write("in.csv", "k,x,y\na,1,one\nab,2,\nn,3,three\nz,x4,\n");
    server.ok("import t in.csv --family f");
    for upkeep in ["status", "flush t", "compact t"] {
        server.ok(upkeep);
        for (flags, rows) in [
            ("--prefix a", "a f:x=1 f:y=one; ab f:x=2"),
            ("--start ab --stop z --column f:x", "ab f:x=2; n f:x=3"),
            ("--reverse --limit 3 --column-range f \"\" y", "z f:x=x4; n f:x=3; ab f:x=2"),
            ("--reverse --start n --stop a --column f:y", "n f:y=three"),
            (r#"--filter "ValueFilter(=, 'regexstring:^\d$') AND PrefixFilter('\x61')""#, "a f:x=1; ab f:x=2"),
        ] {
            assert_eq!(server.rows(&format!("scan t {flags}")), rows, "{flags}");
            assert_eq!(server.json(&format!("count t {flags}"))[0]["rows"], rows.split(';').count(), "{flags}");
        }
    }
    assert_eq!(server.rows("get t z f:x --row missing --row a"), "z f:x=x4; a f:x=1");
    server.ok("delete-range t --start ab --stop z");
    assert_eq!(server.rows("scan t --column f:x"), "a f:x=1; z f:x=x4");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let server = Standalone::with_table();
    server.ok("put t r f:q v");
    for line in ["scan t", "scan t --json", "export t", "export t --format csv", "status"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = server.command(line).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert_eq!((output.status.code(), &*output.stderr), (Some(0), &b""[..]), "{line}");
    }
}
