//! The cluster version.

use terrace_proto::v1;

use crate::{Client, Result};

/// How far an upgrade has got.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct UpgradeStatus {
    /// Which formats and messages the servers may use.
    pub cluster_version: u32,
    /// The newest cluster version that the leading master's binary supports.
    pub newest_version: u32,
    /// The masters, and then the region servers.
    pub members: Vec<UpgradeMember>,
}

/// One server of an [`UpgradeStatus`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct UpgradeMember {
    /// Where it is reached, as `host:port`.
    pub address: String,
    /// `master`, `regionserver` or `standalone`.
    pub role: String,
    /// The newest cluster version that its binary supports, or `None` while it is down.
    pub newest_version: Option<u32>,
}

impl UpgradeStatus {
    fn decode(v1::Upgrade { cluster_version, newest_version, members }: v1::Upgrade) -> Self {
        let decode = |v1::upgrade::Member { address, role, newest_version }| UpgradeMember {
            address,
            role,
            newest_version: (newest_version != 0).then_some(newest_version),
        };
        Self { cluster_version, newest_version, members: members.into_iter().map(decode).collect() }
    }
}

/// Upgrades. Servers of two releases can serve together, and go back to the older one, until the upgrade is finished.
impl Client {
    /// The cluster version, and the version that each server's binary supports.
    pub async fn upgrade_status(&self) -> Result<UpgradeStatus> {
        let request = v1::DescribeUpgradeRequest {};
        let described = self.run_operation(request, |mut master, request| async move {
            master.describe_upgrade(request).await.map_err(too_old)
        });
        described.await.map(UpgradeStatus::decode)
    }

    /// Raises the cluster version to the newest. Older binaries cannot open the servers' data directories afterwards.
    ///
    /// Fails with [`Invalid`](crate::ErrorKind::Invalid), and names them, if any servers are down or run an old binary.
    pub async fn finish_upgrade(&self) -> Result<UpgradeStatus> {
        let request = v1::FinishUpgradeRequest {};
        let finished = self.run_operation(request, |mut master, request| async move {
            master.finish_upgrade(request).await.map_err(too_old)
        });
        finished.await.map(UpgradeStatus::decode)
    }
}

/// Turns gRPC's `Unimplemented` into an error that tells the user to upgrade. The master that answered may not be the
/// leading one, but the masters are upgraded first, so the remedy is the same.
pub(crate) fn too_old(status: tonic::Status) -> tonic::Status {
    if status.code() != tonic::Code::Unimplemented {
        return status;
    }
    terrace_proto::status(crate::Error::invalid(crate::net::TOO_OLD))
}
