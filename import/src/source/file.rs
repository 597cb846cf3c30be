//! Reads one input file, from its start or at any offset. Every read blocks.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use bytes::{Buf, Bytes};
use terrace_common::text::escape;
use terrace_env::fs::{self, File};
use terrace_store::Store;
use tokio::runtime::Handle;

use super::{Partition, identity, unreadable};
use crate::error::Result;
use crate::progress::Progress;

/// The first read from a store is small, since it may only find that the file is Parquet, which is read from its end.
const FIRST_READ_BYTES: u64 = 256 << 10;
/// The later reads. Three at once hide a store's latency, in 24 MiB.
const READ_BYTES: u64 = 8 << 20;
const READS_AHEAD: usize = 3;

pub(crate) struct InputFile {
    /// For messages.
    pub name: String,
    pub partition: Partition,
    /// Whether the previous file is of the same directory and has the same extension.
    pub follows_sibling: bool,
    pub(super) place: Place,
    /// `None` for a pipe.
    pub(super) size: Option<u64>,
    pub(super) identity: Option<(u64, u64)>,
}

pub(super) enum Place {
    StandardInput,
    Local(PathBuf),
    Store(Store, String),
}

impl InputFile {
    pub(super) fn new(name: String, place: Place, size: Option<u64>) -> Self {
        Self { name, partition: Partition::new(), follows_sibling: false, place, size, identity: None }
    }

    pub(super) fn standard_input() -> Result<Self> {
        let metadata = standard_input().and_then(|file| file.metadata()).map_err(unreadable(Path::new("-")))?;
        let size = metadata.is_file().then_some(metadata.len());
        Ok(Self { identity: identity(&metadata), ..Self::new("standard input".into(), Place::StandardInput, size) })
    }

    pub(super) fn local(path: PathBuf) -> Result<Self> {
        let metadata = fs::metadata(&path).map_err(unreadable(&path))?;
        let size = metadata.is_file().then_some(metadata.len());
        // This tests the permissions. A pipe can be opened only once.
        if size.is_some() {
            fs::open(&path).map_err(unreadable(&path))?;
        }
        let name = escape(path.as_os_str().as_encoded_bytes());
        Ok(Self { identity: identity(&metadata), ..Self::new(name, Place::Local(path), size) })
    }

    /// Returns a reader from the start, and unless the file is a pipe one for any offset. Both report the bytes that
    /// they read to `progress`. The caller must be in a runtime.
    pub fn open(&self, progress: &Arc<dyn Progress>) -> io::Result<(Box<dyn Read>, Option<RandomFile>)> {
        let random = |access, size| RandomFile { access, size, progress: Some(progress.clone()) };
        let counted = |file| Box::new(CountingReader { file, progress: progress.clone() }) as Box<dyn Read>;
        Ok(match &self.place {
            Place::StandardInput => (counted(standard_input()?), None),
            Place::Local(path) => {
                let file = fs::open(path)?;
                let (metadata, access) = (file.metadata()?, Access::Local(Arc::new(file.try_clone()?)));
                (counted(file), metadata.is_file().then(|| random(access, metadata.len())))
            }
            Place::Store(store, name) => {
                let stored =
                    StoredFile { store: store.clone(), name: name.as_str().into(), runtime: Handle::current() };
                let size = self.size.unwrap_or(0);
                let (pending, chunk, progress) = (VecDeque::new(), Bytes::new(), progress.clone());
                let reader = StoreReader { file: stored.clone(), unrequested: 0..size, pending, chunk, progress };
                (Box::new(reader), Some(random(Access::Store(stored), size)))
            }
        })
    }
}

fn standard_input() -> io::Result<File> {
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// A file that any thread can read at any offset.
#[derive(Clone)]
pub(crate) struct RandomFile {
    access: Access,
    pub size: u64,
    progress: Option<Arc<dyn Progress>>,
}

#[derive(Clone)]
enum Access {
    Local(Arc<File>),
    Store(StoredFile),
}

impl RandomFile {
    /// Copies a stream to a temporary file.
    pub fn copy_of(mut input: impl Read) -> io::Result<Self> {
        let in_tmpdir = |error: io::Error| match error.kind() {
            io::ErrorKind::InvalidData => error,
            _ => {
                io::Error::other(format!("cannot copy it to a temporary file, which TMPDIR says where to put: {error}"))
            }
        };
        let mut file = tempfile::tempfile().map_err(in_tmpdir)?;
        let size = io::copy(&mut input, &mut file).map_err(in_tmpdir)?;
        Ok(Self { access: Access::Local(Arc::new(file)), size, progress: None })
    }

    /// Whether a read is so slow that few large ones are better than many small ones.
    pub fn is_remote(&self) -> bool {
        matches!(self.access, Access::Store(_))
    }

    /// The range must lie within the file.
    pub fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let bytes = match &self.access {
            _ if range.is_empty() => Bytes::new(),
            Access::Local(file) => {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                file.read_exact_at(&mut bytes, range.start)?;
                bytes.into()
            }
            Access::Store(file) => wait(file.start_read(range))?,
        };
        self.progress.iter().for_each(|progress| progress.add_bytes(bytes.len() as u64));
        Ok(bytes)
    }
}

#[derive(Clone)]
struct StoredFile {
    store: Store,
    name: Arc<str>,
    runtime: Handle,
}

type PendingRead = mpsc::Receiver<terrace_common::Result<Option<Bytes>>>;

impl StoredFile {
    fn start_read(&self, range: Range<u64>) -> PendingRead {
        let (store, name, (sender, receiver)) = (self.store.clone(), self.name.clone(), mpsc::sync_channel(1));
        self.runtime.spawn(async move { sender.send(store.read_foreign(&name, range).await).is_ok() });
        receiver
    }
}

fn wait(read: PendingRead) -> io::Result<Bytes> {
    let found = read.recv().map_err(|_| io::Error::other("the import was stopped"))?.map_err(io::Error::other)?;
    found.ok_or_else(|| io::Error::other("the file has been removed from the store"))
}

struct StoreReader {
    file: StoredFile,
    unrequested: Range<u64>,
    pending: VecDeque<PendingRead>,
    chunk: Bytes,
    progress: Arc<dyn Progress>,
}

impl Read for StoreReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.is_empty() {
            let (bytes, reads) =
                if self.unrequested.start == 0 { (FIRST_READ_BYTES, 1) } else { (READ_BYTES, READS_AHEAD) };
            while self.pending.len() < reads && !self.unrequested.is_empty() {
                let end = self.unrequested.end.min(self.unrequested.start + bytes);
                self.pending.push_back(self.file.start_read(self.unrequested.start..end));
                self.unrequested.start = end;
            }
            self.chunk = self.pending.pop_front().map(wait).transpose()?.unwrap_or_default();
        }
        let bytes = (&mut self.chunk).reader().read(buffer)?;
        self.progress.add_bytes(bytes as u64);
        Ok(bytes)
    }
}

struct CountingReader {
    file: File,
    progress: Arc<dyn Progress>,
}

impl Read for CountingReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.file.read(buffer)?;
        self.progress.add_bytes(bytes as u64);
        Ok(bytes)
    }
}
