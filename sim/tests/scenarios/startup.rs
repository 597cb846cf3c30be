//! Starting and restarting a whole cluster.

use terrace_client::Mutation;
use terrace_sim::{Cluster, scenario};

#[test]
fn a_cluster_keeps_flushed_and_unflushed_rows_when_all_its_servers_are_killed() {
    scenario(async || {
        let cluster = Cluster::new(&[]);
        cluster.grow(3, 3).await;
        let table = cluster.table("users", &["m"]).await;
        table.mutate(Mutation::new("ada").put("f", "name", "Ada")).await.unwrap();
        table.flush().await.unwrap();
        table.mutate(Mutation::new("zoe").put("f", "name", "Zoe")).await.unwrap();

        cluster.all().iter().for_each(|server| server.kill());
        cluster.start_all().await;
        for (key, name) in [("ada", b"Ada"), ("zoe", b"Zoe")] {
            assert_eq!(table.get(key).await.unwrap().unwrap().value("f", "name"), Some(&name[..]));
        }
    });
}
