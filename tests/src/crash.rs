//! The test's side of the servers' crash points, which only debug builds have.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use crate::{Cluster, Server, eventually};

/// A task that waits at a crash point until this is dropped.
pub struct Held {
    /// The server whose task it is.
    pub server: Arc<Server>,
    file: PathBuf,
}

impl Cluster {
    /// Makes the first task that gets to the point wait there.
    pub fn arm(&self, point: &str) {
        fs::write(self.path(&format!("crash-points/{point}")), "").unwrap();
    }

    /// Waits until a task has got to a point that has been armed.
    pub async fn reached(&self, point: &str) -> Held {
        self.reached_among(point, || self.all()).await
    }

    /// The same, where other servers may be held at that point too.
    pub async fn reached_on(&self, point: &str, server: &Arc<Server>) -> Held {
        self.reached_among(point, || vec![server.clone()]).await
    }

    async fn reached_among(&self, point: &str, servers: impl Fn() -> Vec<Arc<Server>>) -> Held {
        let holds = |server: Arc<Server>| {
            let file = PathBuf::from(self.path(&format!("crash-points/{point}.{}", server.pid()?)));
            file.exists().then(|| Held { server, file })
        };
        eventually(point, async || servers().into_iter().find_map(holds).ok_or_else(|| "it is not reached".into()))
            .await
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        fs::remove_file(&self.file).ok();
    }
}
