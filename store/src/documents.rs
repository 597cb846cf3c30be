//! Documents: small objects, such as checkpoints, that are written and read whole.
//!
//! ```text
//! document = contents | crc32c of the contents: u32
//! ```

use bytes::Bytes;
use object_store::PutMode;
use terrace_common::codec::crc32c;
use terrace_common::{Error, ErrorKind, Result};

use crate::error::RequestError;
use crate::objects::Objects;

/// A document's size is not known before it is read, so the timeout allows for this many bytes. A higher figure would
/// suit larger documents on a slow link, and delay the retry of a hung read.
const MAX_LIKELY_BYTES: u64 = 4 << 20;

pub(crate) async fn get(objects: Objects<'_>, name: &str) -> Result<Option<Bytes>> {
    let Some(stored) = get_unchecked(objects, name).await? else { return Ok(None) };
    let damaged = || Error::corrupt(format!("{name} in the store {} is damaged", objects.backend()));
    Ok(Some(stored.slice_ref(checked_contents(&stored).ok_or_else(damaged)?)))
}

/// The whole object, with its checksum.
pub(crate) async fn get_unchecked(objects: Objects<'_>, name: &str) -> Result<Option<Bytes>> {
    objects.get(name, MAX_LIKELY_BYTES).await
}

pub(crate) async fn put(objects: Objects<'_>, name: &str, bytes: &[u8]) -> Result<()> {
    objects.put(name, with_checksum(bytes), PutMode::Overwrite).await.map_err(|error| objects.error(error))
}

/// Writes a document unless an intact one has its name, and returns that one if it differs.
pub(crate) async fn create(objects: Objects<'_>, name: &str, bytes: &[u8]) -> Result<Option<Bytes>> {
    let other = match objects.put(name, with_checksum(bytes), PutMode::Create).await {
        Ok(()) => None,
        Err(error @ (RequestError::AlreadyExists | RequestError::Conflict(_))) => match get(objects, name).await {
            Ok(Some(existing)) => (existing != bytes).then_some(existing),
            Ok(None) => return Err(objects.error(error)),
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                put(objects, name, bytes).await?;
                None
            }
            Err(error) => return Err(error),
        },
        Err(error) => return Err(objects.error(error)),
    };
    // Proves that no recovery had taken the store before the write landed.
    objects.lease.renew(objects.dispatcher).await?;
    Ok(other)
}

/// Leaves out staging files.
pub(crate) async fn list(objects: Objects<'_>, directory: &str) -> Result<Vec<String>> {
    let names = objects.list(directory).await?.into_iter().map(|(name, _)| name);
    Ok(names.filter(|name| objects.backend().staging_target(name).is_none()).collect())
}

/// The inverse of [`with_checksum`]. `None` if the checksum fails.
pub(crate) fn checked_contents(stored: &[u8]) -> Option<&[u8]> {
    let (contents, crc) = stored.split_last_chunk()?;
    (u32::from_le_bytes(*crc) == crc32c(contents)).then_some(contents)
}

pub(crate) fn with_checksum(bytes: &[u8]) -> Bytes {
    [bytes, &crc32c(bytes).to_le_bytes()].concat().into()
}
