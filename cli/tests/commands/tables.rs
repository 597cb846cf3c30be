use serde_json::json;

use crate::standalone::Standalone;

#[test]
fn the_cluster_is_shown_in_words_and_in_json() {
    let server = Standalone::with_table();
    let address = &server.address;
    assert!(server.ok("status").contains("servers  1 up, 0 down\ntables   1\nregions  2\n"));
    assert_eq!(server.json("status")[0]["leading_master"], json!(address));
    assert_eq!(
        server.ok("--json server list"),
        format!("{{\"address\":\"{address}\",\"state\":\"up\",\"regions\":2}}\n")
    );
    assert!(server.ok("server list").starts_with("ADDRESS  "));
    let regions = server.json("region list t");
    let region = |at: usize, start, end| json!({"id": regions[at]["id"].as_u64().unwrap(), "start": start, "end": end, "leader": address, "replicas": [address], "fast_bytes": 0, "slow_bytes": 0});
    assert_eq!(regions, [region(0, "", "m"), region(1, "m", "")]);
    assert_eq!(server.ok("region list t").lines().count(), 3);
    assert_eq!(server.ok("table list"), "TABLE  STATE    REPLICAS  FAMILIES\nt      enabled  1         f,g\n");
}

#[test]
fn alter_changes_only_the_settings_that_it_names() {
    let server = Standalone::with_table();
    server.ok("put t r f:a 1 g:a 2");
    server.ok("table alter t --family f,ttl=7d,min_versions=2 --family h,compression=zstd --drop-family g");
    assert_eq!(
        server.ok("table describe t"),
        "table     t\nstate     enabled\nreplicas  1\norder     ascending\n\n\
         FAMILY  VERSIONS  MIN_VERSIONS  TTL      COMPRESSION  PLACEMENT  PREFIX_BYTES\n\
         f       3         2             7d       lz4          auto       0\n\
         h       1         0             forever  zstd         auto       0\n"
    );
    assert_eq!(server.json("table describe t")[0]["families"][0]["ttl_ms"], 604_800_000);
    server.ok("put t r h:a 3");
    assert_eq!(server.rows("get t r"), "r f:a=1 h:a=3");
}

#[test]
fn truncate_and_drop_need_a_yes() {
    let server = Standalone::with_table();
    server.ok("put t a f:q 1");
    server.ok("put t z f:q 2");
    server.fails("table truncate t", 2, "--yes");
    server.fails("table drop t", 2, "--yes");
    assert_eq!(server.ok("count t"), "2\n");
    assert_eq!(server.ok("table truncate t --yes"), "truncated table t\n");
    assert_eq!(server.ok("count t --json"), "{\"rows\":0}\n");
    assert_eq!(server.json("table drop t --yes"), [json!({"table": "t", "dropped": true})]);
    assert_eq!(server.ok("table list"), "");
    server.fails("get t a", 1, "'t'");
}

#[test]
fn a_disabled_table_refuses_and_can_still_be_truncated() {
    let server = Standalone::with_table();
    server.ok("put t a f:q 1");
    server.ok("table disable t");
    server.fails("get t a", 1, "disabled");
    server.fails("put t a f:q 2", 1, "disabled");
    server.ok("table truncate t --yes");
    server.ok("table enable t");
    assert_eq!(server.ok("scan t"), "");
}

#[test]
fn impossible_requests_fail_with_their_cause() {
    let server = Standalone::with_table();
    server.fails("table create t --family f", 1, "exists");
    server.fails("table create a/b --family f", 1, "no table name");
    server.fails("table create u --family f --family f", 1, "twice");
    server.fails("table create u --family f --replicas 3", 1, "3");
    server.fails("table alter t --drop-family x", 1, "'x'");
    for line in ["table describe u", "table drop u --yes", "scan u", "count u", "flush u", "region list u", "export u"]
    {
        server.fails(line, 1, "'u'");
    }
    server.fails("put t r x:q v", 1, "no family 'x'");
    server.fails("get t r x", 1, "no family 'x'");
    server.fails("put t \"\" f:q v", 1, "row key is empty");
    server.fails(&format!("get t {}", "k".repeat(32_768)), 1, "32767");
}

#[test]
fn a_table_with_history_is_restored_swapped_undropped_and_purged() {
    let server = Standalone::with_table();
    server.fails("table restore t before --at 1s", 1, "has no history");
    server.fails("table alter t --history 5ms", 2, "from 1s");
    server.ok("put t a f:q 1");
    server.ok("table alter t --history 1h");
    assert!(server.ok("table describe t").contains("history   1h, back to 20"));
    let table = server.json("table describe t").remove(0);
    assert_eq!(table["history_ms"], 3_600_000);
    server.ok("put t b f:q 2");
    server.fails("table restore t before --at 2h", 1, "can be restored to a moment from 20");
    server.fails("table restore t before --at yesterday", 2, "is no moment");
    server.ok(&format!("table restore t before --at {}", table["history_start_ms"]));
    assert_eq!(server.ok("count before"), "1\n");

    server.ok("table drop t --yes");
    assert_eq!(server.json("table rename before t"), [json!({"table": "t", "renamed": true, "from": "before"})]);
    assert_eq!(server.json("table list --dropped")[0]["name"], "t");
    server.fails("table undrop t", 1, "--as");
    assert_eq!(server.json("table undrop t --as after"), [json!({"table": "after", "undropped": true})]);
    assert_eq!([server.ok("count t"), server.ok("count after")], ["1\n", "2\n"]);

    server.ok("table drop after --yes");
    server.fails("table drop after --purge", 2, "permanently erase every dropped table 'after'");
    server.ok("table drop after --purge --yes");
    assert_eq!(server.ok("table list --dropped"), "");
    server.fails("table undrop after", 1, "no dropped table");
}
