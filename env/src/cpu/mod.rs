//! Shares a node's CPU time between tables.
//!
//! A call runs under [`CpuBudget::run`]. Its long loops report their work with [`spend`], and stop at a [`checkpoint`]
//! once the call has used up a *slice* of time. A call that ends within its first slice is *small*: it takes no lock, and
//! most read no clock. Any other is *costly*, and waits for a *turn* before each further slice.
//!
//! Slices run on the runtime's own threads, and the runtime polls its sockets, timers and other tasks between any two. So
//! nothing waits long for a thread, and a costly call ends when its future is dropped.
//!
//! | File | Job |
//! | --- | --- |
//! | `meter.rs` | Measures the slice of the call that a thread is polling |
//! | `turns.rs` | Chooses the call that gets the next turn, and paces the turns |
//! | `activity.rs` | Remembers whether other tables have lately had small calls |
//! | `budget.rs` | Drives a call through its slices |

mod activity;
mod budget;
mod meter;
#[cfg(test)]
mod tests;
mod turns;

pub use budget::CpuBudget;
pub use meter::{charge, checkpoint, is_shared, is_spent, spend};
pub use turns::Lane;
