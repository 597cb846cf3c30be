//! The bugs that `--plant` can switch on.

const PATCH: &str = include_str!("../../planted/bugs.patch");
/// The patch changes this line.
const IS_PATCHED: bool = false;

/// Refuses a name that would switch nothing on, since the run would then pass as if the checks had missed the bug.
pub(super) fn parse_bug(name: &str) -> Result<String, String> {
    let calls = PATCH.split("is_planted(\"").skip(1);
    let bugs: Vec<_> = calls.filter_map(|call| Some(call.split_once('"')?.0)).collect();
    if !bugs.contains(&name) {
        Err(format!("there is no such bug: choose one of {}", bugs.join(", ")))
    } else if IS_PATCHED {
        Ok(name.to_owned())
    } else {
        Err("this build lacks sim/planted/bugs.patch: use sim/planted/run".to_owned())
    }
}
