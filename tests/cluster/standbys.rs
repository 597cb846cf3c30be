//! `terrace standby`, between real processes. The simulator's scenarios cover the protocol.

use std::fs;

use serde_json::Value;
use terrace_client::Right;
use terrace_tests::{Role, eventually, until};

use crate::security::SecuredCluster;
use crate::standalone;

#[tokio::test]
async fn a_standby_is_fed_over_tls_with_a_token_that_never_shows_and_can_be_replaced() {
    let (source, secured) = tokio::join!(standalone(&[]), SecuredCluster::start(&[Role::Standalone]));
    let (table, copy) = (source.table("t", &[]).await, secured.root.table("t"));
    table.put("before", "f", "q", "v").await.unwrap();
    let (to, ca, file) = (secured.cluster.addresses(), secured.cluster.path("certs/ca.crt"), source.path("token"));
    let create = ["standby", "create", "t", "--to", &to, "--to-ca", &ca, "--to-token-file", &file, "--json"];
    let mut secrets = Vec::new();
    let mut use_token = async |name, right| {
        let (_, secret) = secured.token(name, right, "t").await;
        fs::write(&file, &secret).unwrap();
        secrets.push(secret);
    };
    use_token("writer", Right::Write).await;
    source.refuses(&create, "lacks the admin right").await;
    use_token("first", Right::Admin).await;
    let mut shown = source.run(&create).await;
    until("the first copy", async || copy.get("before").await.is_ok_and(|row| row.is_some())).await;

    use_token("second", Right::Admin).await;
    shown += &source.run(&create).await;
    secured.root.revoke_token("first").await.unwrap();
    table.put("after", "f", "q", "v").await.unwrap();
    let listed = eventually("a lag", async || {
        let listed: Value = serde_json::from_str(&source.run(&["standby", "list", "--json"]).await).unwrap();
        if listed["lag_ms"].is_u64() { Ok(listed) } else { Err(listed.to_string()) }
    })
    .await;
    assert_eq!([&listed["table"], &listed["role"], &listed["state"]], ["t", "source", "following"]);
    shown += &source.run(&["status"]).await;
    assert!(shown.contains(&format!("standby  t to {to}: following, lag ")), "{shown}");
    assert!(source.run(&["standby", "promote", "t"]).await.contains("has all the source's writes"));
    assert!(copy.get("after").await.unwrap().is_some());
    copy.put("promoted", "f", "q", "v").await.unwrap();
    source.run(&["standby", "remove", "t"]).await;
    assert_eq!(source.run(&["standby", "list", "--json"]).await, "");

    shown.extend([&source, &secured.cluster].map(|cluster| cluster.all()[0].log()));
    assert!(shown.contains("AcceptStandby") && secrets.iter().all(|secret| !shown.contains(secret)));
}
