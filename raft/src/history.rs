//! Tells a node's current log from an older copy of it, and remembers how far other nodes' logs have got.
//!
//! Raft is safe only if a node never forgets a vote or an entry, and a log that is restored from a copy has
//! forgotten both. So a node publishes *marks*: durable positions of its log, each with the *run* that reached it. A
//! run lasts from one start of the process to the next, and has a random id. Whoever has *witnessed* a mark can later
//! check that the node's history includes it. Positions alone would not do, since an old copy that runs for a while
//! overtakes them.
//!
//! ```text
//! history: | version u8 | HistoryFile | CRC-32C of both, u32 |
//! ```

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use terrace_common::codec::crc32c;
use terrace_common::{Error, NodeId, Result};
use terrace_env::disk::{Access, Disk, replace_file};
use terrace_env::random::random_id;
use terrace_env::thread;
use terrace_proto::cluster::{HistoryFile, LogHistory, LogMark};
use tokio::sync::watch;

use crate::log::LogPosition;

const FILE: &str = "history";
/// How many runs a node remembers. A mark from an older run is checked by its position alone, and each run that is
/// remembered adds 30 bytes to the messages that carry the history.
const MAX_RUNS: usize = 16;

pub struct History {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    log_end: watch::Receiver<LogPosition>,
    /// Where the log ended when this process opened it, and so where the previous run ended.
    opened_at: LogPosition,
    /// Whether this process's own run is durable. Until then, no position beyond `opened_at` is shown to anyone.
    has_begun: AtomicBool,
    current: Mutex<HistoryFile>,
    /// What the file holds. It is locked while the file is written.
    saved: Mutex<HistoryFile>,
}

fn position(mark: &LogMark) -> LogPosition {
    LogPosition { segment: mark.segment, offset: mark.offset }
}

/// Whether a log whose runs began at `starts`, and which ends at `end`, has passed through `mark`.
fn includes(starts: &[LogMark], end: LogPosition, mark: &LogMark) -> bool {
    let is_own_run = match starts.iter().find(|start| start.run_number == mark.run_number) {
        Some(start) => start.run_id == mark.run_id,
        None => starts.first().is_none_or(|oldest| mark.run_number < oldest.run_number),
    };
    let end_of_run = starts.iter().find(|start| start.run_number > mark.run_number).map_or(end, position);
    is_own_run && position(mark) <= end_of_run
}

impl History {
    /// Blocks. A file that is missing, damaged or another node's gives an empty history.
    pub(crate) fn open(disk: Arc<dyn Disk>, dir: &Path, node: NodeId, log_end: watch::Receiver<LogPosition>) -> Self {
        let path = dir.join(FILE);
        let stored = read(&*disk, &path).unwrap_or_else(|error| {
            tracing::warn!("{error}; it is written anew");
            HistoryFile::default()
        });
        // The marks of other nodes stay valid, even if an earlier node in this directory witnessed them.
        let file = match stored.node_id == node.0 {
            true => stored,
            false => HistoryFile { node_id: node.0, witnessed: stored.witnessed, ..HistoryFile::default() },
        };
        let opened_at = *log_end.borrow();
        Self {
            disk,
            path,
            log_end,
            opened_at,
            has_begun: false.into(),
            current: Mutex::new(file.clone()),
            saved: Mutex::new(file),
        }
    }

    /// Changes whenever more of the log has become durable.
    pub fn log_end(&self) -> watch::Receiver<LogPosition> {
        self.log_end.clone()
    }

    /// Whether this node's log has passed through `mark`. If not, the log is an old copy.
    pub fn includes(&self, mark: &LogMark) -> bool {
        let current = self.current.lock();
        includes(&current.starts, self.end_of_last_run(), mark)
    }

    /// The caller must hold the lock on `current`, so that no run begins between reading the runs and this position.
    fn end_of_last_run(&self) -> LogPosition {
        if self.has_begun.load(Relaxed) { *self.log_end.borrow() } else { self.opened_at }
    }

    /// The history that this node sends to others.
    pub fn describe(&self) -> LogHistory {
        let current = self.current.lock();
        let (starts, LogPosition { segment, offset }) = (current.starts.clone(), self.end_of_last_run());
        LogHistory { end: starts.last().map(|start| LogMark { segment, offset, ..*start }), starts }
    }

    /// Begins a run with a number above both `known_number` and this node's last run. Blocks. The run is shown to
    /// others only once it is durable, or a power cut would make the node look like an old copy.
    pub fn begin_run(&self, known_number: u64) -> Result<()> {
        let mut saved = thread::lock(&self.saved);
        let mut file = self.current.lock().clone();
        // If the file has been lost, others may have seen a few later runs than the caller knows of.
        let last_number = file.starts.last().map_or(known_number.saturating_add(MAX_RUNS as u64), |it| it.run_number);
        let run_number = last_number.max(known_number).saturating_add(1);
        let LogPosition { segment, offset } = self.opened_at;
        file.starts.push(LogMark { run_number, run_id: random_id(), segment, offset });
        file.starts.drain(..file.starts.len().saturating_sub(MAX_RUNS));
        self.write(&file)?;
        let mut current = self.current.lock();
        current.starts.clone_from(&file.starts);
        self.has_begun.store(true, Relaxed);
        *saved = file;
        Ok(())
    }

    /// The latest mark that this node has seen of another.
    pub fn witnessed(&self, node: NodeId) -> Option<LogMark> {
        self.current.lock().witnessed.get(&node.0).copied()
    }

    /// Checks another node's history, and remembers its latest mark. Returns false, and remembers nothing, for an old
    /// copy.
    pub fn witness(&self, node: NodeId, history: &LogHistory) -> bool {
        let Some(end) = history.end else { return true };
        let witnessed = &mut self.current.lock().witnessed;
        let known = witnessed.entry(node.0).or_insert(end);
        // Within the node's latest run the position is not checked, since a message with a lower one may just be late.
        // The other node checks the position itself, when it is sent the mark that was witnessed.
        let is_current = includes(&history.starts, LogPosition { segment: u64::MAX, offset: u64::MAX }, known);
        if is_current && (end.run_number, position(&end)) > (known.run_number, position(known)) {
            *known = end;
        }
        is_current
    }

    /// The evidence that the log is an old copy, if an earlier process has found any.
    pub fn stale_reason(&self) -> Option<String> {
        Some(self.current.lock().stale_reason.clone()).filter(|reason| !reason.is_empty())
    }

    /// Takes effect at the next [`Self::save`].
    pub fn mark_stale(&self, reason: &str) {
        reason.clone_into(&mut self.current.lock().stale_reason);
    }

    /// Writes the file, if anything has changed. Blocks.
    pub fn save(&self) -> Result<()> {
        let mut saved = thread::lock(&self.saved);
        let file = self.current.lock().clone();
        if file != *saved {
            self.write(&file)?;
            *saved = file;
        }
        Ok(())
    }

    fn write(&self, file: &HistoryFile) -> Result<()> {
        let body = terrace_proto::encode_stored(file);
        let bytes = [&body[..], &crc32c(&body).to_le_bytes()].concat();
        replace_file(&*self.disk, &self.path, &bytes).map_err(|cause| Error::io("write", &self.path, cause))
    }
}

fn read(disk: &dyn Disk, path: &Path) -> Result<HistoryFile> {
    let bytes = match disk.open(path, Access::Buffered).and_then(|file| file.read_at(0, file.size()? as usize)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(HistoryFile::default()),
        bytes => bytes.map_err(|cause| Error::io("read", path, cause))?,
    };
    let what = path.display().to_string();
    match bytes.split_last_chunk() {
        Some((body, checksum)) if crc32c(body) == u32::from_le_bytes(*checksum) => {
            terrace_proto::decode_stored(&what, bytes.slice_ref(body))
        }
        _ => Err(Error::corrupt(format!("{what} is damaged"))),
    }
}

#[cfg(test)]
mod tests {
    use terrace_env::sim::SimDisk;

    use super::*;

    const NODE: NodeId = NodeId(1);

    /// A node that has begun a run with its log at `offset`.
    fn start(disk: &SimDisk, offset: u64) -> (History, watch::Sender<LogPosition>) {
        let (log, log_end) = watch::channel(LogPosition { segment: 1, offset });
        disk.create_dir_all("/data".as_ref()).unwrap();
        let history = History::open(Arc::new(disk.clone()), "/data".as_ref(), NODE, log_end);
        history.begin_run(0).unwrap();
        (history, log)
    }

    fn advance(history: &History, log: &watch::Sender<LogPosition>, offset: u64) -> LogMark {
        log.send_replace(LogPosition { segment: 1, offset });
        history.describe().end.unwrap()
    }

    #[test]
    fn a_copy_of_a_running_node_is_detected_even_after_it_has_overtaken_the_mark() {
        let disk = SimDisk::default();
        let (first, log) = start(&disk, 100);
        let (early, late) = (advance(&first, &log, 200), advance(&first, &log, 300));
        let (copy, log) = start(&disk, 200);
        advance(&copy, &log, 900);
        assert!(copy.includes(&early) && !copy.includes(&late));

        let (witness, _) = start(&SimDisk::default(), 0);
        assert!(witness.witness(NODE, &first.describe()) && !witness.witness(NODE, &copy.describe()));
        assert_eq!(witness.witnessed(NODE), Some(late));
    }

    #[test]
    fn of_two_copies_of_a_stopped_node_only_the_first_to_be_seen_counts() {
        let disk = SimDisk::default();
        start(&disk, 100);
        let path = Path::new("/data/history");
        let stopped = disk.open(path, Access::Buffered).and_then(|it| it.read_at(0, it.size()? as usize)).unwrap();
        let (one, _) = start(&disk, 100);
        replace_file(&disk, path, &stopped).unwrap();
        assert!(!start(&disk, 100).0.includes(&one.describe().end.unwrap()));
    }

    #[test]
    fn what_a_node_shows_before_its_run_is_durable_is_not_held_against_it() {
        let (disk, (witness, _)) = (SimDisk::default(), start(&SimDisk::default(), 0));
        start(&disk, 100);
        let (log, log_end) = watch::channel(LogPosition { segment: 1, offset: 200 });
        let restarted = History::open(Arc::new(disk.clone()), "/data".as_ref(), NODE, log_end);
        assert_eq!(advance(&restarted, &log, 300).offset, 200);
        assert!(witness.witness(NODE, &restarted.describe()));
        restarted.begin_run(0).unwrap();
        assert!(restarted.includes(&witness.witnessed(NODE).unwrap()) && witness.witness(NODE, &restarted.describe()));
        assert_eq!(witness.witnessed(NODE).unwrap().offset, 300);
    }

    #[test]
    fn restarts_a_lost_file_and_a_late_message_make_no_node_stale() {
        let (disk, (witness, _)) = (SimDisk::default(), start(&SimDisk::default(), 0));
        let (first, log) = start(&disk, 100);
        let (late_message, mark) = (first.describe(), advance(&first, &log, 200));
        assert!(witness.witness(NODE, &first.describe()) && witness.witness(NODE, &late_message));
        assert_eq!(witness.witnessed(NODE), Some(mark));
        assert!((0..2 * MAX_RUNS).all(|_| start(&disk, 200).0.includes(&mark)));

        replace_file(&disk, "/data/history".as_ref(), b"damaged").unwrap();
        let log_end = watch::channel(LogPosition { segment: 1, offset: 200 }).1;
        let rewritten = History::open(Arc::new(disk), "/data".as_ref(), NODE, log_end);
        rewritten.begin_run(mark.run_number).unwrap();
        assert!(rewritten.includes(&mark) && witness.witness(NODE, &rewritten.describe()));
    }
}
