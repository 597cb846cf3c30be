//! What the catalog keeps for HBase's clients: namespaces, attributes, and tables that replace others.

use terrace_client::{Alter, Attributes, Client, ErrorKind, Quota, QuotaHolder, Restore, Right};
use terrace_tests::Role;

use crate::recovery::{kill, recover, successor};
use crate::security::{SecuredCluster, table};
use crate::{expect, fill, key, standalone};

fn attributes(pairs: &[(&str, &'static str)]) -> Attributes {
    pairs.iter().map(|&(name, value)| (name.to_owned(), value.into())).collect()
}

async fn namespaces(client: &Client) -> Vec<String> {
    client.list_namespaces().await.unwrap().into_keys().collect()
}

#[tokio::test]
async fn a_namespace_exists_while_it_is_recorded_or_has_a_table_and_is_seen_only_with_a_right_in_it() {
    let secured = SecuredCluster::start(&[Role::Standalone]).await;
    let root = &secured.root;
    root.create_namespace("app", Attributes::new()).await.unwrap();
    root.create_table(table("apple:t")).await.unwrap();
    assert_eq!(namespaces(root).await, ["app", "apple"]);
    let refusal = root.create_namespace("apple", Attributes::new()).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::AlreadyExists);
    assert_eq!(root.drop_namespace("apple").await.unwrap_err().kind(), ErrorKind::Invalid);
    let too_long = Attributes::from([("a".to_owned(), vec![0; 4096].into())]);
    assert!(root.alter_namespace("app", too_long).await.unwrap_err().message().contains("2 KiB"));

    let (partial, _) = secured.token("partial", Right::Admin, "app:some*").await;
    assert_eq!(namespaces(&partial).await, ["app"]);
    assert_eq!(partial.drop_namespace("app").await.unwrap_err().kind(), ErrorKind::Denied);
    secured.token("owner", Right::Admin, "app:*").await.0.drop_namespace("app").await.unwrap();
    root.drop_table("apple:t").await.unwrap();
    assert!(namespaces(root).await.is_empty());
}

#[tokio::test]
async fn attributes_and_namespaces_come_back_from_a_snapshot_and_from_a_recovery() {
    let old = standalone(&[]).await;
    let client = old.client();
    client.create_namespace("app", attributes(&[("owner", "ada")])).await.unwrap();
    client.create_table(table("t").attributes(attributes(&[("a", "1"), ("b", "2")]))).await.unwrap();
    client.create_snapshot("t", "s").await.unwrap();
    client.alter_table("t", Alter::new().attributes(attributes(&[("a", ""), ("c", "3")]))).await.unwrap();
    kill(&old);
    assert!(recover(&old, &["--yes"]).await.0);

    let new = successor(&old).await;
    let client = new.client();
    client.restore_snapshot(Restore::new("s", "earlier")).await.unwrap();
    assert_eq!(client.list_namespaces().await.unwrap()["app"], attributes(&[("owner", "ada")]));
    assert_eq!(client.describe_table("t").await.unwrap().attributes, attributes(&[("b", "2"), ("c", "3")]));
    assert_eq!(client.describe_table("earlier").await.unwrap().attributes, attributes(&[("a", "1"), ("b", "2")]));
}

#[tokio::test]
async fn only_a_disabled_table_is_replaced_and_its_successor_has_its_quota() {
    let cluster = standalone(&[]).await;
    let (client, t) = (cluster.client(), cluster.table("t", &[]).await);
    let restore = || client.restore_snapshot(Restore::new("s", "t").replace());
    fill(&t, 0..10).await;
    client.create_snapshot("t", "s").await.unwrap();
    fill(&t, 10..20).await;
    client.set_quota(QuotaHolder::Table("t".into()), Quota::new().reads(1_000_000)).await.unwrap();
    assert_eq!(restore().await.unwrap_err().kind(), ErrorKind::Denied);
    assert_eq!(client.create_table(table("t").replace()).await.unwrap_err().kind(), ErrorKind::Denied);
    assert_eq!(client.create_table(table("absent").replace()).await.unwrap_err().kind(), ErrorKind::NotFound);
    expect(&t, 0..20).await;

    client.disable_table("t").await.unwrap();
    restore().await.unwrap();
    assert_eq!(t.get(key(0)).await.unwrap_err().kind(), ErrorKind::Denied);
    client.enable_table("t").await.unwrap();
    expect(&t, 0..10).await;

    client.disable_table("t").await.unwrap();
    client.create_table(table("t").replace()).await.unwrap();
    expect(&t, 0..0).await;
    assert_eq!(client.list_quotas().await.unwrap().len(), 1);
}

#[tokio::test]
async fn one_region_is_split_in_the_middle_and_the_others_are_left_alone() {
    let cluster = standalone(&[]).await;
    let (client, t) = (cluster.client(), cluster.table("t", &[&key(100)]).await);
    fill(&t, 0..200).await;
    let before = t.regions().await.unwrap();
    client.split_region("t", before[1].id).await.unwrap();
    let after = t.regions().await.unwrap();
    assert!(after.len() == 3 && after[0].range == before[0].range, "{after:?}");
    assert_eq!(client.split_region("t", u64::MAX).await.unwrap_err().kind(), ErrorKind::NotFound);
}
