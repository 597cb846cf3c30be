//! The nodes that HBase's clients read. They name the gateway that serves them as the master, as the server of
//! `hbase:meta`, and as the only region server.

use std::borrow::Cow;
use std::collections::BTreeMap;

use bytes::Bytes;

use crate::rpc::{pb, with_magic};

/// `RegionState.State.OPEN`.
const REGION_OPEN: u32 = 3;

/// The contents of each node, by its path.
pub struct Tree(BTreeMap<String, Bytes>);

impl Tree {
    pub fn new(cluster_id: &str, server: &pb::ServerName) -> Self {
        let meta = pb::MetaRegionServer { server: server.clone(), rpc_version: Some(0), state: Some(REGION_OPEN) };
        let nodes = [
            ("/", Bytes::new()),
            ("/hbase", Bytes::new()),
            ("/hbase/backup-masters", Bytes::new()),
            ("/hbase/hbaseid", contents(&pb::ClusterId { cluster_id: cluster_id.to_owned() })),
            ("/hbase/master", contents(&pb::Master { master: server.clone(), rpc_version: Some(0) })),
            ("/hbase/meta-region-server", contents(&meta)),
            ("/hbase/rs", Bytes::new()),
            (&format!("/hbase/rs/{server}"), Bytes::new()),
        ];
        Self(nodes.into_iter().map(|(path, data)| (path.to_owned(), data)).collect())
    }

    pub fn data(&self, path: &str) -> Option<&Bytes> {
        self.0.get(&*canonical(path))
    }

    /// The names of a node's children.
    pub fn children(&self, path: &str) -> Vec<&str> {
        let path = canonical(path);
        let parent = path.strip_suffix('/').unwrap_or(&path);
        let nodes = self.0.keys().filter_map(|node| node.rsplit_once('/'));
        nodes.filter(|(above, name)| *above == parent && !name.is_empty()).map(|(_, name)| name).collect()
    }
}

/// Distributions set `zookeeper.znode.parent` to names such as `/hbase-unsecure`. Each stands for `/hbase`.
fn canonical(path: &str) -> Cow<'_, str> {
    match path.strip_prefix("/hbase") {
        Some(rest) => format!("/hbase{}", rest.find('/').map_or("", |slash| &rest[slash..])).into(),
        None => path.into(),
    }
}

/// HBase begins a node with the byte 255, and the length and the name of its writer. Some clients insist on a name.
fn contents(message: &impl prost::Message) -> Bytes {
    [b"\xff\0\0\0\x07terrace", &with_magic(message)[..]].concat().into()
}
