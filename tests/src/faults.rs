//! The test's side of the faults that a debug build can be given. `docs/testing.md` lists them.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::{Server, files_in};

impl Server {
    pub(crate) fn faults(&self) -> PathBuf {
        self.data.with_extension("faults")
    }

    /// Lets faults be injected into this server, from its next start on.
    pub fn allow_faults(&self) -> &Self {
        fs::create_dir_all(self.faults()).unwrap();
        self
    }

    pub fn begin_fault(&self, fault: &str) {
        self.begin_fault_of(fault, 0);
    }

    /// Begins a fault that has an amount, such as a clock's offset. The rename keeps the server from reading half a
    /// number.
    pub fn begin_fault_of(&self, fault: &str, amount: i64) {
        let draft = self.faults().join(fault).with_extension("draft");
        fs::write(&draft, amount.to_string()).and_then(|()| fs::rename(draft, self.faults().join(fault))).unwrap();
    }

    /// Ends a fault, and returns whether it was still on. The server itself ends a one-time fault when it strikes.
    pub fn end_fault(&self, fault: &str) -> bool {
        fs::remove_file(self.faults().join(fault)).is_ok()
    }

    /// Leaves the server's disk no free byte, until the fault `disk-size` is ended.
    pub fn fill_disk(&self) {
        let used: u64 = files_in(&self.data).iter().flat_map(fs::metadata).map(|file| file.len()).sum();
        self.begin_fault_of("disk-size", used as i64);
    }

    /// The server's local copies of SSTs.
    pub(crate) fn table_files(&self) -> Vec<PathBuf> {
        let mut files = files_in(self.data.join("fast"));
        files.retain(|file| file.extension().is_some_and(|extension| extension == "sst"));
        files
    }
}

/// Flips a bit in place, at `offset` modulo the file's size. Returns false if the file is gone.
pub fn flip_bit(path: &Path, offset: u64) -> bool {
    let Ok(file) = fs::File::options().read(true).write(true).open(path) else { return false };
    let (offset, mut byte) = (offset % file.metadata().unwrap().len().max(1), [0]);
    file.read_exact_at(&mut byte, offset).and_then(|()| file.write_all_at(&[byte[0] ^ 0x10], offset)).is_ok()
}
