use std::fs::{self, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::direct::{aligned_buffer, read_alignment};
use super::mapping::Mapping;
use super::{Access, DIRECT_ALIGNMENT, DirectRead, Disk, File, Lock, Space};

#[cfg(target_os = "linux")]
const O_DIRECT: i32 = libc::O_DIRECT;
#[cfg(not(target_os = "linux"))]
const O_DIRECT: i32 = 0;

/// A direct write from memory that is not aligned is copied this much at a time. Larger writes would be no faster, and
/// would double the memory of a download.
const MAX_COPY_BYTES: usize = 1 << 20;

/// The operating system's file system.
#[derive(Debug, Clone, Copy)]
pub struct OsDisk;

impl Disk for OsDisk {
    fn create_dir_all(&self, path: &Path) -> io::Result<()> {
        let path = std::path::absolute(path)?;
        let missing = path.ancestors().take_while(|dir| !dir.exists()).count();
        fs::create_dir_all(&path)?;
        path.ancestors().skip(1).take(missing).try_for_each(|parent| self.sync_dir(parent))
    }

    fn create(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        // In two steps, since a refused O_DIRECT leaves the new file behind on some file systems only.
        OpenOptions::new().write(true).create_new(true).open(path)?;
        self.open(path, access)
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        let direct = access == Access::Direct;
        let flags = if direct { O_DIRECT } else { 0 };
        match OpenOptions::new().read(true).write(true).custom_flags(flags).open(path) {
            Ok(file) => Ok(Arc::new(OsFile { alignment: direct.then(|| read_alignment(&file)), file })),
            Err(error) if direct && error.kind() == io::ErrorKind::InvalidInput => self.open(path, Access::Buffered),
            Err(error) => Err(error),
        }
    }

    fn read(&self, path: &Path) -> io::Result<Bytes> {
        fs::read(path).map(Bytes::from)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let names = fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        let mut names = names.collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        fs::File::open(dir)?.sync_all()
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        let system = rustix::fs::statvfs(dir)?;
        let bytes = |blocks: u64| blocks.saturating_mul(system.f_frsize);
        Ok(Space { total_bytes: bytes(system.f_blocks), free_bytes: bytes(system.f_bavail) })
    }

    fn occupy(&self, path: &Path, bytes: u64) -> io::Result<()> {
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(path)?;
        Ok(rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, bytes)?)
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        let file = fs::File::create(path)?;
        file.try_lock()?;
        Ok(Box::new(file))
    }
}

#[derive(Debug)]
pub(super) struct OsFile {
    pub file: fs::File,
    /// The alignment that reads need, if the file is open for direct I/O.
    pub alignment: Option<usize>,
}

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut read = DirectRead::new(self.file.as_raw_fd(), offset, len, self.alignment.unwrap_or(1));
        let mut filled = 0;
        while filled < read.needed_bytes() {
            match self.file.read_at(&mut read.buffer[filled..], read.offset + filled as u64) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(read) => filled += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(read.finish())
    }

    fn prepare_read(&self, offset: u64, len: usize) -> Option<DirectRead> {
        self.alignment.map(|alignment| DirectRead::new(self.file.as_raw_fd(), offset, len, alignment))
    }

    fn map(&self) -> io::Result<Bytes> {
        Ok(Bytes::from_owner(Mapping::for_reading(&self.file, self.size()? as usize)?))
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let is_aligned = (bytes.as_ptr().addr() | bytes.len()).is_multiple_of(DIRECT_ALIGNMENT);
        if self.alignment.is_none() || is_aligned {
            return self.file.write_all_at(bytes, offset);
        }
        let mut buffer = aligned_buffer(bytes.len().min(MAX_COPY_BYTES), DIRECT_ALIGNMENT);
        let mut end = offset;
        for part in bytes.chunks(MAX_COPY_BYTES) {
            let sectors = &mut buffer[..part.len().next_multiple_of(DIRECT_ALIGNMENT)];
            sectors[..part.len()].copy_from_slice(part);
            sectors[part.len()..].fill(0);
            self.file.write_all_at(sectors, end)?;
            end += part.len() as u64;
        }
        if bytes.len().is_multiple_of(DIRECT_ALIGNMENT) { Ok(()) } else { self.set_size(end) }
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn direct_files_take_any_length_and_are_read_at_any_offset() {
        let dir = tempfile::tempdir().unwrap();
        let data: Vec<u8> = (0..10_000u32).map(|i| (i % 251) as u8).collect();
        let file = OsDisk.create(&dir.path().join("file"), Access::Direct).unwrap();
        let mut aligned = aligned_buffer(8192, DIRECT_ALIGNMENT);
        aligned[..4096].copy_from_slice(&data[..4096]);
        file.write_at(0, &aligned[..4096]).unwrap();
        aligned[1..4097].copy_from_slice(&data[4096..8192]);
        file.write_at(4096, &aligned[1..4097]).unwrap();
        aligned[..1808].copy_from_slice(&data[8192..]);
        file.write_at(8192, &aligned[..1808]).unwrap();
        assert_eq!(file.size().unwrap(), 10_000);
        for (offset, len) in [(0, 10_000), (4095, 2), (9_999, 1), (5000, 0)] {
            assert_eq!(file.read_at(offset as u64, len).unwrap(), data[offset..offset + len]);
        }
        assert_eq!(file.read_at(9_999, 2).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }

    #[test]
    fn a_direct_write_that_is_copied_in_parts_lands_whole() {
        let dir = tempfile::tempdir().unwrap();
        let data: Vec<u8> = (0..2 * MAX_COPY_BYTES + 5000).map(|i| (i % 251) as u8).collect();
        let file = OsDisk.create(&dir.path().join("file"), Access::Direct).unwrap();
        file.write_at(4096, &data).unwrap();
        assert_eq!(file.size().unwrap(), 4096 + data.len() as u64);
        assert!(file.read_at(4096, data.len()).unwrap() == data);
    }
}
