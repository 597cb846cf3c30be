//! Encoding, version checks and conversions for the messages that stay inside a cluster.

use bytes::Bytes;
use prost::Message;
use terrace_common::{ClusterId, ClusterVersion, Error, FamilyId, History, NodeId, Result, Schema, TableId};
use terrace_env::clock::Clock;
use tonic::Status;

use crate::{cluster, v1};

const STORED_VERSION: u8 = 1;
const CONTROL_VERSION: u32 = 1;

/// A group's first members have replica ids up to this. A later member's id is this plus the log index of the
/// membership that it was added to. Ids are thus never reused, and a replica that is missing from any later membership
/// has left for good.
pub const FIRST_REPLICAS: u64 = 1000;

/// A salvaged region's log index and term start at a multiple of this. A group would need 35 years at 1,000 entries a
/// second to get from one to the next, so the salvaged group outranks whatever its lost replicas had reached.
pub const SALVAGE_INDEX_STEP: u64 = 1 << 40;

/// Encodes one of the outermost messages of `stored.proto`.
pub fn encode_stored(message: &impl Message) -> Bytes {
    let mut bytes = Vec::with_capacity(1 + message.encoded_len());
    bytes.push(STORED_VERSION);
    message.encode(&mut bytes).expect("a Vec has room for anything");
    bytes.into()
}

/// Decodes what [`encode_stored`] wrote. `what` names it in errors.
pub fn decode_stored<M: Message + Default>(what: &str, bytes: Bytes) -> Result<M> {
    let version = bytes.first().ok_or_else(|| Error::corrupt(format!("{what} is empty")))?;
    Error::check_version(what, (*version).into(), STORED_VERSION.into())?;
    M::decode(bytes.slice(1..)).map_err(|cause| Error::corrupt(format!("{what} is malformed: {cause}")))
}

/// The error that the server at `address` answered with, or else the failure to reach it.
pub fn call_error(address: &str, status: &Status) -> v1::Error {
    let root = std::error::Error::source(status).map(terrace_common::root_cause);
    let cause = root.map_or_else(|| status.message().to_owned(), ToString::to_string);
    let unreachable = || Error::unavailable(format!("cannot reach {address}: {cause}")).into();
    v1::Error::from_status(status).unwrap_or_else(unreachable)
}

impl cluster::Header {
    pub fn new(cluster: Option<ClusterId>, node: NodeId) -> Self {
        Self {
            version: CONTROL_VERSION,
            cluster_id: cluster.map_or(0, |id| id.0),
            node_id: node.0,
            newest_cluster_version: ClusterVersion::NEWEST.0,
        }
    }

    /// The newest cluster version that the sender's binary supports.
    pub fn newest_version(header: Option<Self>) -> ClusterVersion {
        ClusterVersion::decode(header.map_or(0, |header| header.newest_cluster_version))
    }

    /// Refuses a message of another version, or of another cluster if both sides have joined one. Returns its node id.
    pub fn check(header: Option<Self>, cluster: Option<ClusterId>) -> Result<NodeId> {
        let header = header.unwrap_or_default();
        Error::check_version("the message", header.version, CONTROL_VERSION)?;
        match header.cluster().zip(cluster) {
            Some((theirs, ours)) if theirs != ours => Err(Error::invalid(format!(
                "one data directory belongs to cluster {theirs}, and the other server's to cluster {ours}"
            ))),
            _ => Ok(NodeId(header.node_id)),
        }
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        (self.cluster_id != 0).then_some(ClusterId(self.cluster_id))
    }
}

impl cluster::NodeState {
    pub fn new(version: ClusterVersion, clock: &Clock, store_failure: Option<Error>) -> Self {
        Self {
            cluster_version: version.0,
            clock_problem: clock.problem().unwrap_or_default(),
            store_failure: store_failure.map(|error| error.to_string()).unwrap_or_default(),
            served_corrupt: false,
            sickness: String::new(),
            archive_problem: String::new(),
        }
    }
}

impl cluster::NodeRecord {
    /// The record of a master whose place has been taken by a rebuilt one. No data directory can match its mark.
    pub fn superseded() -> Self {
        let mark = cluster::LogMark { run_number: u64::MAX, run_id: 0, segment: u64::MAX, offset: u64::MAX };
        Self { role: "master".into(), mark: Some(mark), ..Self::default() }
    }
}

impl cluster::Schema {
    pub fn history(&self) -> History {
        History { length_ms: self.history_ms, since_ms: self.history_since_ms }
    }
}

impl From<&Schema> for cluster::Schema {
    fn from(schema: &Schema) -> Self {
        let entries = schema
            .families
            .iter()
            .map(|(id, family)| cluster::schema::Entry { id: id.0, family: Some(family.clone().into()) });
        let Schema { id, generation, enabled, descending, closing, history, .. } = *schema;
        Self {
            table_id: id.0,
            name: schema.name.clone(),
            generation,
            enabled,
            descending,
            closing,
            history_ms: history.length_ms,
            is_standby: schema.is_standby,
            history_since_ms: history.since_ms,
            row_groups: schema.row_groups.map(Into::into),
            families: entries.collect(),
        }
    }
}

impl TryFrom<cluster::Schema> for Schema {
    type Error = Error;

    fn try_from(from: cluster::Schema) -> Result<Self> {
        let history = from.history();
        let cluster::Schema { table_id, name, generation, enabled, descending, closing, row_groups, families, .. } =
            from;
        let families =
            families.into_iter().map(|entry| Ok((FamilyId(entry.id), entry.family.unwrap_or_default().try_into()?)));
        let schema = Self {
            id: TableId(table_id),
            name,
            generation,
            enabled,
            descending,
            closing,
            history,
            row_groups: row_groups.map(TryInto::try_into).transpose()?,
            families: families.collect::<Result<_>>()?,
            is_standby: from.is_standby,
        };
        schema.validate()?;
        Ok(schema)
    }
}

/// Converts a range from the wire, where an absent one means all keys.
pub fn key_range(range: &Option<v1::KeyRange>) -> terrace_common::KeyRange {
    range.clone().unwrap_or_default().into()
}
