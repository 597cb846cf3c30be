//! `ClientService`: reads and writes of rows.
//!
//! Of a region's name only the table is used. Terrace's client finds the region, so a call succeeds even if its caller's
//! idea of the regions is out of date.

mod get;
mod meta;
mod multi;
mod mutation;
mod results;
mod scan;
mod scanner;
mod selection;

use terrace_budget::RequestMemory;

use super::call::{Answer, Call};
use super::exception::Exception;
use scan::Scans;
#[cfg(any(test, fuzzing))]
pub use {mutation::Change, mutation::take_cells, selection::Selection};

pub struct ClientService {
    scans: Scans,
}

impl ClientService {
    pub fn new(memory: RequestMemory) -> Self {
        Self { scans: Scans::new(memory) }
    }

    pub async fn answer(&self, call: Call<'_>) -> Answer {
        // Each is boxed, so that a call allocates and moves only the future of its own method.
        match call.method {
            "Get" => Box::pin(get::answer(call)).await,
            "Mutate" => Box::pin(mutation::answer(call)).await,
            "Multi" => Box::pin(multi::answer(call)).await,
            "Scan" => Box::pin(self.scans.answer(call)).await,
            "ExecService" | "ExecRegionServerService" => Err(Exception::refused("Terrace has no coprocessors")),
            "BulkLoadHFile" | "PrepareBulkLoad" | "CleanupBulkLoad" => {
                Err(Exception::refused("Terrace does not load HFiles through the gateway: use 'terrace import'"))
            }
            _ => Err(call.not_served()),
        }
    }

    pub fn close_idle_scanners(&self) {
        self.scans.close_idle();
    }
}
