//! Arms crash points by name, and waits for the tasks that reach them.

use std::sync::Arc;

use parking_lot::Mutex;
use terrace_env::sim::{CrashPoint, HeldTask, Host, shared};
use terrace_env::time::timeout;
use terrace_sim::{Cluster, Server, WAIT_TIMEOUT};

/// The points that nobody waits for yet.
#[derive(Default)]
struct Armed(Mutex<Vec<(String, Option<Host>, CrashPoint)>>);

/// A task that waits at a crash point until this is dropped.
pub struct Held {
    /// The server whose task it is.
    pub server: Arc<Server>,
    _task: HeldTask,
}

/// Makes the first task that gets to the point wait there.
pub fn arm(point: &str) {
    arm_for(point, None);
}

/// Like [`arm`], but only a task of this server counts.
pub fn arm_on(point: &str, server: &Server) {
    arm_for(point, Some(&server.host));
}

fn arm_for(point: &str, host: Option<&Host>) {
    shared::<Armed>().0.lock().push((point.to_owned(), host.cloned(), CrashPoint::arm(point, host)));
}

/// Waits until a task has reached a point that was set with [`arm`].
pub async fn reached(cluster: &Cluster, point: &str) -> Held {
    let task = wait(point, None).await;
    let server = cluster.all().into_iter().find(|server| server.host == task.host);
    Held { server: server.expect("the task is another cluster's"), _task: task }
}

/// Waits until a task has reached a point that was set with [`arm_on`].
pub async fn reached_on(point: &str, server: &Arc<Server>) -> Held {
    Held { server: server.clone(), _task: wait(point, Some(&server.host)).await }
}

async fn wait(point: &str, host: Option<&Host>) -> HeldTask {
    let armed = shared::<Armed>().0.lock().extract_if(.., |armed| armed.0 == point && armed.1.as_ref() == host).next();
    let (_, _, armed) = armed.unwrap_or_else(|| panic!("{point} is not armed"));
    timeout(WAIT_TIMEOUT, armed.reached()).await.unwrap_or_else(|_| panic!("no task has reached {point}"))
}
