//! Internal to Terrace: the HBase Thrift server.
