//! What the scheduler needs from the owner of a region.

use terrace_common::Result;

use crate::scheduler::signals::{Feedback, Signals};
use crate::{Edit, Region, View};

/// Holds one replica of a region, and puts all changes to the region into one order.
pub trait RegionOwner: Send + Sync {
    /// What a job is planned under, such as a Raft term. The scheduler passes it back with each commit, so that the
    /// owner can refuse the work of a deposed leader.
    type Context: Copy + Send + Sync;

    /// The scheduler takes views of the region, and never seals or edits it directly.
    fn region(&self) -> &Region;

    fn view(&self) -> View {
        self.region().view()
    }

    fn signals(&self) -> &Signals;

    /// The time as of which a job drops expired cells for good.
    fn job_time_ms(&self) -> u64;

    fn is_leader(&self) -> bool;

    /// A frozen region's files must stay as they are, so it is not compacted.
    fn is_frozen(&self) -> bool;

    /// Whether the disk that holds this node's log is full. Writes are then refused.
    fn is_disk_full(&self) -> bool;

    /// Sends a follower's feedback to its leader. It may be lost, since the budget loop repeats it.
    fn send_feedback(&self, feedback: Feedback);

    /// Seals the memtable on every replica. Returns once this replica has done so.
    fn commit_seal(&self, context: Self::Context) -> impl Future<Output = Result<()>> + Send;

    /// Applies a job's edit on every replica. Returns once this replica has done so.
    fn commit_edit(&self, context: Self::Context, edit: &Edit) -> impl Future<Output = Result<()>> + Send;
}
