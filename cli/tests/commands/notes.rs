//! Notes on standard error, about what the user may not expect. They change neither the output nor the exit status.

use crate::standalone::Standalone;

/// Runs a command that must succeed and print `output`. It must leave one note that holds `remark`, or none if that is
/// empty.
#[track_caller]
fn assert_note(server: &Standalone, line: &str, output: &str, remark: &str) {
    let ran = server.command(line).output().unwrap();
    let (printed, said) = (String::from_utf8(ran.stdout).unwrap(), String::from_utf8(ran.stderr).unwrap());
    assert!(ran.status.success() && printed.starts_with(output), "{line}: {printed}{said}");
    let notes: Vec<_> = said.lines().collect();
    match remark {
        "" => assert!(notes.is_empty(), "{line}: {said}"),
        _ => assert!(notes.len() == 1 && said.starts_with("note: ") && said.contains(remark), "{line}: {said}"),
    }
}

#[test]
fn bounds_that_scans_and_range_deletes_read_differently_are_noted() {
    let server = Standalone::with_table();
    server.ok("table create d --family f --descending");
    for key in ["a", "b", "c", "d"] {
        server.ok(&format!("put d {key} f:q 1"));
    }
    for (line, output, remark) in [
        ("count d --start b --stop d", "0\n", "delete-range and estimate cover the keys ['b', 'd')"),
        ("count d --start b", "2\n", "from --start down"),
        ("scan d --stop b", "", "add --reverse"),
        ("export d --start b", "{", "add --reverse"),
        ("estimate d --start b", "about", "--start is the lowest key"),
        ("count t --start d --stop b", "0\n", "--start must be below --stop"),
        ("count t --start b --stop d --reverse", "0\n", "--start must be above --stop"),
        ("count d --start b --stop d --reverse", "2\n", ""),
        ("count d --start d --stop a", "3\n", ""),
        ("count d --prefix b", "1\n", ""),
        ("count t --start b", "0\n", ""),
        ("delete-range t --start b", "", ""),
        ("delete-range d --start b --stop d", "", "covers the keys ['b', 'd')"),
    ] {
        assert_note(&server, line, output, remark);
    }
    assert_eq!(server.rows("scan d"), "d f:q=1; a f:q=1");
}

#[test]
fn an_alter_says_what_it_deletes_adds_and_ignores() {
    let server = Standalone::with_table();
    for (options, remark) in [
        ("--family f,ttl=7d", "deleted from family 'f' any cells older than 7d"),
        ("--family f,ttl=8d,min_versions=1", ""),
        ("--family f,min_versions=0", "any cells older than 8d"),
        ("--family f,versions=2", "beyond the newest 2"),
        ("--family f,versions=1 --yes", ""),
        ("--family f", "already had these settings"),
        ("--family info", "added the new family 'info'\n"),
        ("--family inof,ttl=1d", "If you meant 'info'"),
        ("--family g,ttl=1d --family g,versions=2", "only the last --family for 'g'"),
        ("--family g --drop-family g", "added again empty"),
    ] {
        assert_note(&server, &format!("table alter t {options}"), "altered table t\n", remark);
    }
}

#[test]
fn an_option_that_takes_one_value_is_refused_twice() {
    let server = Standalone::with_table();
    for line in [
        "put t r f:q v --if f:a = 1 --if f:b = 2",
        "put t r f:q v --if-absent f:a --if-absent f:b",
        "scan t --filter KeyOnlyFilter() --filter FirstKeyOnlyFilter()",
        "delete-range t --prefix a --prefix b",
    ] {
        server.fails(line, 2, "multiple times");
    }
}
