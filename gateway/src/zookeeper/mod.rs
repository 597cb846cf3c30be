//! A read-only imitation of ZooKeeper, through which HBase's clients and replication sources find the gateway.

mod tree;
