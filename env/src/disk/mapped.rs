use std::fs::OpenOptions;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::mapping::WritableMapping;
use super::os::OsFile;
use super::{Access, Disk, File, Lock, OsDisk, Space};

/// The operating system's file system, with files that are written through a mapping: for a log on persistent
/// memory, where a write and its sync then need no system call. Elsewhere a sync is an `msync`.
///
/// A write that makes a file longer is an ordinary one, so that a full disk is an error and not a signal.
#[derive(Debug, Clone, Copy)]
pub struct MappedDisk;

impl Disk for MappedDisk {
    fn create_dir_all(&self, path: &Path) -> io::Result<()> {
        OsDisk.create_dir_all(path)
    }

    fn create(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        OsDisk.create(path, Access::Buffered)?;
        self.open(path, access)
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        if access == Access::Direct {
            return OsDisk.open(path, access);
        }
        let file = OsFile { file: OpenOptions::new().read(true).write(true).open(path)?, alignment: None };
        // An earlier process may have left changes that are not durable.
        let state = State { filled: file.size()? as usize, mapping: None, written: None, needs_sync: true };
        Ok(Arc::new(MappedFile { file, state: Mutex::new(state) }))
    }

    fn read(&self, path: &Path) -> io::Result<Bytes> {
        OsDisk.read(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        OsDisk.list(dir)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        OsDisk.remove(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        OsDisk.rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        OsDisk.hard_link(from, to)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        OsDisk.sync_dir(dir)
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        OsDisk.space(dir)
    }

    fn occupy(&self, path: &Path, bytes: u64) -> io::Result<()> {
        OsDisk.occupy(path, bytes)
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        OsDisk.lock(path)
    }
}

#[derive(Debug)]
struct MappedFile {
    file: OsFile,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    /// The file has disk space allocated up to this offset, so a mapped write below it cannot find the disk full.
    filled: usize,
    mapping: Option<WritableMapping>,
    /// Covers what has been written through the mapping since the last sync.
    written: Option<Range<usize>>,
    /// Whether the file has changed in any other way since the last sync.
    needs_sync: bool,
}

impl State {
    fn persist(&mut self) -> io::Result<()> {
        self.mapping.as_ref().zip(self.written.take()).map_or(Ok(()), |(mapping, written)| mapping.persist(written))
    }
}

impl File for MappedFile {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        self.file.read_at(offset, len)
    }

    fn map(&self) -> io::Result<Bytes> {
        self.file.map()
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (state, start) = (&mut *self.state.lock(), offset as usize);
        let end = start + bytes.len();
        if end > state.filled || bytes.is_empty() {
            state.needs_sync = true;
            self.file.write_at(offset, bytes)?;
            state.filled = if start <= state.filled { end.max(state.filled) } else { state.filled };
            return Ok(());
        }
        let mapping = match &mut state.mapping {
            Some(mapping) if mapping.reaches(end) => mapping,
            // A larger mapping shares its pages with the old one, so it can persist what was written through that.
            other => other.insert(WritableMapping::new(&self.file.file, end.next_power_of_two().max(1 << 20))?),
        };
        mapping.write(start, bytes);
        state.written = Some(state.written.take().map_or(start..end, |old| old.start.min(start)..old.end.max(end)));
        Ok(())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        state.persist()?;
        (state.filled, state.needs_sync) = (state.filled.min(size as usize), true);
        self.file.set_size(size)
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.state.lock();
        state.persist()?;
        if std::mem::take(&mut state.needs_sync) { self.file.sync() } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapped_file_holds_what_a_plain_one_would() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("log");
        let (file, mut expected) = (MappedDisk.create(&path, Access::Buffered).unwrap(), Vec::new());
        let writes = [(0, 40), (40, 300_000), (48, 100), (299_000, 3 << 20), (2 << 20, 70_000), (7, 1), (4 << 20, 9)];
        for (step, (offset, len)) in (1..).zip(writes.into_iter().cycle().take(14)) {
            file.write_at(offset as u64, &vec![step; len]).unwrap();
            expected.resize(expected.len().max(offset + len), 0);
            expected[offset..offset + len].fill(step);
            match step {
                6 => {
                    file.set_size(100).unwrap();
                    expected.truncate(100);
                }
                _ if step % 2 == 1 => file.sync().unwrap(),
                _ => {}
            }
            assert!(std::fs::read(&path).unwrap() == expected, "step {step}");
        }
        assert!(file.map().unwrap() == expected);
        #[cfg(target_os = "linux")]
        assert!(std::fs::read_to_string("/proc/self/maps").unwrap().contains(path.to_str().unwrap()));
    }
}
