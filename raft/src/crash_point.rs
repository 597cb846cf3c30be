//! Named places at which a test can hold a task of a debug build, and kill servers meanwhile.

/// The test arms a point by creating the file `<step>.<moment>` in the folder that `TERRACE_CRASH_POINTS` names.
/// The first task to get there renames it to `<step>.<moment>.<process id>`, and waits until that file is gone.
/// With `@<process id>` after its name, the file arms the point in one process only.
#[cfg(debug_assertions)]
pub async fn crash_point(step: &str, moment: &str) {
    use std::path::PathBuf;
    use std::sync::LazyLock;

    static FOLDER: LazyLock<Option<PathBuf>> =
        LazyLock::new(|| std::env::var_os("TERRACE_CRASH_POINTS").map(Into::into));
    let Some(folder) = &*FOLDER else { return };
    let reached = folder.join(format!("{step}.{moment}.{}", std::process::id()));
    let names = [format!("{step}.{moment}"), format!("{step}.{moment}@{}", std::process::id())];
    if names.iter().any(|name| std::fs::rename(folder.join(name), &reached).is_ok()) {
        while reached.exists() {
            terrace_env::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    }
}

/// A release build has no crash points.
#[cfg(not(debug_assertions))]
pub async fn crash_point(_step: &str, _moment: &str) {}
