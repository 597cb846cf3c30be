//! Looks at a cluster's store, and damages it.

use std::fmt;

use bytes::Bytes;
use terrace_sim::{Cluster, until};
use terrace_store::sim::SimStore;

use super::fill;

/// A name in a store.
#[derive(Clone)]
pub struct Object {
    store: SimStore,
    pub name: String,
}

impl Object {
    pub fn new(cluster: &Cluster, name: impl ToString) -> Self {
        Self { store: cluster.objects(), name: name.to_string() }
    }

    /// The last part of its name.
    pub fn file_name(&self) -> &str {
        self.name.rsplit('/').next().unwrap()
    }

    pub fn exists(&self) -> bool {
        self.read().is_some()
    }

    pub fn read(&self) -> Option<Bytes> {
        self.store.read(&self.name)
    }

    pub fn write(&self, bytes: impl Into<Bytes>) {
        self.store.write(&self.name, bytes);
    }

    pub fn remove(&self) {
        assert!(self.store.remove(&self.name), "{self:?} does not exist");
    }

    pub fn flip_bit(&self, offset: u64) {
        assert!(self.store.flip_bit(&self.name, offset), "{self:?} does not exist");
    }

    /// Flips a bit in its middle.
    pub fn damage(&self) {
        self.flip_bit(self.read().unwrap().len() as u64 / 2);
    }
}

impl PartialEq for Object {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// The objects whose names begin with `prefix`, in order.
pub fn objects(cluster: &Cluster, prefix: &str) -> Vec<Object> {
    cluster.objects().list(prefix).into_iter().map(|(name, _)| Object::new(cluster, name)).collect()
}

/// Every object's name and bytes.
pub fn contents(cluster: &Cluster) -> Vec<(String, Bytes)> {
    objects(cluster, "").into_iter().map(|object| (object.name.clone(), object.read().unwrap())).collect()
}

/// Drops a table and waits until its files are deleted. By then the collector has had its chance at all older garbage.
pub async fn collect(cluster: &Cluster) {
    let table = cluster.table("garbage", &[]).await;
    fill(&table, 0..1).await;
    table.flush().await.unwrap();
    // The newest table has the highest id.
    let id = |file: &Object| file.name.split('/').nth(1)?.parse::<u64>().ok();
    let newest = objects(cluster, "tables/").iter().filter_map(id).max().unwrap();
    let garbage = objects(cluster, &format!("tables/{newest}/"));
    cluster.client().drop_table("garbage").await.unwrap();
    until("a dropped table's files to go", async || garbage.iter().all(|file| !file.exists())).await;
}
