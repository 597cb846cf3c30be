//! Imports of a snapshot that HBase 2.2.7 wrote. It has two regions, which meet at `r006`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;
use terrace_client::Client;
use terrace_import::{Progress, Share, SnapshotOptions, Stage, import_snapshot};

use crate::standalone::Standalone;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../import/fixtures/hbase");
const IMPORT: &str = "import small --hbase-root hbase --hbase-snapshot small";

fn files_under(directory: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// A server with a copy of the fixture in the directory `hbase`.
fn start() -> Standalone {
    let server = Standalone::start();
    for file in files_under(FIXTURE.as_ref()) {
        let copy = server.path("hbase").join(file.strip_prefix(FIXTURE).unwrap());
        std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
        std::fs::copy(file, copy).unwrap();
    }
    server
}

#[track_caller]
fn assert_equal_to_hbase(server: &Standalone) {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let mut lines = String::new();
    for row in server.json("scan small --versions 100") {
        for cell in row["cells"].as_array().unwrap() {
            let (key, column, value) = (text(&row["row"]).to_lowercase(), text(&cell["column"]), text(&cell["value"]));
            lines += &format!("{key} {column} {} ={value}\n", cell["timestamp"]);
        }
    }
    assert_eq!(lines, server.read("hbase/small.txt"));
}

#[test]
fn a_snapshot_becomes_a_table_with_its_schema_regions_and_versions() {
    let server = start();
    let cells = server.read("hbase/small.txt").lines().count();
    assert_eq!(server.ok(IMPORT), format!("imported 12 rows with {cells} cells from 2 regions\n"));
    assert_equal_to_hbase(&server);
    assert_eq!(server.json("region list small").len(), 2);

    // A repeat must not bring back what has been deleted since, unless that is everything.
    server.ok("delete small r000");
    assert_eq!(server.ok(IMPORT), "imported 0 rows with 0 cells from 0 regions\n");
    server.ok("table truncate small --yes");
    server.ok(IMPORT);
    assert_equal_to_hbase(&server);
}

#[test]
fn machines_share_the_regions_and_a_stopped_import_resumes() {
    let server = start();
    // Each region has one file of its own, and refers to those of its parent, which has all the families.
    let mut files = files_under(&server.path("hbase/data"));
    files.retain(|file| file.parent().unwrap().parent().unwrap().read_dir().unwrap().count() == 1);
    assert_eq!(files.len(), 2);
    assert_eq!(server.json(&format!("{IMPORT} --share 2/2"))[0]["regions_left"], 1);

    // The first region is loaded in two parts now, and a block of its second is damaged.
    server.ok("region split small --at r002");
    let find_row = |file: &PathBuf| std::fs::read(file).unwrap().windows(4).position(|bytes| bytes == b"r005");
    let (file, position) = files.iter().find_map(|file| Some((file, find_row(file)?))).unwrap();
    let intact = std::fs::read(file).unwrap();
    std::fs::write(file, [&intact[..position], b"X", &intact[position + 1..]].concat()).unwrap();
    server.fails(&format!("{IMPORT} --share 1/2"), 1, "is damaged: it fails its checksum");
    std::fs::write(file, intact).unwrap();
    std::fs::create_dir(server.path("hbase/archive")).unwrap();
    std::fs::rename(server.path("hbase/data"), server.path("hbase/archive/data")).unwrap();
    let totals = &server.json(IMPORT)[0];
    assert_eq!([&totals["rows"], &totals["regions"], &totals["regions_left"]], [4, 1, 0]);
    assert_equal_to_hbase(&server);
}

/// Once an import has chosen its regions, lets another run load them all, and deletes a row as replication would.
struct Overtaking(Arc<Standalone>);

impl Progress for Overtaking {
    fn begin(&self, _: Stage) {
        self.0.ok(IMPORT);
        self.0.ok("delete small r000");
    }

    fn end(&self) {}
    fn set_total_bytes(&self, _: u64) {}
    fn add_bytes(&self, _: u64) {}
    fn set_rows(&self, _: u64) {}
    fn note(&self, _: &str) {}
}

#[tokio::test]
async fn a_run_that_another_has_overtaken_brings_no_row_back() {
    let server = Arc::new(start());
    let client = Client::connect(&server.address).await.unwrap();
    let path = |name| server.path(name).display().to_string();
    let options = SnapshotOptions {
        table: "small".into(),
        root: path("hbase"),
        snapshot: "small".into(),
        store: Some(path("data/store")),
        share: Share::default(),
    };
    let totals = import_snapshot(&client, options, Arc::new(Overtaking(server.clone()))).await.unwrap();
    assert_eq!((totals.rows, totals.regions_left), (0, 0));
    assert_eq!(server.json("scan small").len(), 11);
}

#[test]
fn a_table_that_refuses_a_bulk_load_gets_puts_and_keeps_its_own_regions() {
    let server = start();
    let families = ["diff", "fast", "index", "none", "order", "prefix", "ttl", "extra"];
    let families = families.map(|name| format!("--family {name},versions=3")).join(" ");
    server.ok(&format!("table create small {families} --split r002 --split r009"));
    server.ok("put small r003x extra:q v --ttl 1d");
    server.ok("delete small r003x");
    let output = server.command(IMPORT).output().unwrap();
    assert!(output.status.success() && String::from_utf8(output.stderr).unwrap().contains("is written as puts"));
    assert_equal_to_hbase(&server);
    assert_eq!(server.json("region list small").len(), 3);
}

#[test]
fn what_is_missing_is_named() {
    let server = start();
    server.fails("import t --hbase-root hbase --hbase-snapshot other", 1, "has no snapshot 'other'");
    server.fails("import t --hbase-root hbase", 2, "--hbase-snapshot");
    server.fails(&format!("{IMPORT} --key k"), 2, "--key");
    server.fails(&format!("{IMPORT} --share 3/2"), 2, "I/N");
    server.ok("table create t --family none,versions=3");
    server.fails("import t --hbase-root hbase --hbase-snapshot small", 1, "no family 'diff'");
    server.ok(&format!("{IMPORT} --share 1/2"));
    std::fs::remove_dir_all(server.path("hbase/data")).unwrap();
    server.fails(&format!("{IMPORT} --share 2/2"), 1, "nor in the archive there");
}
