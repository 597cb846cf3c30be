//! Copies of an SST are damaged, on servers and in the store.

use std::path::Path;

use terrace_client::Verification;
use terrace_env::disk::Disk;
use terrace_sim::{FAST_DIRECTORY, Server, scenario, until};

use crate::support::{UNBALANCED, cluster, expect, fill, key, objects};

#[test]
fn damaged_copies_are_repaired_from_an_intact_one_on_request_and_automatically() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED, "cache.size=0"]).await;
        let (table, servers) = (cluster.table("t", &[]).await, cluster.region_servers());
        fill(&table, 0..100).await;
        table.flush().await.unwrap();
        let [stored] = objects(&cluster, "tables/").try_into().unwrap();
        let (good, local) = (stored.read(), Path::new(FAST_DIRECTORY).join(stored.file_name()));
        let flip_bit_on = |server: &Server, offset| assert!(server.host.disk().files().flip_bit(&local, offset));
        let all_intact = async || {
            stored.read() == good && servers.iter().all(|server| server.host.disk().files().read(&local).ok() == good)
        };
        until("the copies", all_intact).await;
        let verify = async || cluster.client().verify_table("t").await.unwrap();
        let Verification { regions, files, findings, .. } = verify().await;
        assert_eq!((regions, files, findings), (1, 1, Vec::new()));

        stored.flip_bit(0);
        flip_bit_on(&servers[0], 30_000);
        flip_bit_on(&servers[2], 60_000);
        let findings = verify().await.findings;
        assert!(findings.len() == 3 && findings.iter().all(|finding| finding.repaired), "{findings:?}");
        assert!(
            findings.iter().any(|it| it.server.is_none() && it.problem.starts_with("the block at offset 0")),
            "{findings:?}"
        );
        until("the repair", all_intact).await;

        // The leader finds its copy damaged, and then finds none in the store.
        let leader = cluster.leader(&table, "a").await;
        stored.remove();
        flip_bit_on(&leader, 0);
        until("the repair that nobody asked for", async || {
            table.get(key(0)).await.ok();
            all_intact().await
        })
        .await;
        expect(&table, 0..100).await;

        let follower = servers.iter().find(|server| server.address != leader.address).unwrap();
        follower.kill();
        let [finding] = verify().await.findings.try_into().unwrap();
        assert!(!finding.repaired && finding.problem.starts_with("it cannot be checked"), "{finding:?}");
        assert_eq!(finding.server.as_ref(), Some(&follower.address));
    });
}
