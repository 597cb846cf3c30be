//! The budgets that all ports of a process share. Internal to Terrace.
//!
//! | Module | Job |
//! | --- | --- |
//! | `memory` | [`RequestMemory`]: who may take memory for a request, who waits, and which stalled connection is closed |
//! | [`body`] | HTTP and gRPC bodies that keep their memory reserved while they cross the network |
//! | `descriptors` | [`Descriptors`]: how the limit on open files is divided. [`FileCache`] keeps local files within their part |

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod body;
mod descriptors;
mod memory;

use terrace_telemetry::metrics::Exposition;

pub use descriptors::{ConnectionPermit, Descriptors, FileCache, Port};
pub use memory::{Account, Pending, RequestMemory, Reservation, SMALL_BYTES, Stage, Transfer};

/// A process's budgets. Clones share them.
#[derive(Clone)]
pub struct Budgets {
    pub memory: RequestMemory,
    pub descriptors: Descriptors,
}

impl Budgets {
    pub fn expose(&self, page: &mut Exposition) {
        self.memory.expose(page);
        self.descriptors.expose(page);
    }
}
