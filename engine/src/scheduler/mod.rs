//! Decides when regions seal, flush, compact and demote, and how fast they may be written.
//!
//! Only a region's leader runs jobs. The scheduler never changes a region itself: it asks the [`RegionOwner`] to commit
//! each seal and each edit. A region server commits through Raft, and a benchmark commits directly, so both run this
//! code.
//!
//! | The owner | When |
//! | --- | --- |
//! | Runs [`run_budget_loop`] | For as long as the engine is open |
//! | Runs [`RegionScheduler::run`] | For as long as it leads the region |
//! | Awaits [`RegionScheduler::admit_write`] | Before it commits a write |
//! | Calls the `on_*` methods of [`Signals`] | After it has applied a write, a seal or an edit, on every replica |
//! | Delivers a follower's [`Feedback`] to the leader's [`Signals`] | When the budget loop sends any |

mod admission;
mod budget_loop;
mod budgets;
mod compaction_queue;
#[cfg(test)]
mod compaction_tests;
mod compactor;
mod events;
mod feedback_limit;
mod flush;
mod flush_health;
mod flush_wave;
mod light_tables;
mod limits_loop;
#[cfg(test)]
mod limits_tests;
mod node;
mod owner;
#[cfg(test)]
mod pack_tests;
mod pressure;
mod region;
mod repack_loop;
mod retry;
mod run_job;
mod signals;
mod stall;
#[cfg(test)]
mod tests;
mod throttle;
#[cfg(test)]
mod upload_tests;

pub use budget_loop::run_budget_loop;
pub use flush_health::FlushHealth;
pub use node::NodeScheduler;
pub use owner::RegionOwner;
pub use region::RegionScheduler;
pub use signals::{Feedback, Signals};
