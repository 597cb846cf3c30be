//! A node's folder, and the file that says whose it is.
//!
//! ```text
//! identity: | "TERRACID" | version u32 | node id u64 | cluster id u64, or 0 | role (field) | CRC-32C u32 |
//! ```

use std::fs::{self, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use terrace_common::codec::{Malformed, Reader, crc32c, put_field};
use terrace_common::env::{Access, Disk, OsDisk, random_id};
use terrace_common::text::escape;
use terrace_common::{ClusterId, Error, NodeId, Result};

use crate::encoding::ensure;
use crate::log;

const MAGIC: [u8; 8] = *b"TERRACID";
const VERSION: u32 = 1;
const IDENTITY: &str = "identity";

/// A data folder, locked against other processes for as long as this value lives.
#[derive(Debug)]
pub struct DataDir {
    path: PathBuf,
    role: String,
    node: NodeId,
    cluster: Mutex<Option<ClusterId>>,
    _lock: fs::File,
}

struct Identity {
    node: NodeId,
    cluster: Option<ClusterId>,
    role: Vec<u8>,
}

impl DataDir {
    /// Opens the folder, or creates it. A folder with no log gets a new node id, since the votes and entries
    /// that the old id stood for are gone.
    pub fn open(path: &Path, role: &str) -> Result<Self> {
        OsDisk.create_dir_all(path).map_err(|cause| Error::io("create the data folder", path, cause))?;
        let lock = lock(path)?;
        let identity = read_identity(&path.join(IDENTITY))?;
        let has_log = log::exists(&OsDisk, path)?;
        let folder = path.display();
        if let Some(identity) = identity.as_ref().filter(|identity| identity.role != role.as_bytes()) {
            let made_for = escape(&identity.role);
            return Err(Error::invalid(format!(
                "the data folder {folder} was made for the role {made_for}, not {role}: use another folder"
            )));
        }
        let cluster = identity.as_ref().and_then(|identity| identity.cluster);
        let node = match (identity, has_log) {
            (Some(identity), true) => identity.node,
            (None, true) => {
                return Err(Error::corrupt(format!(
                    "the data folder {folder} has a log but no identity file: restore the file, or empty the folder"
                )));
            }
            (_, false) => NodeId(random_id()),
        };
        let dir = Self { path: path.to_owned(), role: role.to_owned(), node, cluster: cluster.into(), _lock: lock };
        if !has_log {
            dir.write_identity(cluster)?;
        }
        Ok(dir)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn node_id(&self) -> NodeId {
        self.node
    }

    pub fn cluster_id(&self) -> Option<ClusterId> {
        *self.cluster.lock()
    }

    /// Ties the folder to a cluster, durably and for good.
    pub fn bind(&self, cluster: ClusterId) -> Result<()> {
        let mut bound = self.cluster.lock();
        match *bound {
            Some(own) if own == cluster => Ok(()),
            Some(own) => Err(Error::invalid(format!(
                "the data folder {} belongs to another cluster ({own}, not {cluster}): use another folder",
                self.path.display()
            ))),
            None => {
                self.write_identity(Some(cluster))?;
                *bound = Some(cluster);
                Ok(())
            }
        }
    }

    /// Renames the log, so that the folder opens as a new node of the same cluster. Returns the log's new path.
    pub fn set_log_aside(self) -> Result<PathBuf> {
        let (log, aside) = (self.path.join(log::FOLDER), self.path.join(format!("damaged-log-{}", self.node)));
        let renamed = OsDisk.rename(&log, &aside).and_then(|()| OsDisk.sync_dir(&self.path));
        renamed.map(|()| aside).map_err(|cause| Error::io("rename", &log, cause))
    }

    fn write_identity(&self, cluster: Option<ClusterId>) -> Result<()> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(VERSION.to_le_bytes());
        bytes.extend(self.node.0.to_le_bytes());
        bytes.extend(cluster.map_or(0, |id| id.0).to_le_bytes());
        put_field(&mut bytes, self.role.as_bytes());
        bytes.extend(crc32c(&bytes).to_le_bytes());

        let path = self.path.join(IDENTITY);
        let draft = path.with_extension("tmp");
        let replace = || {
            if draft.exists() {
                OsDisk.remove(&draft)?;
            }
            let file = OsDisk.create(&draft, Access::Buffered)?;
            file.write_at(0, &bytes)?;
            file.sync()?;
            OsDisk.rename(&draft, &path)?;
            OsDisk.sync_dir(&self.path)
        };
        replace().map_err(|cause| Error::io("write", &path, cause))
    }
}

fn lock(folder: &Path) -> Result<fs::File> {
    let path = folder.join("lock");
    let file = fs::File::create(&path).map_err(|cause| Error::io("create", &path, cause))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            Err(Error::invalid(format!("the data folder {} is already open in another process", folder.display())))
        }
        Err(TryLockError::Error(cause)) => Err(Error::io("lock", &path, cause)),
    }
}

fn read_identity(path: &Path) -> Result<Option<Identity>> {
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(cause) => return Err(Error::io("read", path, cause)),
    };
    let what = format!("the identity file {}", path.display());
    let damaged = |Malformed| Error::corrupt(format!("{what} is damaged: restore it, or empty the folder"));
    let (version, fields) = unwrap_identity(&bytes).map_err(damaged)?;
    Error::check_version(&what, version, VERSION)?;
    parse_identity(fields).map(Some).map_err(damaged)
}

fn unwrap_identity(bytes: &[u8]) -> Result<(u32, Reader<'_>), Malformed> {
    let (body, checksum) = bytes.split_last_chunk().ok_or(Malformed)?;
    let mut reader = Reader(body);
    ensure(crc32c(body) == u32::from_le_bytes(*checksum) && reader.array()? == MAGIC)?;
    Ok((reader.u32()?, reader))
}

fn parse_identity(mut fields: Reader) -> Result<Identity, Malformed> {
    let node = NodeId(fields.u64()?);
    let cluster = Some(fields.u64()?).filter(|id| *id != 0).map(ClusterId);
    Ok(Identity { node, cluster, role: fields.field()?.to_vec() })
}
