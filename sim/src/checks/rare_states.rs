//! The names of all [rare states](terrace_env::rare_state). A long run fails unless it reaches each.

/// Sorted.
pub const RARE_STATES: &[&str] = &[
    "a blank replica is filled by a snapshot",
    "a blank replica is refused before its split",
    "a broken chain of fences is asked again",
    "a call fails after some of its mutations were applied",
    "a change stream is divided where the archive's regions were",
    "a change stream reads the archive",
    "a change stream waits for the archive",
    "a committed command is refused",
    "a committed write is skipped as outdated",
    "a damaged local SST is fetched again",
    "a damaged log is set aside",
    "a follower catches up by a snapshot",
    "a frozen region is thawed",
    "a leader is elected in a joint configuration",
    "a leader withholds its log from a follower",
    "a leader without a quorum steps down",
    "a learner applies a split",
    "a log that is over its budget waits for the archive",
    "a merge is aborted",
    "a merge unites two records of one write",
    "a new leader flushes a memtable that was sealed before",
    "a pause of writes times out",
    "a range delete is retried on keys that it has deleted",
    "a region flushes because its quorum is leaving",
    "a region is given a mutation that it has applied already",
    "a region is salvaged",
    "a replayed edit is skipped",
    "a replica without a leader archives its changes",
    "a replica without a leader is unloaded",
    "a restore replays the changes of a table's former id",
    "a retry is answered by the new child of a split",
    "a retry is answered from the session table",
    "a retry of a transaction is answered from the session table",
    "a scheduled run is resumed",
    "a sick follower is left behind",
    "a sick server hands a leadership over",
    "a snapshot takes a follower past a split or a merge",
    "a snapshot takes a follower past several splits and merges",
    "a snapshot that waits for the archive is replaced by a later one",
    "a snapshot waits for the child of a split to commit",
    "a standby is copied again",
    "a standby is sent a change that it has",
    "a standby refuses a former worker",
    "a table is purged while it is closing",
    "a table that cannot be fenced keeps its files",
    "a torn write is cut off the log",
    "a transaction conflicts",
    "a transfer of leadership fails halfway",
    "a voter that missed a split gets a blank replica",
    "a write disturbs a read of its row group",
    "a write is refused for overload",
    "a write to a hot row is skipped with the one that it built on",
    "a write waits for the archive",
    "an SST in the store is restored from a local copy",
    "an SST is moved out of its pack",
    "an edit is refused as outdated",
    "an edit of the hot levels meets another revision",
    "an export avoids the name of a file that is being deleted",
    "an interrupted merge is resumed",
    "an old copy of a log is set aside",
    "new masters adopt a table from its regions",
    "objects of the archive are rewritten",
    "the collector writes a checkpoint again",
    "the copy of a standby goes on with the files that are left",
    "the entries of a stuck group are rewritten",
    "writes to a hot row share a log entry",
];

#[cfg(test)]
#[allow(clippy::disallowed_methods, reason = "the test reads the repository")]
mod tests {
    use std::fs;
    use std::path::Path;

    use super::*;

    const CRATES: [&str; 7] = ["client", "engine", "master", "raft", "regionserver", "server", "store"];

    fn add_names(path: &Path, names: &mut Vec<String>) {
        if path.is_dir() {
            return fs::read_dir(path).unwrap().for_each(|entry| add_names(&entry.unwrap().path(), names));
        }
        let source = String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned();
        names.extend(source.split("rare_state(").skip(1).map(|call| call.split('"').nth(1).unwrap().to_owned()));
    }

    #[test]
    fn the_list_names_each_call_in_the_product_once() {
        let (root, mut names) = (Path::new(env!("CARGO_MANIFEST_DIR")).join(".."), Vec::new());
        CRATES.iter().for_each(|name| add_names(&root.join(name).join("src"), &mut names));
        names.sort();
        assert_eq!(names, RARE_STATES);
    }
}
