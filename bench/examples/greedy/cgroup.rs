//! A memory cgroup beneath this process's own, so that any limits on that still hold.

use std::path::PathBuf;
use std::process::Command;

use terrace_bench::cluster::Result;
use terrace_env::fs;

/// It is removed when this is dropped, which must be after its processes have exited.
pub struct Cgroup(PathBuf);

impl Cgroup {
    pub fn create(limit_bytes: u64) -> Result<Self> {
        let own = fs::read_to_string("/proc/self/cgroup")?;
        let find = |marker| own.lines().find_map(|line| Some(line.split_once(marker)?.1));
        let (parent, limit_file, (swap_file, swap)) = match (find(":memory:"), find("0::")) {
            (Some(v1), _) => {
                (format!("/sys/fs/cgroup/memory{v1}"), "memory.limit_in_bytes", ("memory.swappiness", "0"))
            }
            (_, Some(v2)) => (format!("/sys/fs/cgroup{v2}"), "memory.max", ("memory.swap.max", "0")),
            _ => return Err("this process is in none".into()),
        };
        let path = PathBuf::from(parent).join(format!("terrace-greedy-{}", std::process::id()));
        fs::create_dir(&path).map_err(|cause| format!("cannot create {}: {cause}", path.display()))?;
        let cgroup = Self(path);
        fs::write(cgroup.0.join(limit_file), limit_bytes.to_string())
            .map_err(|cause| format!("cannot set {limit_file}: {cause}"))?;
        // A kernel without swap has no such file.
        fs::write(cgroup.0.join(swap_file), swap).ok();
        Ok(cgroup)
    }

    pub fn add(&self, pid: u32) -> Result {
        Ok(fs::write(self.0.join("cgroup.procs"), pid.to_string())?)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // Its files cannot be removed one by one, as `remove_dir_all` would try to.
        Command::new("rmdir").arg(&self.0).status().ok();
    }
}
