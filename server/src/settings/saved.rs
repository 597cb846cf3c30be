//! The node's copy of the cluster's settings. With it, a node starts with the budgets that it last had, also while
//! every master is down. The file exists only while the cluster has settings, and so only from cluster version 2.
//!
//! ```text
//! settings: | version u8 | SettingList | CRC-32C of both, u32 |
//! ```

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use terrace_common::codec::crc32c;
use terrace_common::{Error, Result};
use terrace_env::disk::{Disk, replace_file};
use terrace_proto::cluster::SettingList;

const FILE: &str = "settings";

/// Never fails: without the copy, the node runs with its own settings until a master has answered. Blocks.
pub(crate) fn load(disk: &dyn Disk, dir: &Path) -> BTreeMap<String, String> {
    let list = read(disk, &dir.join(FILE)).unwrap_or_else(|error| {
        tracing::warn!("{error}; this server uses only its own settings until a master has answered");
        SettingList::default()
    });
    list.settings
}

fn read(disk: &dyn Disk, path: &Path) -> Result<SettingList> {
    let mut bytes = match disk.read(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(SettingList::default()),
        bytes => bytes.map_err(|cause| Error::io("read", path, cause))?.to_vec(),
    };
    let (what, checksum) = (path.display().to_string(), bytes.split_off(bytes.len().saturating_sub(4)));
    if checksum != crc32c(&bytes).to_le_bytes() {
        return Err(Error::corrupt(format!("{what} is damaged")));
    }
    terrace_proto::decode_stored(&what, bytes.into())
}

/// Blocks.
pub(super) fn save(disk: &dyn Disk, dir: &Path, list: &SettingList) -> Result<()> {
    let (path, body) = (dir.join(FILE), terrace_proto::encode_stored(list));
    let remove = || match disk.remove(&path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| disk.sync_dir(dir)),
    };
    if list.settings.is_empty() {
        return remove().map_err(|cause| Error::io("remove", &path, cause));
    }
    replace_file(disk, &path, &[&body[..], &crc32c(&body).to_le_bytes()].concat()).map_err(|cause| {
        // A restart must not bring back a value that has been corrected.
        remove().ok();
        Error::io("write", &path, cause)
    })
}

#[cfg(test)]
mod tests {
    use terrace_env::disk::OsDisk;

    use super::*;

    #[test]
    fn the_copy_reads_back_and_a_damaged_one_is_ignored() {
        let dir = tempfile::tempdir().unwrap();
        let list = SettingList { catalog_version: 7, settings: [("k".into(), "v".into())].into() };
        save(&OsDisk, dir.path(), &list).unwrap();
        assert_eq!(load(&OsDisk, dir.path()), list.settings);

        let bytes = std::fs::read(dir.path().join(FILE)).unwrap();
        assert_eq!(bytes[..bytes.len() - 4], [1, 8, 7, 18, 6, 10, 1, b'k', 18, 1, b'v']);
        for length in 0..bytes.len() {
            std::fs::write(dir.path().join(FILE), &bytes[..length]).unwrap();
            assert!(load(&OsDisk, dir.path()).is_empty());
        }
        save(&OsDisk, dir.path(), &SettingList::default()).unwrap();
        assert!(!dir.path().join(FILE).exists());
    }
}
