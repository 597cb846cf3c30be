//! Finds and deletes the staging files that interrupted writes have left in HDFS, and in a directory's log archive.
//!
//! An object is written to a *staging file* beside it, and then renamed. The writer deletes that file after a failure,
//! unless it is killed or loses the NameNode. What is left shows in the listings that file collection makes anyway. A
//! staging file counts as abandoned when enough time has passed since it was first listed, so no clocks are compared.
//! Deleting one too early loses nothing: its write fails, and is made again.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::time::Instant;

use crate::backend::DIRECTORY_STAGING_SUFFIX;
use crate::layout;

/// Longer than the timeout for writing a document of a megabyte.
const DOCUMENT_LIFETIME: Duration = Duration::from_secs(15);
/// Longer than the upload of any SST. Usually the staging file goes sooner, when its SST is found to be unused.
const SST_LIFETIME: Duration = Duration::from_hours(1);

/// The staging file for `path`. Released versions recognise this form, with a `u32` at its end.
pub(crate) fn staging_name(path: &str, number: u32) -> String {
    format!("{}{number}", staging_prefix(path))
}

fn staging_prefix(path: &str) -> String {
    let (directory, name) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
    format!("{directory}.{name}.tmp.")
}

/// If `path` is a staging file, returns the last part of the name that it was to get.
pub(crate) fn staging_target(path: &str) -> Option<&str> {
    let (name, number) = path.rsplit('/').next()?.strip_prefix('.')?.rsplit_once(".tmp.")?;
    number.parse::<u32>().ok().map(|_| name)
}

/// The staging files in the latest listing of each directory, with the time at which each was first listed.
#[derive(Default)]
pub(crate) struct StagingFiles(Mutex<BTreeMap<String, Instant>>);

impl StagingFiles {
    /// Takes note of a complete listing of `directory`.
    pub fn note<'a>(&self, directory: &str, names: impl Iterator<Item = &'a str>) {
        let is_staging = |name: &&str| staging_target(name).is_some() || name.ends_with(DIRECTORY_STAGING_SUFFIX);
        let listed = Vec::from_iter(names.filter(is_staging));
        let (prefix, now) = (format!("{directory}/"), Instant::now());
        let mut files = self.0.lock();
        let earlier: BTreeMap<_, _> = files.extract_if(.., |name, _| name.starts_with(&prefix)).collect();
        files.extend(listed.into_iter().map(|name| (name.to_owned(), earlier.get(name).copied().unwrap_or(now))));
    }

    /// The staging files of the object `path`.
    pub fn of(&self, path: &str) -> Vec<String> {
        let prefix = staging_prefix(path);
        let files = self.0.lock();
        files
            .range(prefix.clone()..)
            .map(|(name, _)| name)
            .take_while(|name| name.starts_with(&prefix))
            .cloned()
            .collect()
    }

    pub fn abandoned(&self) -> Vec<String> {
        let lifetime = |name: &str| if name.starts_with(layout::TABLES) { SST_LIFETIME } else { DOCUMENT_LIFETIME };
        let files = self.0.lock();
        files.iter().filter(|(name, listed)| listed.elapsed() >= lifetime(name)).map(|(name, _)| name.clone()).collect()
    }

    pub fn forget(&self, names: &[String]) {
        let mut files = self.0.lock();
        for name in names {
            files.remove(name);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_staging_file_is_abandoned_once_it_has_been_listed_for_longer_than_a_write_takes() {
    let files = StagingFiles::default();
    let [stuck, renamed, late] = [1, 2, 3].map(|number| staging_name("nodes/7", number));
    let sst = staging_name("tables/1/a.sst", u32::MAX);
    files.note("nodes", ["nodes/7", &stuck, &renamed].into_iter());
    files.note("tables", ["tables/1/a.sst", &sst].into_iter());
    assert!(files.abandoned().is_empty());

    tokio::time::advance(DOCUMENT_LIFETIME).await;
    files.note("nodes", [&*stuck, &late].into_iter());
    assert_eq!(files.abandoned(), [stuck]);
    assert_eq!((files.of("tables/1/a.sst"), files.of("tables/1/a")), (vec![sst.clone()], vec![]));
    tokio::time::advance(SST_LIFETIME).await;
    assert!(files.abandoned().contains(&sst));
}
