//! What the master reports about tables, regions, servers and the cluster.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use terrace_proto::v1;

use super::Attributes;
use crate::{Family, KeyRange, Result, RowGroups};

/// A table's families and settings.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableInfo {
    /// The table's name.
    pub name: String,
    /// Sorted by name.
    pub families: Vec<Family>,
    /// How many servers hold each region.
    pub replicas: u32,
    /// False if the table refuses reads and writes.
    pub enabled: bool,
    /// Whether its scans begin at the highest key.
    pub descending: bool,
    /// For how long its changes are kept, or `None` if it has no history.
    pub history: Option<Duration>,
    /// The earliest moment that it can be restored to.
    pub history_start: Option<SystemTime>,
    /// How its keys form row groups, if they do.
    pub row_groups: Option<RowGroups>,
    /// Empty in a list of tables.
    #[doc(hidden)]
    pub attributes: Attributes,
}

impl TableInfo {
    /// The family with this name.
    pub fn family(&self, name: &str) -> Option<&Family> {
        self.families.iter().find(|family| family.name == name)
    }

    pub(super) fn decode(
        v1::Table {
            name,
            families,
            replicas,
            enabled,
            descending,
            attributes,
            history_ms,
            history_start_ms,
            row_groups,
        }: v1::Table,
    ) -> Result<Self> {
        Ok(Self {
            name,
            families: families.into_iter().map(Family::try_from).collect::<Result<_>>()?,
            replicas,
            enabled,
            descending,
            history: (history_ms != 0).then(|| Duration::from_millis(history_ms)),
            history_start: (history_start_ms != 0).then(|| UNIX_EPOCH + Duration::from_millis(history_start_ms)),
            row_groups: row_groups.map(RowGroups::try_from).transpose()?,
            attributes,
        })
    }
}

/// A range of a table's rows, and where it is served, as the master last heard.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RegionInfo {
    /// Unique in the cluster, and never reused.
    pub id: u64,
    /// The row keys that it holds.
    pub range: KeyRange,
    /// The address of the replica that takes writes, if one is known.
    pub leader: Option<String>,
    /// The addresses of all replicas.
    pub replicas: Vec<String>,
    /// The size of the files that each replica also keeps on its own disk.
    pub fast_bytes: u64,
    /// The size of the files that are in the shared store only.
    pub slow_bytes: u64,
}

impl RegionInfo {
    pub(crate) fn decode(v1::Region { id, range, replicas, leader, fast_bytes, slow_bytes, .. }: v1::Region) -> Self {
        let leader = Some(leader).filter(|leader| !leader.is_empty());
        Self { id, range: range.unwrap_or_default().into(), leader, replicas, fast_bytes, slow_bytes }
    }
}

/// A region server, as the master sees it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerInfo {
    /// Where it is reached, as `host:port`.
    pub address: String,
    /// Whether it is alive.
    pub state: ServerState,
    /// How many regions have a replica on it.
    pub regions: u32,
    /// How many of those it leads.
    pub leaders: u32,
    /// The zone that it was started in, if any.
    pub zone: Option<String>,
}

impl ServerInfo {
    pub(super) fn decode(server: v1::Server) -> Self {
        let state = match server.state() {
            v1::server::State::Up => ServerState::Up,
            v1::server::State::Down => ServerState::Down,
            v1::server::State::Draining => ServerState::Draining,
            v1::server::State::Unspecified => ServerState::Unknown,
        };
        let zone = Some(server.zone).filter(|zone| !zone.is_empty());
        Self { address: server.address, state, regions: server.regions, leaders: server.leaders, zone }
    }
}

/// Whether a region server is alive. It displays as one word in lower case.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServerState {
    /// It reports to the master.
    Up,
    /// It has stopped reporting.
    Down,
    /// It is up, and its replicas are being moved to other servers.
    Draining,
    /// A state that is newer than this client.
    Unknown,
}

impl fmt::Display for ServerState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Up => "up",
            Self::Down => "down",
            Self::Draining => "draining",
            Self::Unknown => "unknown",
        })
    }
}

/// A cluster's size and health.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// Drawn at random when the cluster was founded.
    pub cluster_id: String,
    /// The address of the master that leads.
    pub leading_master: String,
    /// The addresses of all masters.
    pub masters: Vec<String>,
    /// How many region servers are up.
    pub servers_up: u32,
    /// How many region servers are down.
    pub servers_down: u32,
    /// How many tables there are.
    pub tables: u32,
    /// How many regions they have together.
    pub regions: u64,
    /// What is wrong, a sentence each. Empty when all is well.
    pub problems: Vec<String>,
    /// What an operator should know, but is not a problem. A sentence each.
    pub notes: Vec<String>,
    /// Which formats and messages the servers may use. See [`Client::finish_upgrade`](crate::Client::finish_upgrade).
    pub cluster_version: u32,
    /// The standbys of which this cluster has the source or the copy.
    pub standbys: Vec<crate::StandbyInfo>,
}

impl ClusterStatus {
    pub(super) fn decode(status: v1::StatusResponse) -> Self {
        Self {
            cluster_id: status.cluster_id,
            leading_master: status.leading_master,
            masters: status.masters,
            servers_up: status.servers_up,
            servers_down: status.servers_down,
            tables: status.tables,
            regions: status.regions,
            problems: status.problems,
            notes: status.notes,
            standbys: status.standbys.into_iter().map(crate::StandbyInfo::decode).collect(),
            cluster_version: status.cluster_version.max(1),
        }
    }
}
