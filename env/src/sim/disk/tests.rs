use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use terrace_common::Result;

use super::directory::{Directory, Entry, Inode, MAX_UNSYNCED_CHANGES};
use super::{DiskFault, SimDisk};
use crate::disk::{Access, Disk, File, replace_file};
use crate::sim::{Host, now, run, sleep};
use crate::{local_disk, task};

const SEEDS: u64 = 200;
const SECOND: Duration = Duration::from_secs(1);

fn path(path: &str) -> &Path {
    Path::new(path)
}

/// A disk whose file `/d/f` durably has these bytes.
fn disk_with(bytes: &[u8]) -> (SimDisk, Arc<dyn File>) {
    let disk = SimDisk::default();
    replace_file(&disk, path("/d/f"), bytes).unwrap();
    let file = disk.open(path("/d/f"), Access::Buffered).unwrap();
    (disk, file)
}

/// All that `look` finds after some power loss.
fn outcomes<T: Ord>(disk: &SimDisk, look: impl Fn(SimDisk) -> T) -> Vec<T> {
    (0..SEEDS).map(|seed| look(disk.crash(seed))).collect::<BTreeSet<_>>().into_iter().collect()
}

fn file_outcomes(disk: &SimDisk) -> Vec<Vec<u8>> {
    outcomes(disk, |disk| disk.read(path("/d/f")).unwrap().to_vec())
}

#[test]
fn a_power_loss_keeps_or_loses_each_unsynced_sector_whole() {
    let (disk, file) = disk_with(&[1; 1536]);
    file.write_at(0, &[2; 1024]).unwrap();
    let sectors = |[a, b]: [u8; 2]| [[a; 512], [b; 512], [1; 512]].concat();
    assert_eq!(file_outcomes(&disk), [[1, 1], [1, 2], [2, 1], [2, 2]].map(sectors));
}

#[test]
fn a_power_loss_may_undo_a_change_of_length_and_never_touches_the_synced_bytes_before_it() {
    let (disk, file) = disk_with(&[1; 700]);
    file.write_at(700, &[2; 700]).unwrap();
    let found = file_outcomes(&disk);
    assert!(found.iter().all(|bytes| bytes[..700] == [1; 700] && !bytes[700..].contains(&1)));
    assert!(found.iter().any(|bytes| bytes.len() == 700) && found.iter().any(|bytes| bytes[700..] == [2; 700]));

    let (disk, file) = disk_with(&[1; 1400]);
    file.set_size(700).unwrap();
    let found = file_outcomes(&disk);
    assert!(found.iter().flatten().all(|byte| *byte == 1));
    assert_eq!((found[0].len(), found.last().unwrap().len()), (700, 1400));
}

#[test]
fn after_a_failed_sync_only_what_is_written_again_becomes_durable() {
    let (disk, file) = disk_with(&[1; 1024]);
    file.write_at(0, &[2; 1024]).unwrap();
    disk.fail_next_sync();
    file.sync().unwrap_err();
    file.write_at(512, &[3; 512]).unwrap();
    file.sync().unwrap();
    assert_eq!(file.read_at(0, 1).unwrap(), [2][..]);
    assert_eq!(file_outcomes(&disk), [[[1; 512], [3; 512]].concat()]);
}

#[test]
fn a_directory_is_renamed_atomically_with_its_files_and_durably_once_its_parent_is_synced() {
    for is_synced in [false, true] {
        let (disk, _) = disk_with(b"bytes");
        disk.rename(path("/d"), path("/e")).unwrap();
        assert_eq!(disk.list(path("/d")).unwrap_err().kind(), ErrorKind::NotFound);
        if is_synced {
            disk.sync_dir(path("/")).unwrap();
        }
        let possible = [[path("/d/f")], [path("/e/f")]];
        assert_eq!(outcomes(&disk, |disk| disk.files_under("/")), possible[usize::from(is_synced)..]);
    }
}

#[test]
fn a_deleted_file_is_freed_although_its_directory_is_never_synced() {
    let (mut directory, file) = (Directory::default(), Inode::default());
    directory.change(vec![("file".into(), Some(Entry::File(file.clone())))]);
    (0..=MAX_UNSYNCED_CHANGES).for_each(|_| directory.change(vec![("file".into(), None)]));
    assert_eq!(Arc::strong_count(&file), 1);
}

#[test]
fn a_copy_is_independent_and_durable_and_keeps_hard_links() {
    let (disk, file) = disk_with(b"old");
    disk.hard_link(path("/d/f"), path("/d/g")).unwrap();
    file.write_at(0, b"new").unwrap();
    let copy = disk.copy();
    file.write_at(0, b"bad").unwrap();
    disk.restore(&copy);
    assert!(disk.flip_bit(path("/d/g"), 3));
    assert_eq!(disk.read(path("/d/f")).unwrap(), b"~ew"[..]);
    assert_eq!(file_outcomes(&copy), [b"new"]);
}

/// Runs `work` on a thread of a new process.
fn on<T: Send + 'static>(
    host: &Host,
    work: impl FnOnce(&dyn Disk) -> T + Send + 'static,
) -> tokio::task::JoinHandle<Result<T>> {
    host.start().spawn(async { task::blocking(|| Ok(work(&*local_disk()))).await })
}

fn create_files(disk: &dyn Disk) {
    (0..9).for_each(|name| drop(disk.create(path(&format!("/{name}")), Access::Buffered).unwrap()));
}

#[test]
fn a_crash_comes_at_the_chosen_change_and_nothing_later_takes_effect() {
    run(1, async {
        let host = Host::new("killed");
        host.disk().begin(DiskFault::Kill { after: 3 });
        on(&host, create_files);
        sleep(SECOND).await;
        assert!(host.process().is_none() && !host.disk().end(DiskFault::Kill { after: 3 }));
        assert_eq!(host.disk().files().files_under("/").len(), 4);

        let host = Host::new("unplugged");
        host.disk().begin(DiskFault::PowerLoss { after: 8 });
        on(&host, create_files);
        sleep(SECOND).await;
        assert!(host.process().is_none() && (1..9).contains(&host.disk().files().files_under("/").len()));
    });
}

#[test]
fn a_hung_disk_holds_calls_until_it_heals_and_a_slow_one_delays_syncs() {
    run(1, async {
        let host = Host::new("host");
        host.disk().begin(DiskFault::Hung);
        host.disk().begin(DiskFault::Slow(SECOND));
        let work = on(&host, |disk| replace_file(disk, path("/f"), b"bytes"));
        sleep(10 * SECOND).await;
        assert!(host.disk().files().files_under("/").is_empty() && host.disk().end(DiskFault::Hung));
        work.await.unwrap().unwrap().unwrap();
        assert_eq!(now().as_secs(), 12);
    });
}

#[test]
fn faults_that_happen_once_strike_only_their_own_files_and_calls() {
    run(1, async {
        let host = Host::new("host");
        for fault in [DiskFault::FailedWrite, DiskFault::FailedSync, DiskFault::FailedRead] {
            host.disk().begin(fault("/bad"));
        }
        host.disk().begin(DiskFault::FlippedBit);
        let work = on(&host, |disk| {
            let attempt = |name, access| {
                let file = disk.create(path(name), access).unwrap();
                [file.write_at(0, &[0; 9]).is_ok(), file.sync().is_ok(), file.map().is_ok()]
            };
            assert_eq!(attempt("/good/a", Access::Buffered), [true; 3]);
            assert_eq!(attempt("/bad/a", Access::Buffered), [false; 3]);
            assert_eq!(attempt("/bad/b", Access::Direct), [true; 3]);
            let ones = |name| disk.read(path(name)).unwrap().iter().map(|byte| byte.count_ones()).sum::<u32>();
            assert_eq!((ones("/good/a"), ones("/bad/b")), (0, 1));
        });
        work.await.unwrap().unwrap();
    });
}

#[test]
fn a_full_disk_refuses_growth_until_a_file_is_removed() {
    run(1, async {
        let host = Host::new("host");
        let disk = host.disk().files();
        disk.occupy(path("/reserve"), 100).unwrap();
        host.disk().begin(DiskFault::Full { free_bytes: 10 });
        let file = disk.create(path("/f"), Access::Buffered).unwrap();
        file.write_at(0, &[1; 10]).and_then(|()| file.write_at(0, &[2; 10])).unwrap();
        assert_eq!(file.write_at(10, &[1]).unwrap_err().kind(), ErrorKind::StorageFull);
        disk.remove(path("/reserve")).unwrap();
        assert_eq!(disk.space(path("/")).unwrap().free_bytes, 100);
        host.disk().heal();
        file.write_at(10, &[1; 1000]).unwrap();
    });
}
