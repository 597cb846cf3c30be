//! Does what `terrace recover` does.

use terrace_master::{Damage, MasterRecovery, Recovery, RecoveryOptions};
use terrace_server::ScratchReplayer;
use terrace_sim::{Cluster, Role};
use terrace_store::Store;

use super::kill;

async fn read(old: &Cluster, options: RecoveryOptions) -> Recovery {
    Recovery::read(Store::open(old.store()).unwrap(), options).await.unwrap()
}

/// Changes nothing. Returns whether a recovery would succeed, and the damage.
pub async fn inspect(old: &Cluster) -> (bool, Vec<Damage>) {
    let recovery = read(old, RecoveryOptions::default()).await;
    (!recovery.is_blocked(), recovery.damage)
}

/// Returns whether the store is ready for a new cluster, and the damage.
pub async fn recover_with(old: &Cluster, options: RecoveryOptions) -> (bool, Vec<Damage>) {
    let mut recovery = read(old, options).await;
    let replayer = ScratchReplayer::open(Store::open(old.store()).unwrap(), "/scratch".into()).await.unwrap();
    (recovery.prepare(&replayer).await.unwrap(), recovery.damage)
}

pub async fn recover(old: &Cluster) -> (bool, Vec<Damage>) {
    recover_with(old, RecoveryOptions::default()).await
}

pub async fn recover_accepting_loss(old: &Cluster) {
    assert!(recover_with(old, RecoveryOptions { accept_loss: true, ..RecoveryOptions::default() }).await.0);
}

pub async fn recover_masters(cluster: &Cluster) {
    let mut recovery = MasterRecovery::read(Store::open(cluster.store()).unwrap(), false).await.unwrap();
    assert!(recovery.prepare().await.unwrap());
}

/// A standalone server with an empty disk, on the store of `old`.
pub async fn successor(old: &Cluster) -> Cluster {
    let new = old.another_on(old.store());
    new.add(Role::Standalone);
    new.start_all().await;
    new
}

/// Kills a cluster, and starts a standalone server on what its store has.
pub async fn recovered(old: &Cluster) -> Cluster {
    kill(old);
    assert!(recover_with(old, RecoveryOptions { replicas: Some(1), ..RecoveryOptions::default() }).await.0);
    successor(old).await
}
