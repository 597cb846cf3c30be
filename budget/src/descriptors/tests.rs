use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use terrace_env::disk::{Access, File, OsDisk};

use super::cached_file::OpenFiles;
use super::*;

struct Rig {
    dir: tempfile::TempDir,
    cache: FileCache,
    count: Arc<AtomicU64>,
}

impl Rig {
    fn new(capacity: usize) -> Self {
        let count = Arc::<AtomicU64>::default();
        let cache = FileCache::new(Arc::new(OsDisk), Box::new(move || capacity), count.clone());
        Self { dir: tempfile::tempdir().unwrap(), cache, count }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Creates a file that holds its own name.
    fn create(&self, name: &str) -> Arc<dyn File> {
        let file = self.cache.create(&self.path(name), Access::Direct).unwrap();
        file.write_at(0, name.as_bytes()).unwrap();
        file
    }

    /// Has every descriptor closed that can be.
    fn churn(&self) {
        let files: Vec<_> = (0..8).map(|_| self.create(&terrace_env::random::random_id().to_string())).collect();
        drop(files);
    }

    /// How many descriptors the process really has of `path`, or of files under it.
    #[cfg(target_os = "linux")]
    fn descriptors(path: &Path) -> usize {
        let targets = std::fs::read_dir("/proc/self/fd").unwrap().filter_map(|it| it.ok()?.path().read_link().ok());
        targets.filter(|target| target.starts_with(path)).count()
    }
}

fn text(file: &Arc<dyn File>) -> String {
    String::from_utf8(file.read_at(0, file.size().unwrap() as usize).unwrap().to_vec()).unwrap()
}

#[test]
#[cfg(target_os = "linux")]
fn many_files_are_written_and_read_through_few_descriptors() {
    let rig = Rig::new(4);
    let files: Vec<_> = (0..40).map(|n| rig.create(&n.to_string())).collect();
    for (n, file) in files.iter().enumerate() {
        file.sync().unwrap();
        assert_eq!(text(file), n.to_string());
        assert_eq!((Rig::descriptors(rig.dir.path()), rig.count.load(Relaxed)), (4, 4));
    }
    drop(files);
    assert_eq!((Rig::descriptors(rig.dir.path()), rig.count.load(Relaxed)), (0, 0));
}

#[test]
fn a_handle_keeps_its_file_when_the_name_moves_goes_or_is_taken() {
    let rig = Rig::new(4);
    let [moved, removed, replaced, linked] = ["moved", "removed", "replaced", "linked"].map(|name| rig.create(name));
    rig.cache.hard_link(&rig.path("linked"), &rig.path("link")).unwrap();
    rig.churn();
    rig.cache.rename(&rig.path("moved"), &rig.path("replaced")).unwrap();
    rig.cache.remove(&rig.path("removed")).unwrap();
    rig.cache.remove(&rig.path("link")).unwrap();
    rig.cache.create(&rig.path("removed"), Access::Buffered).unwrap().write_at(0, b"another").unwrap();
    rig.churn();
    assert_eq!([&moved, &removed, &replaced, &linked].map(text), ["moved", "removed", "replaced", "linked"]);
    rig.churn();
    rig.cache.remove(&rig.path("replaced")).unwrap();
    assert_eq!(text(&moved), "moved");
}

#[test]
#[cfg(target_os = "linux")]
fn a_read_in_flight_keeps_its_descriptor_and_a_mapping_needs_none() {
    let rig = Rig::new(2);
    let (file, path) = (rig.create("file"), rig.path("file"));
    // There is no such read where the file system has no direct I/O.
    let (mapping, read) = (file.map().unwrap(), file.prepare_read(0, 4));
    rig.churn();
    assert_eq!(Rig::descriptors(&path), usize::from(read.is_some()));
    drop(read);
    rig.churn();
    assert!(Rig::descriptors(&path) == 0 && file.prepare_read(0, 4).is_none());
    assert_eq!(mapping, "file");
}

#[test]
fn threads_read_the_right_files_while_they_close_each_others_descriptors() {
    let rig = Rig::new(3);
    let files: Vec<_> = (0..12).map(|n| rig.create(&n.to_string())).collect();
    std::thread::scope(|scope| {
        for step in [1, 5, 7] {
            let files = &files;
            scope.spawn(move || {
                (0..500).map(|n| n * step % 12).for_each(|n| assert_eq!(text(&files[n]), n.to_string()))
            });
        }
        for n in 0..12 {
            rig.cache.rename(&rig.path(&n.to_string()), &rig.path("renamed")).unwrap();
        }
    });
}

#[test]
fn a_call_that_finds_no_descriptor_is_repeated_and_no_other() {
    let files = OpenFiles::new(Arc::new(OsDisk), Box::new(|| 1), Arc::default());
    let mut outcomes = [Errno::MFILE, Errno::NFILE, Errno::IO].into_iter();
    let error = files.with_descriptor(|| io::Result::<()>::Err(outcomes.next().unwrap().into())).unwrap_err();
    assert_eq!(Errno::from_io_error(&error), Some(Errno::IO));
}

#[test]
fn thrift_and_grpc_share_a_half_and_neither_takes_from_http() {
    let node = Descriptors::for_node();
    let free = |it: &Descriptors| [Port::Grpc, Port::Thrift, Port::Http].map(|port| it.0.free_connections(port, 1024));
    assert_eq!(free(&node), [512, 256, 128]);
    let thrift = Vec::from_iter((0..200).map(|_| node.connection(Port::Thrift)));
    assert_eq!(free(&node), [312, 56, 128]);
    let _grpc = Vec::from_iter((0..300).map(|_| node.connection(Port::Grpc)));
    assert_eq!(free(&node), [12, 12, 128]);
    drop(thrift);
    assert_eq!(free(&node), [212, 212, 128]);
    assert_eq!(free(&Descriptors::for_gateway())[1], 768);
}
