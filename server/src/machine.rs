//! Finds out how much memory this process may use: the machine's RAM, or less if a cgroup limits it.

use std::path::{Component, Path, PathBuf};

/// cgroup v1 reports "no limit" as a number just under 2^63.
const UNLIMITED_BYTES: u64 = 1 << 62;

/// `None` where `/proc` does not say, as on systems other than Linux.
pub(crate) fn memory_bytes() -> Option<u64> {
    memory_bytes_from(&|path| terrace_env::fs::read_to_string(path).ok())
}

/// Returns a file's contents, or `None` if it cannot be read.
type ReadFile<'a> = &'a dyn Fn(&Path) -> Option<String>;

/// The lowest of the RAM and the limits of this process's cgroup and its ancestors. What cannot be read or parsed counts
/// as no limit.
fn memory_bytes_from(read: ReadFile) -> Option<u64> {
    let proc = |path: &str| read(Path::new(path)).unwrap_or_default();
    let ram = field(&proc("/proc/meminfo"), "MemTotal:").and_then(|kib| kib.checked_mul(1024));
    let (cgroups, mounts) = (proc("/proc/self/cgroup"), proc("/proc/self/mountinfo"));
    let limits = mounts.lines().filter_map(CgroupMount::parse).filter_map(|mount| mount.limit(&cgroups, read));
    limits.chain(ram).filter(|&bytes| bytes < UNLIMITED_BYTES).min()
}

#[derive(Debug, Clone, Copy)]
enum CgroupVersion {
    V1,
    V2,
}

/// A mounted cgroup hierarchy that can limit memory. A machine may have one of each version.
#[derive(Debug)]
struct CgroupMount {
    version: CgroupVersion,
    /// The cgroup that is mounted. In a container this is often the container's own, and not the hierarchy's root.
    root: PathBuf,
    mount_point: PathBuf,
}

impl CgroupMount {
    /// Takes a line of `mountinfo`: `ID PARENT DEVICE ROOT MOUNT_POINT ... - TYPE SOURCE OPTIONS`.
    fn parse(line: &str) -> Option<Self> {
        let (mount, file_system) = line.split_once(" - ")?;
        let version = match file_system.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => CgroupVersion::V2,
            ["cgroup", _, options] if has_memory_controller(options) => CgroupVersion::V1,
            _ => return None,
        };
        let mut paths = mount.split(' ').skip(3).map(unescape);
        Some(Self { version, root: paths.next()?, mount_point: paths.next()? })
    }

    /// The lowest limit from this process's cgroup up to the mounted one. `cgroups` is `/proc/self/cgroup`.
    fn limit(&self, cgroups: &str, read: ReadFile) -> Option<u64> {
        let cgroup = cgroups.lines().find_map(|line| self.cgroup_in(line))?;
        let below_root = cgroup.strip_prefix(&self.root).ok()?;
        // The process is outside its cgroup namespace, so the mounted limits are not its own.
        if below_root.components().any(|component| component == Component::ParentDir) {
            return None;
        }
        below_root.ancestors().filter_map(|cgroup| self.limit_in(&self.mount_point.join(cgroup), read)).min()
    }

    /// The path in a line of the form `ID:CONTROLLERS:PATH`, if the line is about this hierarchy.
    fn cgroup_in<'a>(&self, line: &'a str) -> Option<&'a Path> {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let is_this_hierarchy = match self.version {
            CgroupVersion::V1 => has_memory_controller(controllers),
            CgroupVersion::V2 => controllers.is_empty(),
        };
        is_this_hierarchy.then(|| Path::new(path))
    }

    fn limit_in(&self, dir: &Path, read: ReadFile) -> Option<u64> {
        let number = |name: &str| read(&dir.join(name))?.trim().parse::<u64>().ok();
        let limits = match self.version {
            // The second figure also covers ancestors above the mounted cgroup.
            CgroupVersion::V1 => [
                number("memory.limit_in_bytes"),
                read(&dir.join("memory.stat")).and_then(|stat| field(&stat, "hierarchical_memory_limit")),
            ],
            // Above `memory.high` the kernel throttles the process. Both files say `max` for no limit.
            CgroupVersion::V2 => [number("memory.max"), number("memory.high")],
        };
        limits.into_iter().flatten().min()
    }
}

fn has_memory_controller(list: &str) -> bool {
    list.split(',').any(|name| name == "memory")
}

/// The number that follows `name` at the start of a line.
fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        if words.next()? == name { words.next()?.parse().ok() } else { None }
    })
}

/// `mountinfo` writes these four characters in octal. The backslash goes last, so that it cannot start another escape.
fn unescape(path: &str) -> PathBuf {
    path.replace(r"\040", " ").replace(r"\011", "\t").replace(r"\012", "\n").replace(r"\134", r"\").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    const RAM: u64 = 16 << 20;
    const V2: &str = "30 23 0:26 / /cg rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate";
    const V1: &str = "37 36 0:33 / /cg/cpu rw - cgroup cgroup rw,cpu\n\
                      40 36 0:36 / /cg/memory rw - cgroup cgroup rw,memory\n\
                      46 36 0:42 / /cg/unified rw - cgroup2 cgroup2 rw";
    const V1_UNLIMITED: &str = "9223372036854771712\n";

    /// Of two files with one name, the one in `files` is read.
    fn memory(mounts: &str, cgroups: &str, files: &[(&str, &str)]) -> Option<u64> {
        let proc = [
            ("/proc/meminfo", "MemTotal:       16384 kB\nMemFree:         100 kB\n"),
            ("/proc/self/mountinfo", mounts),
            ("/proc/self/cgroup", cgroups),
        ];
        memory_bytes_from(&|path| Some(files.iter().chain(&proc).find(|file| Path::new(file.0) == path)?.1.to_owned()))
    }

    #[test]
    fn without_a_lower_limit_it_is_the_ram() {
        assert_eq!(memory("", "", &[]), Some(RAM));
        assert_eq!(memory(V2, "0::/a\n", &[("/cg/a/memory.max", "max\n")]), Some(RAM));
        assert_eq!(memory(V2, "0::/a\n", &[("/cg/a/memory.max", "999999999999\n")]), Some(RAM));
        assert_eq!(memory(V1, "4:memory:/\n0::/\n", &[("/cg/memory/memory.limit_in_bytes", V1_UNLIMITED)]), Some(RAM));
    }

    #[test]
    fn the_lowest_limit_of_nested_v2_cgroups_holds() {
        let files = [
            ("/cg/a/b/c:d/memory.max", "9000\n"),
            ("/cg/a/b/memory.max", "max\n"),
            ("/cg/a/memory.max", "5000\n"),
            ("/cg/a/other/memory.high", "1000\n"),
        ];
        assert_eq!(memory(V2, "0::/a/b/c:d\n", &files), Some(5000));
        assert_eq!(memory(V2, "0::/a/other\n", &files), Some(1000));
    }

    #[test]
    fn the_lowest_limit_of_nested_v1_cgroups_holds_beside_an_empty_v2_hierarchy() {
        let files = [
            ("/cg/memory/a/b/memory.limit_in_bytes", V1_UNLIMITED),
            ("/cg/memory/a/memory.limit_in_bytes", "5000\n"),
            ("/cg/memory/other/memory.limit_in_bytes", "1000\n"),
        ];
        assert_eq!(memory(V1, "9:name=systemd:/other\n5:cpu:/other\n4:memory:/a/b\n0::/\n", &files), Some(5000));
    }

    #[test]
    fn a_container_sees_its_own_cgroup_at_the_mount_point() {
        assert_eq!(memory(V2, "0::/\n", &[("/cg/memory.max", "7000\n")]), Some(7000));
        assert_eq!(memory(V2, "0::/../other\n", &[("/cg/memory.max", "7000\n")]), Some(RAM));

        let mounts = r"40 36 0:36 /pod/a\134x2db /my\040cg ro master:9 - cgroup cgroup rw,cpu,memory";
        let (cgroups, own) = (r"4:cpu,memory:/pod/a\x2db", ("/my cg/memory.limit_in_bytes", "7000\n"));
        let hidden_parent = ("/my cg/memory.stat", "cache 1\nhierarchical_memory_limit 6000\n");
        assert_eq!(memory(mounts, cgroups, &[own]), Some(7000));
        assert_eq!(memory(mounts, cgroups, &[own, hidden_parent]), Some(6000));
        assert_eq!(memory(mounts, "4:cpu,memory:/elsewhere", &[own]), Some(RAM));
    }

    #[test]
    fn what_is_missing_or_malformed_is_no_limit() {
        assert_eq!(memory_bytes_from(&|_| None), None);
        assert_eq!(memory(" - cgroup2\n - cgroup\nx", "0\n::", &[]), Some(RAM));
        assert_eq!(memory(V2, "0::/", &[("/cg/memory.max", "-1")]), Some(RAM));
        let files = [("/proc/meminfo", "MemTotal: many"), ("/cg/memory/memory.limit_in_bytes", V1_UNLIMITED)];
        assert_eq!(memory(V1, "4:memory:/", &files), None);
    }
}
