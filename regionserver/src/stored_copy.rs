//! A small file in the data directory with a copy of something that the masters have sent. It lets a server that
//! restarts while every master is down go on as before.
//!
//! ```text
//! | version u8 | message | CRC-32C of both, u32 |
//! ```

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use terrace_common::codec::crc32c;
use terrace_common::{Error, Result};
use terrace_env::disk::{Disk, replace_file};
use terrace_env::task::blocking;

#[derive(Clone)]
pub(crate) struct StoredCopy {
    pub disk: Arc<dyn Disk>,
    pub dir: PathBuf,
    pub name: &'static str,
}

impl StoredCopy {
    /// A missing file reads as an empty message.
    pub fn read<M: Message + Default>(&self) -> Result<M> {
        let path = self.dir.join(self.name);
        let bytes = match self.disk.read(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(M::default()),
            bytes => bytes.map_err(|cause| Error::io("read", &path, cause))?,
        };
        let what = path.display().to_string();
        match bytes.split_last_chunk() {
            Some((body, checksum)) if crc32c(body) == u32::from_le_bytes(*checksum) => {
                terrace_proto::decode_stored(&what, Bytes::copy_from_slice(body))
            }
            _ => Err(Error::corrupt(format!("{what} is damaged"))),
        }
    }

    /// `body` is from [`terrace_proto::encode_stored`]. If the write fails, the old copy is removed, since a restart
    /// would otherwise go by what is no longer true, such as a token that has been revoked.
    pub async fn write(&self, body: Bytes) -> Result<()> {
        let Self { disk, dir, name } = self.clone();
        blocking(move || {
            let path = dir.join(name);
            replace_file(&*disk, &path, &[&body[..], &crc32c(&body).to_le_bytes()].concat()).map_err(|cause| {
                remove(&*disk, &dir, name).ok();
                Error::io("write", &path, cause)
            })
        })
        .await
    }
}

pub(crate) fn remove(disk: &dyn Disk, dir: &Path, name: &str) -> io::Result<()> {
    disk.remove(&dir.join(name))?;
    disk.sync_dir(dir)
}
