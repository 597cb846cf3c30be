//! A node's data directory: its lock, and the *identity file*, which names the node, its cluster and its role.
//!
//! ```text
//! identity: | "TERRACID" | version u32 | node id u64 | cluster id u64, or 0 | role (field) | CRC-32C u32 |
//! ```
//!
//! The version is the cluster version, so a binary that is too old for the cluster refuses the directory.

#[cfg(test)]
mod tests;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use terrace_common::codec::{Malformed, Reader, crc32c, put_field};
use terrace_common::text::escape;
use terrace_common::{ClusterId, ClusterVersion, Error, NodeId, Result};
use terrace_env::disk::{Disk, Lock, replace_file};
use terrace_env::random::random_id;
use terrace_env::thread;
use terrace_raft::{LogFault, NodeIdentity, log_exists, set_log_aside};

const MAGIC: [u8; 8] = *b"TERRACID";
const IDENTITY_FILE: &str = "identity";

/// A data directory, locked against other processes for as long as this value lives.
#[derive(Debug)]
pub(crate) struct DataDir {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    role: String,
    node: NodeId,
    membership: Mutex<Membership>,
    /// Held while the identity file is rewritten, so that two changes cannot overwrite each other. Async tasks read
    /// `membership`, and must not wait for the disk.
    rewriting: Mutex<()>,
    _lock: Lock,
}

/// The part of the identity that changes while the node runs.
#[derive(Debug, Clone, Copy)]
struct Membership {
    /// `None` until the node first joins a cluster.
    cluster: Option<ClusterId>,
    version: ClusterVersion,
}

struct Identity {
    node: NodeId,
    membership: Membership,
    role: Vec<u8>,
}

impl DataDir {
    /// Opens the directory, or creates it. A directory without a Raft log gets a new node id, because the node no
    /// longer has the votes and entries that it acknowledged under the old one.
    pub fn open(disk: Arc<dyn Disk>, path: &Path, role: &str) -> Result<Self> {
        disk.create_dir_all(path).map_err(|cause| Error::io("create the data directory", path, cause))?;
        let lock = lock(&*disk, path)?;
        let identity = read_identity(&*disk, &path.join(IDENTITY_FILE))?;
        let has_log = log_exists(&*disk, path)?;
        let shown = path.display();
        if let Some(identity) = identity.as_ref().filter(|identity| identity.role != role.as_bytes()) {
            let made_for = escape(&identity.role);
            return Err(Error::invalid(format!(
                "the data directory {shown} was made for the role {made_for}, not {role}: use another directory"
            )));
        }
        let unbound = Membership { cluster: None, version: ClusterVersion::V1 };
        let membership = identity.as_ref().map_or(unbound, |identity| identity.membership);
        let node = match (identity, has_log) {
            (Some(identity), true) => identity.node,
            (None, true) => {
                return Err(Error::corrupt(format!(
                    "the data directory {shown} has a log but no identity file: restore the file, or empty the \
                     directory"
                )));
            }
            (_, false) => NodeId(random_id()),
        };
        let dir = Self {
            disk,
            path: path.to_owned(),
            role: role.to_owned(),
            node,
            membership: membership.into(),
            rewriting: Mutex::default(),
            _lock: lock,
        };
        if !has_log {
            dir.write_identity(membership)?;
        }
        Ok(dir)
    }

    pub fn node_id(&self) -> NodeId {
        self.node
    }

    pub fn cluster_version(&self) -> ClusterVersion {
        self.membership.lock().version
    }

    /// Renames the log, so that the directory next opens as a new node of the same cluster. Returns the log's new path.
    pub fn set_log_aside(self, fault: LogFault) -> Result<PathBuf> {
        set_log_aside(&*self.disk, &self.path, self.node, fault)
    }

    fn write_identity(&self, Membership { cluster, version }: Membership) -> Result<()> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(version.0.to_le_bytes());
        bytes.extend(self.node.0.to_le_bytes());
        bytes.extend(cluster.map_or(0, |id| id.0).to_le_bytes());
        put_field(&mut bytes, self.role.as_bytes());
        bytes.extend(crc32c(&bytes).to_le_bytes());

        let path = self.path.join(IDENTITY_FILE);
        replace_file(&*self.disk, &path, &bytes).map_err(|cause| Error::io("write", &path, cause))
    }
}

impl NodeIdentity for DataDir {
    fn path(&self) -> &Path {
        &self.path
    }

    fn cluster_id(&self) -> Option<ClusterId> {
        self.membership.lock().cluster
    }

    fn store_version(&self, version: ClusterVersion) -> Result<()> {
        let _rewriting = thread::lock(&self.rewriting);
        let membership = *self.membership.lock();
        let raised = Membership { version: version.max(membership.version), ..membership };
        self.write_identity(raised).map(|()| *self.membership.lock() = raised)
    }

    fn bind(&self, cluster: ClusterId) -> Result<()> {
        let _rewriting = thread::lock(&self.rewriting);
        let membership = *self.membership.lock();
        match membership.cluster {
            Some(own) if own == cluster => Ok(()),
            Some(own) => Err(Error::invalid(format!(
                "the data directory {} belongs to another cluster ({own}, not {cluster}): use another directory",
                self.path.display()
            ))),
            None => {
                let bound = Membership { cluster: Some(cluster), ..membership };
                self.write_identity(bound).map(|()| *self.membership.lock() = bound)
            }
        }
    }

    fn refusal_as_stale(&self, evidence: &str) -> Error {
        let remedy = match self.role.as_str() {
            "master" => "run 'terrace recover --masters' and start with an empty directory",
            _ => "run 'terrace recover' and start with an empty directory and the same --store",
        };
        Error::invalid(format!(
            "the data directory {} is an old copy or a clone: {evidence}. Use the current directory, or if that is lost, {remedy}",
            self.path.display()
        ))
    }
}

fn lock(disk: &dyn Disk, directory: &Path) -> Result<Lock> {
    let path = directory.join("lock");
    disk.lock(&path).map_err(|cause| match cause.kind() {
        io::ErrorKind::WouldBlock => {
            Error::invalid(format!("the data directory {} is already open in another process", directory.display()))
        }
        _ => Error::io("lock", &path, cause),
    })
}

fn read_identity(disk: &dyn Disk, path: &Path) -> Result<Option<Identity>> {
    let bytes = match disk.read(path) {
        Ok(bytes) => bytes,
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(cause) => return Err(Error::io("read", path, cause)),
    };
    let what = format!("the identity file {}", path.display());
    let damaged = |Malformed| Error::corrupt(format!("{what} is damaged: restore it, or empty the directory"));
    let (version, fields) = check_envelope(&bytes).map_err(damaged)?;
    // This accepts any version from 1 to the newest.
    Error::check_version(&what, version, version.clamp(1, ClusterVersion::NEWEST.0))?;
    parse_identity(fields, ClusterVersion(version)).map(Some).map_err(damaged)
}

/// Verifies the checksum and the magic number. Returns the version, and the fields after it.
fn check_envelope(bytes: &[u8]) -> Result<(u32, Reader<'_>), Malformed> {
    let (body, checksum) = bytes.split_last_chunk().ok_or(Malformed)?;
    let mut reader = Reader(body);
    if crc32c(body) != u32::from_le_bytes(*checksum) || reader.array()? != MAGIC {
        return Err(Malformed);
    }
    Ok((reader.u32()?, reader))
}

fn parse_identity(mut fields: Reader, version: ClusterVersion) -> Result<Identity, Malformed> {
    let node = NodeId(fields.u64()?);
    let cluster = Some(fields.u64()?).filter(|id| *id != 0).map(ClusterId);
    Ok(Identity { node, membership: Membership { cluster, version }, role: fields.field()?.to_vec() })
}
