//! This server's copy of the access tokens. The list arrives with the replies to heartbeats, and is stored in the data
//! directory, so that tokens can be checked while every master is down, even after a restart.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::disk::Disk;
use terrace_env::time::Instant;
use terrace_proto::access::{self, Caller, Credential};
use terrace_proto::cluster::TokenList;
use terrace_proto::v1;

use crate::stored_copy::{self, StoredCopy};

const FILE: &str = "tokens";
/// After this long without a heartbeat, the master issues new tokens without waiting for this server to have them. From
/// then on, an unknown token may be a new one, so it is refused as retryable and not as wrong.
const CURRENT_FOR: Duration = Duration::from_secs(2);

pub(crate) struct Keyring {
    file: StoredCopy,
    known: ArcSwap<Known>,
    /// When the last heartbeat that a master answered was sent.
    confirmed: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Known {
    catalog_version: u64,
    by_sha256: HashMap<Bytes, Arc<v1::Token>>,
}

impl From<TokenList> for Known {
    fn from(TokenList { catalog_version, tokens }: TokenList) -> Self {
        let tokens = tokens.into_iter().filter_map(|record| Some((record.sha256, Arc::new(record.token?))));
        Self { catalog_version, by_sha256: tokens.collect() }
    }
}

/// Removes the copy from a data directory that has turned out to be old, since it may have tokens that were revoked.
pub fn forget_tokens(disk: &dyn Disk, dir: &Path) -> Result<()> {
    let path = dir.join(FILE);
    match stored_copy::remove(disk, dir, FILE) {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(Error::io("remove", &path, cause)),
        _ => Ok(()),
    }
}

impl Keyring {
    pub fn open(disk: Arc<dyn Disk>, dir: &Path) -> Self {
        let file = StoredCopy { disk, dir: dir.to_owned(), name: FILE };
        let list = file.read().unwrap_or_else(|error| {
            tracing::warn!("{error}; no token is accepted until a master has answered");
            TokenList::default()
        });
        Self { file, known: ArcSwap::from_pointee(list.into()), confirmed: Mutex::default() }
    }

    /// Only identifies the caller, whose token may have expired.
    pub fn caller(&self, credential: Credential) -> Result<Caller> {
        let Credential::Token(sha256) = credential else { return Ok(Caller::Trusted) };
        let is_current = || self.silence().is_some_and(|silence| silence < CURRENT_FOR);
        let find = || self.known.load().by_sha256.get(&sha256[..]).cloned().map(Caller::Token);
        match find() {
            Some(caller) => Ok(caller),
            // The token may have arrived between the two lookups.
            None if is_current() => find().ok_or_else(access::unknown_token),
            None => Err(Error::unavailable("the token is not known here, and no master is there to ask")),
        }
    }

    /// How long ago a master last answered, if one has.
    pub fn silence(&self) -> Option<Duration> {
        self.confirmed.lock().map(|at| at.elapsed())
    }

    /// Takes the list from the reply to a heartbeat that was sent at `sent`. Returns whether the tokens have changed.
    pub async fn update(&self, list: Option<TokenList>, sent: Instant) -> bool {
        let mut changed = false;
        // A master that has been deposed, and does not know it yet, has an older catalog.
        if let Some(list) = list.filter(|list| list.catalog_version > self.known.load().catalog_version) {
            let (bytes, known) = (terrace_proto::encode_stored(&list), Arc::new(Known::from(list)));
            changed = self.known.swap(known.clone()).by_sha256 != known.by_sha256;
            if changed && let Err(error) = self.file.write(bytes).await {
                tracing::warn!("{error}; after a restart, this server will need a master to check tokens");
            }
        }
        *self.confirmed.lock() = Some(sent);
        changed
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use terrace_common::ErrorKind;
    use terrace_env::disk::OsDisk;
    use terrace_proto::cluster::TokenRecord;

    use super::*;

    fn list(catalog_version: u64, holders: &[u8]) -> Option<TokenList> {
        let record = |holder: &u8| TokenRecord {
            token: Some(v1::Token::default()),
            sha256: vec![*holder; 32].into(),
            quota: None,
        };
        Some(TokenList { catalog_version, tokens: holders.iter().map(record).collect() })
    }

    fn refusal(keyring: &Keyring, holder: u8) -> Option<ErrorKind> {
        keyring.caller(Credential::Token([holder; 32])).err().map(|error| error.kind())
    }

    #[tokio::test]
    async fn neither_an_older_list_nor_a_restart_nor_damage_revives_a_token() {
        let dir = tempfile::tempdir().unwrap();
        let (keyring, later) = (Keyring::open(Arc::new(OsDisk), dir.path()), Instant::now() + Duration::from_hours(1));
        for (version, holders, changed) in [(3, &[1, 2][..], true), (5, &[1], true), (4, &[1, 2], false)] {
            assert_eq!(keyring.update(list(version, holders), later).await, changed);
        }
        assert_eq!([1, 2].map(|holder| refusal(&keyring, holder)), [None, Some(ErrorKind::Denied)]);

        let restarted = Keyring::open(Arc::new(OsDisk), dir.path());
        assert_eq!([1, 2].map(|holder| refusal(&restarted, holder)), [None, Some(ErrorKind::Unavailable)]);

        let mut bytes = fs::read(dir.path().join(FILE)).unwrap();
        let golden = [&[1, 8, 5, 18, 36, 10, 0, 18, 32][..], &[1; 32]].concat();
        assert_eq!(bytes[..bytes.len() - 4], golden);
        bytes[2] ^= 1;
        fs::write(dir.path().join(FILE), bytes).unwrap();
        assert_eq!(refusal(&Keyring::open(Arc::new(OsDisk), dir.path()), 1), Some(ErrorKind::Unavailable));
    }
}
