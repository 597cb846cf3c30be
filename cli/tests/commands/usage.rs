//! Help, and the errors that need no server.

use std::process::Output;

use crate::standalone::{assert_error, terrace};

/// Runs `line` against a port that this test has bound without listening, so that connections are refused.
fn offline(line: &str) -> Output {
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    terrace(line).env("TERRACE_ADDR", closed.local_addr().unwrap().to_string()).output().unwrap()
}

#[test]
fn wrong_usage_is_named_in_two_lines_without_asking_a_server() {
    for (line, cause) in [
        ("scna t", "'scan'"),
        ("get t", "<ROW>"),
        ("scan t --limt 3", "--limit"),
        ("scan t --limit many", "--limit"),
        ("scan t --time-range 9..1", "100..200"),
        ("scan t --filter \"PrefixFilter('a' AND\"", "position 18"),
        (r"get t a\b", "stray backslash"),
        ("get t r --versions 0", "from 1 up"),
        ("put t r f:q", "'f:q' stands alone"),
        ("put t r q v", "'q' is no column"),
        ("put t r f:q v --tll 5s", "--ttl"),
        ("put t r f:q v --if f:q ~ v", "none of ="),
        ("put t r f:q v --if-absent f:q --if-present f:q", "cannot be used with"),
        ("delete t r f --newest", "'f' is a family"),
        ("delete t r --timestamp 5", "COLUMN"),
        ("increment t r f:q 1.5", "BY"),
        ("delete-range t --prefix \"\"", "truncate"),
        ("delete-range t --start b --stop a", "no key lies"),
        ("table create t", "--family"),
        ("table create t --family f,ttl=soon", "such as 7d"),
        ("table alter t", "--drop-family"),
        ("table alter t --family f,colour=red", "unknown family setting"),
        ("import t - --delimiter ab", "not one character"),
        ("import t - --encoding klingon", "no known encoding"),
        ("export t --format csv --versions 2", "one version"),
        ("status --addr nowhere", "host:port"),
        ("status --timeout 0s", "at least 1ms"),
        ("usage --prices no-such-file.toml", "cannot read no-such-file.toml"),
        ("token create app", "--read"),
        ("certs create certs --host db1:7400", "leave out the port"),
        ("certs create certs --name ../up", "letters"),
        ("standalone --listen 0.0.0.0:0", "--certs"),
        ("standalone --listen 127.0.0.1:0 --http-listen [::]:0", "not loopback"),
        ("standalone --listen 127.0.0.1:0 --http-listen 127.0.0.1:0 --thrift-listen 0.0.0.0:0", "gateway has no"),
        ("master --data-dir m --store s --listen 0.0.0.0:0", "--insecure"),
        ("regionserver --data-dir r --store s --listen 0.0.0.0:0 --masters 127.0.0.1:1", "--insecure"),
        ("gateway --listen 0.0.0.0:0", "--insecure"),
        ("gateway --hbase-listen 127.0.0.1:0 --hbase-advertise nowhere", "host:port"),
        ("gateway --listen 127.0.0.1:0 --certs certs/node", "a token of its own"),
    ] {
        println!("{line}");
        assert_error(offline(line), 2, cause);
    }
}

#[test]
fn a_missing_server_or_file_is_a_failure_with_its_cause() {
    assert_error(offline("status"), 1, "cannot connect to 127.0.0.1:");
    assert_error(offline("import t no-such-file.csv"), 1, "cannot read no-such-file.csv");
}

#[test]
fn help_and_completions_are_printed() {
    for (line, part) in [("--help", "delete-range"), ("put -h", "Examples:"), ("completions bash", "--max-staleness")] {
        let output = offline(line);
        assert!(output.status.success() && String::from_utf8(output.stdout).unwrap().contains(part), "{line}");
    }
}
