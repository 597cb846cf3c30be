//! Quotas on whole clusters. The arithmetic of rates is tested on a paused clock, in the region server.

use std::path::Path;
use std::time::Duration;

use terrace_client::{Client, ErrorKind, Family, Mutation, NewTable, Quota, QuotaHolder, Result, Scan, Select, Table};
use terrace_env::disk::Disk;
use terrace_sim::{DATA_DIRECTORY, eventually, scenario, until};

use crate::support::{UNBALANCED, cluster, key, kill, refuses, standalone};
use crate::write_ids::{delete, send, write};

fn of_table(name: &str) -> QuotaHolder {
    QuotaHolder::Table(name.into())
}

/// A client that gives up after its first refusal by a quota.
fn impatient(client: &Client) -> Client {
    client.with_timeout(Duration::from_millis(240))
}

/// Waits until `call` fails as retryable with `quota` in its message.
async fn refused<T>(quota: &str, mut call: impl AsyncFnMut() -> Result<T>) {
    eventually(&format!("a refusal by {quota}"), async || match call().await {
        Err(error) if error.kind() == ErrorKind::Unavailable && error.message().contains(quota) => Ok(()),
        other => Err(format!("it ended with {:?}", other.err())),
    })
    .await;
}

async fn put(table: &Table) -> Result<()> {
    table.put(key(0), "f", "other", "v").await
}

#[test]
fn every_kind_of_call_counts_and_a_retry_of_an_applied_write_is_answered() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let (t, free) = (cluster.table("t", &[]).await, cluster.table("free", &[]).await);
        let hasty = impatient(cluster.client()).table("t");
        let increment = || write(1, [Mutation::new("n").increment("f", "n", 1)]);
        assert_eq!(send(&cluster, &t, [increment()]).await, [Ok(())]);
        let (client, none) = (cluster.client(), Quota::new().reads(0).writes(0));
        assert_eq!(client.set_quota(of_table("t"), none).await.unwrap(), none);

        assert_eq!(send(&cluster, &t, [increment()]).await, [Ok(())]);
        let [refusal] = send(&cluster, &t, [delete(2, "a", "b")]).await;
        assert!(refusal.unwrap_err().quota_wait().is_some());
        let (reads, writes) = ("table 't' is over its quota of 0 reads", "table 't' is over its quota of 0 writes");
        refused(reads, async || hasty.get("r").await).await;
        refused(reads, async || hasty.get_many(["r", "s"], &Select::new()).await.remove(1)).await;
        refused(reads, async || hasty.count(Scan::new()).await).await;
        refused(reads, async || hasty.scan(Scan::new()).next().await.transpose()).await;
        refused(reads, async || hasty.explain("r").await).await;
        refused(writes, async || hasty.increment("n", "f", "n", 1).await).await;
        refused(writes, async || hasty.batch([Mutation::new("r").delete_row()]).await.remove(0)).await;
        refused(writes, async || hasty.truncate().await).await;
        put(&free).await.unwrap();
        t.compact().await.unwrap();

        client.set_quota(of_table("t"), Quota::new().reads(Quota::UNLIMITED)).await.unwrap();
        assert_eq!(t.get("n").await.unwrap().unwrap().cells[0].counter(), Some(1));
        let page = cluster.all()[0].http_get("/metrics").await.unwrap();
        assert!(page.contains("terrace_table_rows_total{table=\"free\",call=\"write\"} 1\n"), "{page}");
        assert!(page.contains("terrace_table_refusals_total{table=\"free\",reason=\"quota\"} 0\n"), "{page}");
        assert!(!page.contains("terrace_table_refusals_total{table=\"t\",reason=\"quota\"} 0\n"), "{page}");

        client.remove_quota(of_table("t")).await.unwrap();
        put(&t).await.unwrap();
        refuses(client.remove_quota(of_table("t")).await, "has no quota");
        let one_read = Quota::new().reads(1);
        refuses(client.set_quota(QuotaHolder::Token("absent".into()), one_read).await, "there is no token 'absent'");
        client.set_quota(of_table("free"), one_read).await.unwrap();
        cluster.client().drop_table("free").await.unwrap();
        assert_eq!(cluster.client().list_quotas().await.unwrap(), []);
        until("its series to end", async || !cluster.all()[0].http_get("/metrics").await.unwrap().contains("\"free\""))
            .await;
    });
}

#[test]
fn large_batches_are_slowed_and_complete_and_shares_outlast_the_masters() {
    scenario(async || {
        let cluster = cluster(1, 2, &[UNBALANCED]).await;
        cluster.client().create_table(NewTable::new("t").family(Family::new("f")).replicas(1)).await.unwrap();
        let t = cluster.client().table("t");
        cluster.client().set_quota(of_table("t"), Quota::new().reads(200).writes(200)).await.unwrap();

        let increments = (0..300).map(|n| Mutation::new(key(n % 150)).increment("f", "n", 1));
        let counts: Vec<_> = t.batch(increments).await.into_iter().map(|it| it.unwrap().cells[0].counter()).collect();
        assert_eq!(counts, [[Some(1); 150], [Some(2); 150]].concat());
        assert!(t.get_many((0..150).map(key), &Select::new()).await.into_iter().all(|row| row.unwrap().is_some()));
        assert_eq!(t.count(Scan::new()).await.unwrap(), 150);
        let server = cluster.leader(&t, "").await;
        let calls = async |kind| server.metric(&format!("table_calls_total{{table=\"t\",call=\"{kind}\"}}")).await;
        assert!(calls("write").await > 1 && calls("scan").await > 1);

        let stored = || server.host.disk().files().read(&Path::new(DATA_DIRECTORY).join("quotas"));
        until("the first quota to be stored", async || stored().is_ok()).await;
        cluster.client().remove_quota(of_table("t")).await.unwrap();
        until("its removal to be stored", async || stored().unwrap().len() < 16).await;
        cluster.client().set_quota(of_table("t"), Quota::new().writes(0)).await.unwrap();
        until("the second quota to be stored", async || stored().unwrap().len() >= 16).await;
        kill(&cluster);
        cluster.region_servers().iter().for_each(|server| server.spawn());
        let hasty = impatient(cluster.client()).table("t");
        refused("quota of 0 writes", async || put(&hasty).await).await;
    });
}
