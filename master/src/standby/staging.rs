//! Stores the SSTs that the source sends, part by part, and checks them.
//!
//! They are filed under a *staging id*, as if that were the id of a table that has been dropped. The collector spares them
//! while a standby's record has that id.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::{Error, Result, TableId};
use terrace_env::task::OwnedTask;
use terrace_env::time::timeout;
use terrace_proto::cluster::feed::FilePart;
use terrace_store::{FileCheck, FileId, Purpose, Store};
use tokio::sync::mpsc;

/// An upload is given up if its next part takes this long.
const PART_TIMEOUT: Duration = Duration::from_mins(1);
/// Each upload holds up to three parts of 8 MiB. This is room for two standbys at full speed.
const MAX_UPLOADS: usize = 16;

/// The SSTs of several parts that have arrived in part.
#[derive(Default)]
pub(super) struct Uploads(Mutex<BTreeMap<FileId, Upload>>);

struct Upload {
    next_offset: u64,
    parts: mpsc::Sender<(u64, Bytes)>,
    task: OwnedTask<()>,
}

/// The name here of one of the source's SSTs.
pub(super) fn staged(staging_id: u64, source: FileId) -> FileId {
    FileId { table: TableId(staging_id), ..source.unpacked() }
}

impl Uploads {
    /// Takes a part, or none if it is empty. Returns whether the store has the whole SST, and it is intact.
    pub async fn add(&self, store: &Store, staging_id: u64, part: FilePart) -> Result<bool> {
        let (FilePart { name, size, offset, data }, store) = (part, store.with_purpose(Purpose::Backup));
        let source = FileId::parse(&name).filter(|_| staging_id != 0);
        let id = staged(staging_id, source.ok_or_else(|| Error::invalid("the file's name is malformed"))?);
        if data.is_empty() {
            return Ok(store.find_damage(id, size, FileCheck::Exact).await?.is_none());
        }
        if size.checked_sub(offset).map(|rest| rest.min(Store::COPY_BYTES)) != Some(data.len() as u64) {
            return Err(Error::invalid("the part does not fit its file"));
        }
        let end = offset + data.len() as u64;
        if size <= Store::COPY_BYTES && offset == 0 {
            store.put_object(id.object(), data).await?;
        } else {
            let Upload { parts, task, .. } = self.take(&store, id, size, offset)?;
            if parts.send((offset, data)).await.is_ok() && end < size {
                self.0.lock().insert(id, Upload { next_offset: end, parts, task });
                return Ok(false);
            }
            task.await.map_err(|error| interrupted().context(error))?;
        }
        match store.find_damage(id, size, FileCheck::Exact).await? {
            None => Ok(true),
            Some(problem) => Err(Error::corrupt(format!("it has arrived damaged: {problem}; run 'terrace verify'"))),
        }
    }

    /// The upload that `offset` continues or starts. While a call has it, no other does.
    fn take(&self, store: &Store, id: FileId, size: u64, offset: u64) -> Result<Upload> {
        let mut uploads = self.0.lock();
        uploads.retain(|_, upload| !upload.parts.is_closed());
        let upload = uploads.remove(&id);
        if offset != 0 {
            return upload.filter(|upload| upload.next_offset == offset).ok_or_else(interrupted);
        }
        if uploads.len() >= MAX_UPLOADS {
            return Err(Error::unavailable("it is receiving too many files"));
        }
        let (parts, arriving) = mpsc::channel(1);
        Ok(Upload { next_offset: 0, parts, task: OwnedTask::spawn(upload_parts(store.clone(), id, size, arriving)) })
    }
}

async fn upload_parts(store: Store, id: FileId, size: u64, parts: mpsc::Receiver<(u64, Bytes)>) -> Result<()> {
    let parts = &tokio::sync::Mutex::new(parts);
    // The store may start an upload again, which only the source can do here.
    let read_part = |wanted| async move {
        let part = timeout(PART_TIMEOUT, parts.lock().await.recv()).await.ok().flatten();
        part.filter(|(offset, _)| *offset == wanted).map(|(_, data)| data).ok_or_else(interrupted)
    };
    store.put_parts(id.object(), size, read_part).await
}

/// Not retryable, since the source must send the file from its start.
fn interrupted() -> Error {
    Error::invalid("the upload was interrupted")
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use object_store::memory::InMemory;
    use terrace_common::ErrorKind;

    use super::*;

    #[tokio::test]
    async fn a_file_is_stored_from_parts_that_come_in_order_and_is_then_checked() {
        let (store, uploads) = (Store::over(Arc::new(InMemory::new())), Uploads::default());
        let (id, part) = (FileId::new(TableId(1)), Store::COPY_BYTES);
        let size = 2 * part + 1;
        let add = |offset: u64| {
            let data = vec![(offset / part) as u8; (size - offset).min(part) as usize].into();
            uploads.add(&store, 7, FilePart { name: id.to_string(), size, offset, data })
        };
        assert_eq!([add(0).await, add(2 * part).await], [Ok(false), Err(interrupted())]);
        assert_eq!([add(0).await, add(part).await], [Ok(false), Ok(false)]);
        // The bytes are no SST.
        assert_eq!(add(2 * part).await.unwrap_err().kind(), ErrorKind::Corrupt);
        assert_eq!(store.read(staged(7, id), 2 * part - 1..size).await.unwrap()[..], [1, 2]);
    }
}
