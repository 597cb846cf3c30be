//! Quotas on stored bytes and on tokens, and the commands that set quotas.

use std::fs;
use std::time::Duration;

use serde_json::Value;
use terrace_client::{Client, ErrorKind, KeyRange, Quota, QuotaHolder, Restore, Result, Right, Scan, Table};
use terrace_tests::{Cluster, Role, eventually};

use crate::recovery::{kill, recover, successor};
use crate::security::{SecuredCluster, table};
use crate::{expect, fill, key, standalone};

fn of_table(name: &str) -> QuotaHolder {
    QuotaHolder::Table(name.into())
}

/// A client that gives up after its first refusal by a quota.
fn impatient(client: &Client) -> Client {
    client.with_timeout(Duration::from_millis(240))
}

/// Waits until `call` fails as retryable with `quota` in its message. On a slow machine it can also just time out.
async fn refused<T>(quota: &str, mut call: impl AsyncFnMut() -> Result<T>) {
    eventually(&format!("a refusal by {quota}"), async || match call().await {
        Err(error) if error.kind() == ErrorKind::Unavailable && error.message().contains(quota) => Ok(()),
        other => Err(format!("it ended with {:?}", other.err())),
    })
    .await;
}

async fn json_lines(cluster: &Cluster, arguments: &[&str]) -> Vec<Value> {
    let printed = cluster.run(&[arguments, &["--json"]].concat()).await;
    printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

async fn put(table: &Table) -> Result<()> {
    table.put(key(0), "f", "other", "v").await
}

#[tokio::test]
async fn a_full_table_can_be_emptied_and_its_quota_survives_a_recovery() {
    let cluster = standalone(&[]).await;
    let (t, hasty) = (cluster.table("t", &[]).await, impatient(cluster.client()).table("t"));
    fill(&t, 0..100).await;
    cluster.run(&["quota", "set", "--table", "t", "--bytes", "50KiB", "--writes", "1000"]).await;
    let full = "table 't' has no room in its quota of 50.0 KiB";
    refused(full, async || put(&hasty).await).await;
    refused(full, async || hasty.begin_load(b"", 1).await).await;
    assert!(json_lines(&cluster, &["quota", "list"]).await[0]["used"]["bytes"].as_u64().unwrap() > 100_000);
    assert!(cluster.run(&["status", "--check"]).await.contains("its writes are refused"));
    assert!(cluster.all()[0].metric("table_stored_bytes{table=\"t\"}").await > 100_000);

    t.delete(key(0)).await.unwrap();
    t.delete_range(KeyRange::new(key(10), "")).await.unwrap();
    t.compact().await.unwrap();
    fill(&t, 0..11).await;
    expect(&t, 0..11).await;

    let csv: String = (0..1200).map(|n| format!("{n},v\n")).collect();
    fs::write(cluster.path("rows.csv"), format!("row,f:q\n{csv}")).unwrap();
    let import = ["import", "t", &cluster.path("rows.csv"), "--bulk"];
    cluster.run(&["quota", "set", "--table", "t", "--bytes", "1GiB", "--writes", "0"]).await;
    let output = cluster.command(&[&import[..], &["--timeout", "2s"]].concat()).await;
    assert!(!output.status.success(), "{output:?}");
    cluster.run(&["quota", "set", "--table", "t", "--writes", "1000"]).await;
    cluster.run(&import).await;
    assert_eq!(t.count(Scan::new()).await.unwrap(), 1211);

    kill(&cluster);
    assert!(recover(&cluster, &["--yes"]).await.0);
    let [recovered] = successor(&cluster).await.client().list_quotas().await.unwrap().try_into().unwrap();
    assert_eq!((recovered.holder, recovered.quota), (of_table("t"), Quota::new().writes(1000).bytes(1 << 30)));
}

#[tokio::test]
async fn a_restore_in_place_needs_no_room_for_the_table_that_it_replaces() {
    let secured = SecuredCluster::start(&[Role::Standalone]).await;
    let root = &secured.root;
    root.create_table(table("team_a")).await.unwrap();
    fill(&root.table("team_a"), 0..40).await;
    let bytes = root.create_snapshot("team_a", "s").await.unwrap().bytes;
    root.disable_table("team_a").await.unwrap();
    let (team, _) = secured.token("team", Right::Admin, "team_*").await;
    root.set_quota(QuotaHolder::Token("team".into()), Quota::new().bytes(bytes * 3 / 2)).await.unwrap();
    // This waits for a heartbeat with the table's size.
    root.list_quotas().await.unwrap();

    team.restore_snapshot(Restore::new("s", "team_a").replace()).await.unwrap();
}

#[tokio::test]
async fn a_tokens_quota_covers_the_tables_that_it_may_write_and_binds_no_other_token() {
    let secured = SecuredCluster::start(&[Role::Standalone]).await;
    let root = &secured.root;
    for name in ["team_a", "team_b", "other"] {
        root.create_table(table(name)).await.unwrap();
        fill(&root.table(name), 0..40).await;
    }
    root.create_snapshot("team_a", "s").await.unwrap();
    let ((team, secret), holder) =
        (secured.token("team", Right::Admin, "team_*").await, QuotaHolder::Token("team".into()));
    let hasty = impatient(&team);

    root.set_quota(holder.clone(), Quota::new().bytes(110_000)).await.unwrap();
    put(&team.table("team_a")).await.unwrap();
    let full = "token 'team' has no room";
    refused(full, async || hasty.restore_snapshot(Restore::new("s", "team_c")).await).await;
    root.set_quota(holder, Quota::new().bytes(60_000).reads(0)).await.unwrap();
    refused(full, async || put(&hasty.table("team_b")).await).await;
    refused("token 'team' is over its quota of 0 reads", async || hasty.table("team_a").get("r").await).await;
    put(&root.table("team_b")).await.unwrap();

    let page = secured.fetch(&secured.cluster.all()[0], "/metrics", &format!("Bearer {secret}")).await;
    assert!(page.contains("table=\"team_a\"") && !page.contains("table=\"other\""), "{page}");
    root.revoke_token("team").await.unwrap();
    assert_eq!(root.list_quotas().await.unwrap(), []);
}
