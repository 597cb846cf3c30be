//! The test's side of crash points: named places at which a debug build's task can be held while its server is killed.
//!
//! A file with the point's name *arms* it. The first task to get there renames the file to `POINT.PID`, and waits until
//! that file is deleted.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use crate::{Cluster, Server, eventually};

/// A task that waits at a crash point until this is dropped.
pub struct HeldTask {
    /// The server whose task it is.
    pub server: Arc<Server>,
    file: PathBuf,
}

impl Cluster {
    /// Makes the first task that gets to the point wait there.
    pub fn arm(&self, point: &str) {
        fs::write(self.path(&format!("crash-points/{point}")), "").unwrap();
    }

    /// Waits until a task has reached a point that has been armed.
    pub async fn reached(&self, point: &str) -> HeldTask {
        let holds = |server: Arc<Server>| {
            let file = PathBuf::from(self.path(&format!("crash-points/{point}.{}", server.pid()?)));
            file.exists().then(|| HeldTask { server, file })
        };
        eventually(point, async || self.all().into_iter().find_map(holds).ok_or_else(|| "it is not reached".into()))
            .await
    }
}

impl Drop for HeldTask {
    fn drop(&mut self) {
        fs::remove_file(&self.file).ok();
    }
}
