//! `explain`, `status` and `demo`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::fs::{CWD, RenameFlags, renameat_with};
use terrace_tests::until;

use crate::standalone::{Standalone, terrace};

#[test]
fn explain_follows_a_row_from_the_memtable_to_the_slow_tier() {
    let server = Standalone::with_table();
    server.ok("put t r f:q v");
    let layers_that_had_it = |row: &str| {
        let explained = server.json(&format!("explain t {row}")).remove(0);
        assert_eq!((&explained["start"], &explained["server"]), (&"m".into(), &server.address.as_str().into()));
        let steps = explained["steps"].as_array().unwrap().iter().filter(|step| step["found"] == true);
        steps.map(|step| step["layer"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(layers_that_had_it("r"), ["memtable"]);
    assert_eq!(layers_that_had_it("s"), [""; 0]);
    assert!(server.ok("explain t s").contains("found   no row"));

    server.ok("table alter t --family f,placement=slow");
    server.ok("compact t");
    assert_eq!(layers_that_had_it("r"), ["slow_tier"]);
    assert!(server.ok("explain t r").contains("found   1 cell, "));
    server.fails("explain absent r", 1, "there is no table");
}

#[tokio::test]
async fn while_the_store_fails_status_says_so_and_a_flush_obeys_its_timeout() {
    let server = Standalone::with_table();
    server.ok("put t r f:q v");
    server.write("file", "not a directory");
    // The swap is atomic, or the server could create a new directory in between.
    let swap = || renameat_with(CWD, server.path("file"), CWD, server.path("data/store"), RenameFlags::EXCHANGE);
    swap().unwrap();
    server.fails("flush t --timeout 300ms", 1, "timed out");
    until("status to report the store", async || server.ok("status").contains("problem  the store")).await;

    swap().unwrap();
    until("status to be healthy", async || server.ok("status").contains("health   ok")).await;
    server.ok("flush t");
}

#[tokio::test]
async fn the_demo_runs_to_its_end_and_no_server_outlives_it() {
    let directory = tempfile::tempdir().unwrap();
    let done = terrace("demo").env("TMPDIR", directory.path()).output().unwrap();
    let output = String::from_utf8(done.stdout).unwrap();
    assert!(done.status.success() && output.contains("nothing was lost"), "{output}{}", done.stderr.escape_ascii());
    let rounds = output.lines().filter_map(|line| line.split_whitespace().filter_map(|it| it.strip_suffix('%')).nth(3));
    assert!(rounds.into_iter().any(|hot_level| hot_level != "0"), "{output}");
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);

    let mut demo = terrace("demo").env("TMPDIR", directory.path()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap);
    let page = lines.find_map(|line| Some(line.split_once("http://")?.1.to_owned())).unwrap();
    demo.kill().and_then(|()| demo.wait()).unwrap();
    until("its servers to exit", async || std::net::TcpStream::connect(&page).is_err()).await;
}
