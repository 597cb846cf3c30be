//! Named places at which a test can suspend a task of a debug build, and kill servers meanwhile.

/// Suspends the calling task if a test has armed this point.
///
/// The test arms it by creating the file `<step>.<moment>` in the directory that `TERRACE_CRASH_POINTS` names. The first
/// task to get there renames that file to `<step>.<moment>.<process id>`, and waits until the test removes it. A
/// simulation uses `sim::CrashPoint`.
#[cfg(debug_assertions)]
pub async fn crash_point(step: &str, moment: &str) {
    use std::path::PathBuf;
    use std::sync::LazyLock;

    #[cfg(feature = "sim")]
    if let Some(process) = crate::sim::Process::current() {
        return crate::sim::hooks::wait_at(&format!("{step}.{moment}"), process.host()).await;
    }
    static DIRECTORY: LazyLock<Option<PathBuf>> =
        LazyLock::new(|| std::env::var_os("TERRACE_CRASH_POINTS").map(Into::into));
    let Some(directory) = &*DIRECTORY else { return };
    let reached = directory.join(format!("{step}.{moment}.{}", std::process::id()));
    if std::fs::rename(directory.join(format!("{step}.{moment}")), &reached).is_ok() {
        while reached.exists() {
            crate::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    }
}

/// A release build has no crash points.
#[cfg(not(debug_assertions))]
pub async fn crash_point(_step: &str, _moment: &str) {}
