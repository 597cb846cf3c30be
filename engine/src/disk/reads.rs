//! Asynchronous reads of local files, which never block a thread of the runtime.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::Result;
use terrace_env::disk::File;
use terrace_env::task::blocking;

#[derive(Debug, Default)]
pub(crate) struct LocalReads {
    #[cfg(target_os = "linux")]
    rings: super::ring::Rings,
}

impl LocalReads {
    /// Reads through io_uring. If that is unavailable or returns too few bytes, a blocking thread repeats the read, and
    /// so reports the exact error. The outer result fails only if the runtime is shutting down.
    pub async fn read(&self, file: Arc<dyn File>, offset: u64, len: usize) -> Result<io::Result<Bytes>> {
        #[cfg(target_os = "linux")]
        if let Some(bytes) = self.rings.read(&file, offset, len).await {
            return Ok(Ok(bytes));
        }
        blocking(move || Ok(file.read_at(offset, len))).await
    }
}

#[cfg(test)]
mod tests {
    use terrace_env::disk::{Access, Disk, OsDisk};

    use super::*;

    #[tokio::test]
    async fn many_reads_at_once_each_get_their_own_bytes_though_others_are_given_up() {
        let (dir, reads) = (tempfile::tempdir().unwrap(), LocalReads::default());
        let data: Vec<u8> = (0..100_000u32).map(|at| (at % 251) as u8).collect();
        let file = OsDisk.create(&dir.path().join("file"), Access::Direct).unwrap();
        file.write_at(0, &data).unwrap();
        let read = async |offset: usize| {
            drop(futures::FutureExt::now_or_never(reads.read(file.clone(), 0, 50_000)));
            let len = 3000.min(data.len() - offset);
            assert_eq!(reads.read(file.clone(), offset as u64, len).await.unwrap().unwrap(), data[offset..][..len]);
        };
        futures::future::join_all((0..data.len()).step_by(97).map(read)).await;
        let past_end = reads.read(file, 99_999, 2).await.unwrap().unwrap_err();
        assert_eq!(past_end.kind(), io::ErrorKind::UnexpectedEof);
    }
}
